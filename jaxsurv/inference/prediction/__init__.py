"""Predictions from a fit: whom they are for, the curves behind them, and their errors."""
