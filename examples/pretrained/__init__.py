"""Curvature diagonals of pretrained models from Hugging Face, against exact entries."""
