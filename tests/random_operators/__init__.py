"""Seeded random operators, on which the default call is held to what it promises."""
