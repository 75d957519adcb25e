"""Curves that need no model."""
