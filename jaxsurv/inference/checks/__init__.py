"""Checks of a fit: residuals, tests and profile intervals."""
