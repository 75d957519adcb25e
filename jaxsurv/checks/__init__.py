"""Tests, residuals and profiles of a fit."""
