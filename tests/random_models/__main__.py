"""`python -m tests.random_models FIRST COUNT [WAY …]` prints the coverage of the 95% intervals."""

import tests.quick_compiles  # noqa: F401

# isort: split
import sys

import jax
import numpy as np

from benchmarks.harness import header, row
from tests.random_models.check import WAYS, outcome
from tests.random_models.kinds import KINDS, draw

first, count = map(int, sys.argv[1:3])
models = {seed: draw(seed) for seed in range(first, first + count)}
columns = "Pooled", "Median error", "Median half-width", "Runs that warn"
header(f"Coverage of the indices above 0, on {count} random models", "Way", *KINDS, *columns)
for way in sys.argv[3:] or WAYS:
    runs = {seed: outcome(model, way, jax.random.key(seed)) for seed, model in models.items()}
    by_kind = [[run for seed, run in runs.items() if models[seed].kind == kind] for kind in KINDS]
    rates = [
        np.hstack([run.is_covered for run in each]).mean() for each in (*by_kind, runs.values())
    ]
    _, errors, widths, warned = (np.hstack(each) for each in zip(*runs.values(), strict=True))
    sizes = (f"{np.median(np.abs(x)):.1e}" for x in (errors, widths))
    row(way, *(f"{rate:.1%}" for rate in rates), *sizes, warned.sum())
