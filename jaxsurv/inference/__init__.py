"""Errors of an estimate, the differentiable fit, and least false parameters."""
