"""Confidence intervals from standard errors."""

import functools
import math
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._statistics import checkpoints
from jaxdiag._statistics.quantiles import sign_sum_quantile, student_quantile
from jaxdiag._vectors.trees import PyTree, Scalar, Vector, is_complex

Law: TypeAlias = Literal[
    "signs", "normal", "exact", "sparse", "approximate", "skewed", "selected", "biased"
]
"""What is known of the errors, which decides the interval."""

PROVEN: tuple[Law, ...] = ("signs", "normal", "exact")

# Student's interval for these is widened by the given number over that of the samples.
_ALLOWANCES: dict[Law, int] = {
    # A quadratic form that one eigenvalue dominates is χ² with one degree of freedom, the most
    # skewed that it can be. Student's 95% interval covers the mean of 20 such 89% of the time.
    "skewed": 8,
    # The same, for a fit that the samples chose: the one that looks best is partly the luckiest.
    # This is set so that traces are covered on the benchmark matrices of fast decay.
    "selected": 20,
}


@jax.jit(static_argnames=("simultaneous", "law", "roundoff"))
def half_widths(
    value: PyTree,
    stderr: PyTree,
    count: jax.Array,
    num_checkpoints: jax.Array,
    delta: Scalar,
    *,
    simultaneous: bool,
    law: Law,
    roundoff: tuple[float, ...],
) -> Vector:
    """How far each entry's interval reaches on either side.

    δ is divided among the checkpoints at which the run could have stopped, among the real and
    imaginary parts of an entry and, if `simultaneous`, among the entries.
    """
    if count.ndim:  # A result of vmap or scan holds one estimate per index.
        one = functools.partial(half_widths, simultaneous=simultaneous, law=law, roundoff=roundoff)
        return jax.vmap(one, (0, 0, 0, 0, None))(value, stderr, count, num_checkpoints, delta)
    values = jax.tree.leaves(value)
    parts = [2 if is_complex(x) else 1 for x in values]
    all_parts = sum(part * x.size for part, x in zip(parts, values, strict=True))
    dtype = jnp.result_type(float)
    shares = math.log(all_parts if simultaneous else max(parts))
    log_delta = jnp.log(jnp.asarray(delta, dtype)) - shares
    n = count.astype(dtype)
    factor = _critical_value(
        law, log_delta - checkpoints.logarithm(num_checkpoints).astype(dtype), n
    )
    unbounded = jnp.isinf(factor)

    def width(value: jax.Array, error: jax.Array, eps: float) -> jax.Array:
        steps = jnp.sqrt(n).astype(error.dtype)
        # Products round in the leaf's type, and the running mean takes up to n rounded steps.
        rounding = (2 * eps + jnp.finfo(error.dtype).eps * steps) * (jnp.abs(value) + steps * error)
        return factor.astype(error.dtype) * jnp.where(unbounded, 1, error) + rounding

    leaves = zip(values, jax.tree.leaves(stderr), roundoff, strict=True)
    return [width(*leaf) for leaf in leaves]


def _critical_value(law: Law, log_delta: jax.Array, n: jax.Array) -> jax.Array:
    """The multiple of its standard error that a mean of n samples misses by with probability δ."""
    if law == "biased":
        return jnp.full_like(n, jnp.inf)
    if law != "signs":
        return student_quantile(log_delta, n - 1) * (1 + _ALLOWANCES.get(law, 0) / n)
    # The samples' errors e are symmetric about 0, so |Σe| ≤ q·‖e‖; solve that for the mean.
    q = sign_sum_quantile(log_delta)
    return jnp.where(n > q * q, q * jnp.sqrt((n - 1) / jnp.abs(n - q * q)), jnp.inf)


def warn_if_simultaneous(simultaneous: bool, value: PyTree, count: jax.Array, fix: str) -> None:
    """For an interval that is not proven."""
    if simultaneous and sum(jnp.size(x) for x in jax.tree.leaves(value)) > jnp.size(count):
        checks.warn(
            "This interval is approximate, and `simultaneous=True` leans on its far tails, so some "
            f"entry can miss much more often than `delta`. {fix}"
        )


def around(value: PyTree, widths: Vector) -> tuple[PyTree, PyTree]:
    """The bounds `(low, high)`. For complex values they are the corners of a square."""
    leaves, treedef = jax.tree.flatten(value)

    def shifted(x: jax.Array, shift: jax.Array) -> jax.Array:
        return jax.lax.complex(x.real + shift, x.imag + shift) if is_complex(x) else x + shift

    low = [shifted(x, -width) for x, width in zip(leaves, widths, strict=True)]
    high = [shifted(x, width) for x, width in zip(leaves, widths, strict=True)]
    return jax.tree.unflatten(treedef, low), jax.tree.unflatten(treedef, high)
