"""Pytrees as vectors, and operators on them."""
