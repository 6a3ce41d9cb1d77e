"""Confidence intervals, with one rule for each law of the errors."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.statistics import conformal, looks
from jaxdiag._core.statistics.conformal import Scores
from jaxdiag._core.statistics.description import Description, Law
from jaxdiag._core.statistics.quantiles import sign_sum_quantile, student_quantile
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.trees import PyTree, Scalar, Vector, is_complex

SEARCH_LOOKS = 64  # The most passes of a search, and one look at the mean of the open entries.


class Evidence(NamedTuple):
    """The numbers that an interval is made from. Those of a `vmap` or `scan` have leading axes.

    Attributes:
        noise: The standard error of the sampling alone.
        count: The number of independent samples.
        looks: What the run decided as it went: see `looks`.
        weight: Σz² for each entry, if its samples were divided by that.
        bias: For each entry, a bound on all other error, apart from its own rounding.
        scores: The errors on exact entries. If given, they replace the law.
    """

    value: Vector
    noise: Vector
    count: jax.Array  # type: ignore[assignment]
    looks: jax.Array
    weight: Vector | None = None
    bias: Vector | None = None
    scores: Scores | None = None

    @classmethod
    def of_mean(cls, value: PyTree, stderr: PyTree, count: jax.Array) -> "Evidence":
        """The evidence of a plain mean of `count` samples."""
        return cls(
            jax.tree.leaves(value),
            jax.tree.leaves(stderr),
            count,
            jnp.ones_like(count, jnp.float32),
        )


def _of_signs(log_delta: jax.Array, n: jax.Array) -> jax.Array:
    """The samples' errors e are symmetric about 0, so |Σe| ≤ q·‖e‖. Solve that for the mean."""
    q = sign_sum_quantile(log_delta)
    return jnp.where(n > q * q, q * jnp.sqrt((n - 1) / jnp.abs(n - q * q)), jnp.inf)


def _student(log_delta: jax.Array, n: jax.Array, allowance: int = 0) -> jax.Array:
    return student_quantile(log_delta, n - 1) * (1 + allowance / n)


def _of_sphere(log_delta: jax.Array, _: jax.Array, looks: int = 1) -> jax.Array:
    """Student's quantile for two degrees of freedom, with δ divided among `looks` tests."""
    delta = jnp.exp(log_delta) / looks
    return (1 - delta) / jnp.sqrt(delta * (1 - delta / 2))


# From log δ and n, the multiple of its standard error that a mean of n samples misses by with
# probability δ.
_CRITICAL_VALUES: dict[Law, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "signs": _of_signs,
    "normal": _student,
    "sphere": _of_sphere,
    "searched": functools.partial(_of_sphere, looks=SEARCH_LOOKS),
    "exact": lambda _, n: jnp.zeros_like(n),
    "sparse": _student,
    "approximate": _student,
    # A quadratic form that one eigenvalue dominates is χ² with one degree of freedom, the most
    # skewed that it can be. Student's 95% interval covers the mean of 20 such 89% of the time.
    "skewed": functools.partial(_student, allowance=8),
    # The same, for a fit that the samples chose: the one that looks best is partly the luckiest.
    # This is set so that traces are covered on the benchmark matrices of fast decay.
    "selected": functools.partial(_student, allowance=20),
    "biased": lambda _, n: jnp.full_like(n, jnp.inf),
}


def _critical_value(
    description: Description, count: jax.Array, stored_looks: jax.Array, log_delta: Scalar
) -> jax.Array:
    """The multiple of its standard error that an entry misses by with probability δ.

    δ is divided among the points at which the run could have stopped.
    """
    dtype = jnp.result_type(float)
    log_delta = jnp.asarray(log_delta, dtype) - looks.logarithm(stored_looks).astype(dtype)
    laws = description.laws
    by_law = {law: _CRITICAL_VALUES[law](log_delta, count.astype(dtype)) for law in set(laws)}
    if len(by_law) == 1:
        return by_law[description.law]
    return jnp.stack([by_law[law] for law in laws])[looks.choice(stored_looks)]


@jax.jit
def fewest_signs(stored_looks: jax.Array, delta: Scalar) -> jax.Array:
    """How many samples the law "signs" needs for a bounded interval."""
    return jnp.floor(sign_sum_quantile(jnp.log(delta) - looks.logarithm(stored_looks)) ** 2) + 1


