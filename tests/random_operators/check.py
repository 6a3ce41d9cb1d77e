"""The default call on one random operator, beside its exact diagonal."""

from typing import NamedTuple

import jax
import numpy as np

import jaxdiag as jd
from tests.helpers import off_diagonal_squares
from tests.random_operators.kinds import KINDS, SIZE

NUM_KEYS = 3


class Outcome(NamedTuple):
    """`ratio` is the error over that expected of 256 plain probes, and `coverage` that at 95%.
    `luck` is three standard deviations of that ratio for plain probes themselves.

    `worst` is the largest error of an entry, relative to itself, if the result claims to be exact.
    """

    kind: str
    way: str
    products: int
    ratio: float
    coverage: float
    worst: float
    luck: float

    @property
    def faults(self):
        may_go_on = "search" in self.way or "unit vectors" in self.way
        rules = {
            "is not exact": self.worst > 0.01,
            # A fit that does not help leaves 192 probes.
            "lost to plain probes": self.ratio > (256 / 192) ** 0.5 * (1 + self.luck),
            "did not cover": self.coverage < 0.92,
            "spent too much": self.products > (1280 if may_go_on else 256),
        }
        return [fault for fault, is_broken in rules.items() if is_broken]


def outcomes(seed):
    """One for each key. Of every two rounds through the kinds, one is in float64."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    dtype = ["float32", "float64"][seed // len(KINDS) % 2]
    with jax.enable_x64(dtype == "float64"):
        operator, like = KINDS[kind](rng, dtype), jax.ShapeDtypeStruct((SIZE,), dtype)
        keys = jax.random.split(jax.random.key(seed), NUM_KEYS)
        return [_judged(kind, operator, jd.diagonal(operator.matvec, like, key)) for key in keys]


def _judged(kind, operator, found):
    low, high = map(np.asarray, found.interval())
    way = str(found).split(":")[0].removeprefix("Estimate by Auto, with ")
    exact = np.diag(operator.A)
    error = np.abs(np.asarray(found.value, float) - exact)
    variances = off_diagonal_squares(operator.A) / 256
    of_plain = variances.sum()
    of_rounding = np.sum((operator.roundoff * exact) ** 2)
    return Outcome(
        kind,
        way,
        int(found.num_probes),
        float(np.linalg.norm(error) / np.sqrt(of_plain + of_rounding)),
        float(np.mean((low <= exact) & (exact <= high))),
        float(np.max(error / np.maximum(np.abs(exact), 1e-300))) if "exact" in way else 0.0,
        float(3 / 2**0.5 * np.linalg.norm(variances / of_plain)),
    )
