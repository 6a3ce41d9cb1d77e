"""Runs the examples that need no download."""

import importlib

NAMES = """paper flood epidemic posterior training pruning laplace consolidation applications
preconditioner deblurring"""

for name in NAMES.split():
    example = importlib.import_module(f"examples.{name}")
    print(f"\n{(example.__doc__ or '').splitlines()[0]}\n")
    example.main()
