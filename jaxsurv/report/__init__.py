"""Comparing, plotting and saving results."""
