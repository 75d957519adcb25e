"""Rows of survival data: their checks, and the forms in which they arrive."""
