"""The accelerator's checks, on a CPU that rounds the operands of its matrix products as one does.

`python -m tests.core.runtime.imitated BITS` keeps that many bits: 10 for TF32, and 7 for bfloat16.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.interpreters import mlir as lowerings
from jax.extend.core.primitives import dot_general_p
from jax.interpreters import mlir

from benchmarks.accelerator import checks


def imitate(bits):
    by_platform = lowerings._platform_specific_lowerings["cpu"]
    exact = (by_platform.get(dot_general_p) or lowerings._lowerings[dot_general_p]).rule
    full = (jax.lax.Precision.HIGHEST,) * 2

    def rounded(*operands, **params):
        narrow = [jax.lax.reduce_precision(x, 8, bits) for x in operands]
        return dot_general_p.bind(*narrow, **params | {"precision": full})

    def lower(context, *operands, **params):
        is_rounded = params["precision"] != full and context.avals_in[0].dtype == jnp.float32
        rule = mlir.lower_fun(rounded, multiple_results=False) if is_rounded else exact
        return rule(context, *operands, **params)

    mlir.register_lowering(dot_general_p, lower, platform="cpu")


if __name__ == "__main__":
    imitate(int(sys.argv[1]))
    thirds = jnp.full((2, 2), 1 / 3)
    assert not np.allclose(thirds @ thirds, 2 / 9, 1e-5), "The imitation rounds nothing."
    every = checks.every_check(is_small=True)
    wrong = {name: found for name, check in every.items() if not (found := check.outcome())[2]}
    assert not wrong, wrong
    with jax.default_matmul_precision("default"):  # A user's own setting is kept, and measured.
        error, coverage, _ = every["diagonal, by unit vectors"].outcome()
    assert error > checks.FULL and coverage == 1
