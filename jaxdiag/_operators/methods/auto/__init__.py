"""`Auto`, which finds an operator's structure from its products.

- `pilot` takes a few exact columns, and `plan` chooses a way from them.
- `passes` probes one colour at a time. That serves the lattice, the search and the unit vectors.
- `products` lets the pilot and the passes run in a program or in NumPy.
- `stages` turns each into an estimate, and `run` takes them in order. `ways` names the choices.
"""
