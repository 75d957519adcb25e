"""Fits, their covariances, and what is derived from them."""
