"""The laws of single inputs: their quantiles, and the constants that the bounds need."""
