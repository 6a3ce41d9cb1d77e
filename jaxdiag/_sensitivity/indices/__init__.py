"""Sobol indices: from gradients by a cosine `series`, and from `pairs` of points without them."""
