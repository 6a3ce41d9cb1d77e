"""Whether jaxdiag is right, and how fast it is, on the default device.

It needs only jax, optax, NumPy and SciPy. `checks` has the answers, and `races` the times.
"""
