"""Running the user's model, traced by JAX or in Python on the host."""
