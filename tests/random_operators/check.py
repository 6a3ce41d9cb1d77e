"""The default call on one random operator, beside its exact diagonal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from tests.helpers import off_diagonal_squares
from tests.random_operators.kinds import KINDS, SIZE


class Outcome(NamedTuple):
    """`ratio` is the error over that expected of 256 plain probes, and `coverage` that at 95%.

    `worst` is the largest error in rounding units of its row, if the result claims to be exact.
    """

    kind: str
    way: str
    products: int
    ratio: float
    coverage: float
    worst: float

    @property
    def faults(self):
        is_exact = "exact" in self.way or "unit vectors" in self.way
        rules = {
            "settled wrongly": self.worst > 1000,
            "lost to plain probes": self.ratio > 1.2,
            "did not cover": self.coverage < 0.92,
            "spent too much": self.products > (1280 if is_exact else 256),
        }
        return [fault for fault, is_broken in rules.items() if is_broken]


def outcome(seed):
    """Of every two rounds through the kinds, one is in float32 and one in float64."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    dtype = ["float32", "float64"][seed // len(KINDS) % 2]
    A = (kind(rng) * 10.0 ** rng.choice([-12, 0, 0, 12])).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        like = jax.ShapeDtypeStruct((SIZE,), dtype)
        found = jd.diagonal(lambda v, A: A @ v, like, jax.random.key(seed), args=(jnp.asarray(A),))
        low, high = map(np.asarray, found.interval())
        way = str(found).split(":")[0].removeprefix("Estimate by Auto, with ")
    A = A.astype(float)
    exact = np.diag(A)
    error = np.abs(np.asarray(found.value, float) - exact)
    units = error / np.maximum(np.finfo(dtype).eps * np.linalg.norm(A, axis=1), 1e-300)
    return Outcome(
        kind.__name__,
        way,
        int(found.num_probes),
        float(np.linalg.norm(error) / np.sqrt(off_diagonal_squares(A).sum() / 256)),
        float(np.mean((low <= exact) & (exact <= high))),
        float(units.max()) if "exact" in way or "unit vectors" in way else 0.0,
    )
