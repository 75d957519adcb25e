"""Solvers, and the host loop that keeps the grid accurate while they run."""
