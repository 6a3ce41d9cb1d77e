"""The public functions that apply a method to an operator."""
