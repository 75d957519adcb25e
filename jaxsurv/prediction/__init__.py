"""Curves, quantiles and means of a fit."""
