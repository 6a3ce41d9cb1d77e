"""The methods that keep their products, and take a low-rank part out of the matrix."""
