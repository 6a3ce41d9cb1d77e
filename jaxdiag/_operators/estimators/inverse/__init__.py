"""`inverse_diagonal`: the call, the `scaling` that frees it of units, and its `solver`."""
