"""Moments, their merge, intervals, and the `Estimate` that reports them."""
