"""Seeded random models whose Sobol indices are known, on which the intervals must cover."""