def half_widths(
    evidence: Evidence,
    description: Description,
    delta: Scalar,
    simultaneous: bool = False,
    product_error: Scalar | None = None,
) -> tuple[Joined, Vector, Vector]:
    """For one estimate: how its leaves were joined, the joined values, and their half-widths.

    δ is divided among the real and imaginary parts of an entry and, if `simultaneous`, among the
    entries.
    """
    joined = Joined.of(evidence.value, description.roundoff)
    values, errors = joined.join(evidence.value), joined.join(evidence.noise)
    biases = [jnp.zeros((), x.dtype) for x in errors]
    biases = biases if evidence.bias is None else joined.join(evidence.bias)
    if evidence.scores is not None:
        widths = conformal.half_widths(evidence.scores, joined, values, errors, delta)
        return joined, values, list(map(jnp.add, widths, biases))
    parts = [2 if is_complex(x) else 1 for x in values]
    all_parts = sum(part * x.size for part, x in zip(parts, values, strict=True))
    shares = math.log(all_parts if simultaneous else max(parts))
    log_delta = jnp.log(jnp.asarray(delta, float)) - shares
    factor = _critical_value(description, evidence.count, evidence.looks, log_delta)
    weights = [None] * len(values) if evidence.weight is None else joined.join(evidence.weight)

    def width(
        value: jax.Array, error: jax.Array, bias: jax.Array, weight: jax.Array | None, eps: float
    ) -> jax.Array:
        n = evidence.count.astype(error.dtype)
        if product_error is not None:
            # Over an entry's n samples, the products' errors form a vector of length at most
            # product_error·√n. That moves the regression's slope by at most itself over √Σz², and
            # its residual by at most itself.
            size = jnp.asarray(product_error).astype(error.dtype)
            shift = size if weight is None else size * jnp.sqrt(n / weight)
            bias, error = bias + shift, error + jnp.where(n > 1, shift / jnp.sqrt(n - 1), 0)
        steps = jnp.sqrt(n)
        # Products round in the leaf's type, and the running mean takes up to n rounded steps.
        rounding = (2 * eps + jnp.finfo(error.dtype).eps * steps) * (jnp.abs(value) + steps * error)
        return factor.astype(error.dtype) * jnp.where(jnp.isinf(factor), 1, error) + rounding + bias

    roundoff = [description.roundoff[group[0]] for group in joined.groups]
    return joined, values, list(map(width, values, errors, biases, weights, roundoff))


@jax.jit(static_argnames=("description", "simultaneous"))
def bounds(
    evidence: Evidence,
    description: Description,
    delta: Scalar,
    simultaneous: bool = False,
    product_error: Scalar | None = None,
) -> tuple[Vector, Vector]:
    """`(low, high)`, within the quantity's range. Complex ones are a square's corners."""
    if evidence.count.ndim:  # A result of vmap or scan holds one estimate per index.
        return jax.vmap(lambda each: bounds(each, description, delta, simultaneous, product_error))(
            evidence
        )
    joined, values, widths = half_widths(evidence, description, delta, simultaneous, product_error)
    least, most = description.traits.range

    def shifted(x: jax.Array, shift: jax.Array) -> jax.Array:
        if is_complex(x):
            return jax.lax.complex(x.real + shift, x.imag + shift)
        if (least, most) == (-math.inf, math.inf):
            return x + shift
        return jnp.clip(jnp.clip(x, least, most) + shift, least, most)

    low = [shifted(x, -width) for x, width in zip(values, widths, strict=True)]
    high = [shifted(x, width) for x, width in zip(values, widths, strict=True)]
    return joined.split(low, to_keep=True), joined.split(high, to_keep=True)


def warn_if_simultaneous(simultaneous: bool, value: PyTree, count: jax.Array, fix: str) -> None:
    """For an interval that is not proven."""
    if simultaneous and sum(jnp.size(x) for x in jax.tree.leaves(value)) > jnp.size(count):
        checks.warn(
            "This interval is approximate, and `simultaneous=True` leans on its far tails, so some "
            f"entry can miss much more often than `delta`. {fix}"
        )
