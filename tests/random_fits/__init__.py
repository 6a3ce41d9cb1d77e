"""Seeded random fits, on which `optim.lbfgs` is held beside `optax.lbfgs`."""
