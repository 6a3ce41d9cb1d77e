"""The weighted mean of estimates of different matrices, such as the batches of a data set.

For parts xₖ with shares pₖ = wₖ/Σw, the mean Σ pₖxₖ has one of two standard errors:

- If every part has one of its own, sₖ, it is √Σ pₖ²sₖ². That is the probes' noise alone.
- If not, as with one probe a part, it comes from the differences between the parts:
  √(Σ pₖ|xₖ − mean|²/(m − 1)), where m = 1/Σpₖ² is their effective number. That is unbiased for
  parts that are equally noisy, and it counts the differences between their matrices as noise too.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.statistics import looks, moments, norms
from jaxdiag._core.statistics.description import Description, of_weighted_mean
from jaxdiag._core.statistics.estimate import Estimate, stored
from jaxdiag._core.statistics.moments import Moments
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.trees import PyTree, Vector, scaled


class _Totals(NamedTuple):
    """The sums over the parts that are single numbers."""

    weight: jax.Array
    squares: jax.Array  # Σw²
    without_error: jax.Array  # How many parts have no error of their own.
    num_probes: jax.Array


class WeightedSum(NamedTuple):
    """The parts so far. Its size does not depend on their number. Its leaves are joined."""

    between: Moments  # Of their values, with the weights as x².
    within: Vector  # ‖w·stderr‖
    bias: Vector | None  # Σ w·bias, if the parts have a bound on theirs.
    doubt: jax.Array  # ‖w²/√freedom‖, which says how well the parts know their errors.
    totals: _Totals

    @classmethod
    def of(
        cls, estimate: Estimate, weight: jax.Array, joined: Joined, has_bias: bool
    ) -> "WeightedSum":
        """One part. If its weight is 0, not even a NaN in it counts."""
        counts = weight != 0
        weight = jnp.where(weight < 0, jnp.nan, weight)
        part = estimate._evidence()
        laws = estimate._description.laws
        exact = jnp.asarray([law == "exact" for law in laws])[looks.choice(part.looks)]
        has_error = exact | (part.count > 1)
        values = [jnp.where(counts, x, 0) for x in joined.join(part.value)]
        errors = [
            jnp.where(counts & has_error, scaled(x, weight), 0) for x in joined.join(part.noise)
        ]
        between = Moments(
            counts.astype(jnp.int32),
            values,
            [jnp.zeros_like(x) for x in errors],
            [weight.astype(x.dtype) for x in errors],
        )
        freedom = jnp.maximum(part.count - 1, 1).astype(weight.dtype)
        without_error = (counts & ~has_error).astype(jnp.int32)
        bias = None
        if has_bias:
            bounds = joined.join(part.bias or [jnp.zeros_like(x) for x in part.noise])
            bias = [jnp.where(counts, scaled(x, weight), 0) for x in bounds]
        totals = _Totals(weight, weight**2, without_error, estimate.num_probes)
        return cls(between, errors, bias, weight**2 / jnp.sqrt(freedom), totals)

    def plus(self, other: "WeightedSum") -> "WeightedSum":
        return WeightedSum(
            moments.merge([self.between, other.between]),
            [_hypot(a, b) for a, b in zip(self.within, other.within, strict=True)],
            jax.tree.map(jnp.add, self.bias, other.bias),
            norms.hypot(self.doubt, other.doubt),
            jax.tree.map(jnp.add, self.totals, other.totals),
        )

    def over_devices(self, axis_name: AxisName) -> "WeightedSum":
        across = functools.partial(norms.norm_over_devices, axis_name=axis_name)
        unknown = [jax.lax.psum(jnp.where(jnp.isinf(x), x, 0), axis_name) for x in self.within]
        return WeightedSum(
            moments.merge([self.between], axis_name),
            [across(x) + inf for x, inf in zip(self.within, unknown, strict=True)],
            jax.lax.psum(self.bias, axis_name),
            across(self.doubt),
            jax.lax.psum(self.totals, axis_name),
        )

    def mean(
        self, joined: Joined, structure: jax.tree_util.PyTreeDef, description: Description
    ) -> Estimate:
        total, squares, without_error, num_probes = self.totals
        effective = total**2 / squares
        from_parts = without_error == 0
        spread_is_known = (self.between.count > 1) & (effective > 1)
        divisor = jnp.sqrt(total * jnp.where(spread_is_known, effective - 1, 1))
        # Welch and Satterthwaite's degrees of freedom, for parts that are equally noisy.
        count = jnp.where(from_parts, 1 + (squares / self.doubt) ** 2, effective)
        count = jnp.maximum(jnp.round(count).astype(jnp.int32), jnp.where(spread_is_known, 2, 1))

        def stderr(value: jax.Array, spread: jax.Array, within: jax.Array) -> jax.Array:
            between = jnp.where(spread_is_known, scaled(spread, 1 / divisor), jnp.inf)
            error = jnp.where(from_parts, scaled(within, 1 / total), between)
            return jnp.where(jnp.isnan(value), jnp.nan, error)

        values = [jnp.where(total > 0, x, jnp.nan) for x in self.between.mean]
        leaves = zip(values, self.between.spread, self.within, strict=True)

        def pack(vector: Vector) -> PyTree:
            return jax.tree.unflatten(structure, joined.split(vector, to_keep=True))

        mean = Estimate(
            value=pack(values),
            stderr=pack([stderr(*leaf) for leaf in leaves]),
            num_probes=num_probes,
            converged=None,
            _count=count.astype(jnp.int32),
            _weight=None,
            _looks=jnp.float32(1),
            **stored(description),
        )
        if self.bias is None:
            return mean
        return mean._with_bias(joined.split([scaled(x, 1 / total) for x in self.bias]))


def _hypot(a: jax.Array, b: jax.Array) -> jax.Array:
    """An unknown error stays unknown."""
    return jnp.where(jnp.isinf(a + b), jnp.inf, norms.hypot(a, b))


@jax.jit(static_argnums=2)
def weighted_mean(
    estimates: Sequence[Estimate], weights: jax.Array, axis_name: AxisName
) -> Estimate:
    first = estimates[0]
    if jnp.ndim(first._count):  # A result of vmap holds one estimate per index.
        return jax.vmap(lambda each: weighted_mean(each, weights, axis_name))(estimates)
    size = jnp.abs(weights).sum()
    _, inverse = norms.unit_and_inverse(
        size if axis_name is None else jax.lax.psum(size, axis_name)
    )
    joined = Joined.of(jax.tree.leaves(first.value))
    plain = [each._uncalibrated() for each in estimates]
    has_bias = any(each._evidence().bias is not None for each in plain)
    parts = [WeightedSum.of(x, weights[k] * inverse, joined, has_bias) for k, x in enumerate(plain)]
    found = functools.reduce(WeightedSum.plus, parts)
    if axis_name is not None:
        found = found.over_devices(axis_name)
    description = of_weighted_mean([each._description for each in estimates])
    return found.mean(joined, jax.tree.structure(first.value), description)
