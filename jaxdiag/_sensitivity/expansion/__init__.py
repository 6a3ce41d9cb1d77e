"""A sparse polynomial expansion of the model, fitted to its runs. Its indices are known exactly."""
