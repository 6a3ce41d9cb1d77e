"""Sobol indices from a table of runs that the user brings."""
