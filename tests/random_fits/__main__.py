"""`python -m tests.random_fits FIRST COUNT` prints both optimizers' evaluations on those seeds."""

import sys

import jax
import numpy as np

from benchmarks.harness import header, row
from tests.random_fits.check import compare
from tests.random_fits.kinds import KINDS

jax.config.update("jax_enable_x64", True)
first, count = map(int, sys.argv[1:])
columns = (
    "optax's, median",
    "Ours over optax's, geometric mean",
    "Most",
    "Ends higher",
    "Ends lower",
)
header(f"Evaluations on {count} random fits of each kind", "Kind", *columns)
for name, kind in KINDS.items():
    ours, theirs, shortfall = np.array(list(compare(kind, range(first, first + count)))).T
    ratios = np.exp(np.log(ours / theirs).mean()), (ours / theirs).max()
    ends = np.sum(shortfall > 1e-5), np.sum(shortfall < -1e-5)
    row(name, f"{np.median(theirs):.0f}", *(f"{x:.2g}" for x in ratios), *ends)
