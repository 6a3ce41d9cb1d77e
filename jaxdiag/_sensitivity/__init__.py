"""Derivative-based global sensitivity measures."""
