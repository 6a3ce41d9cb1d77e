"""The sums that say how far the Sobol bounds can be trusted. Format 2 added them.

Each array has the output's axes first and then, unless it is of the output alone, one axis for all
the inputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.statistics import moments
from jaxdiag._core.statistics.moments import Moments
from jaxdiag._core.vectors.trees import PyTree

CONSTANT_WITHIN = 4  # An output that varies by no more rounding units than this is constant.


class Measures(NamedTuple):
    """The means that give upper bounds. Without distributions, the second is None."""

    square: jax.Array  # g²
    stein_square: jax.Array | None  # τ·g²


class Ingredients(NamedTuple):
    """What else the bounds are made of. All but the variance are None without distributions."""

    variance: jax.Array
    stein_gradient: jax.Array | None  # τ·g/σ
    stein_square: jax.Array | None
    covariance: jax.Array | None  # Cov(x, f)/σ
    jump: jax.Array | None  # `covariance` less `stein_gradient`: 0 if f is continuous in x.


class Spread(NamedTuple):
    """Some means, and the norms of the deviations from them over `count` independent units."""

    count: jax.Array  # type: ignore[assignment]
    mean: PyTree
    spread: PyTree

    def stderr(self) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.mean), self._moments().stderr())

    def _moments(self) -> Moments:
        return Moments(self.count, jax.tree.leaves(self.mean), jax.tree.leaves(self.spread), None)

    @classmethod
    def pooled(cls, parts: Sequence["Spread"], axis_name: AxisName) -> "Spread":
        found = moments.merge([part._moments() for part in parts], axis_name)
        structure = jax.tree.structure(parts[0].mean)
        mean, spread = (jax.tree.unflatten(structure, x) for x in (found.mean, found.spread))
        return cls(found.count, mean, spread)


class Precision(NamedTuple):
    by_sample: Spread  # Of `Measures`. It shows how few samples carry them.
    by_draw: Spread  # Of `Ingredients`, over samples or Sobol replicates.
    eps: jax.Array  # The rounding unit of the output.

    def as_replicate(self) -> "Precision":
        """The same averages, counted as one independent unit."""
        count, mean, spread = self.by_draw
        one = Spread(jnp.minimum(count, 1), mean, jax.tree.map(jnp.zeros_like, spread))
        return self._replace(by_draw=one)

    @classmethod
    def pooled(cls, parts: Sequence["Precision"], axis_name: AxisName = None) -> "Precision":
        eps = jnp.stack([part.eps for part in parts]).max()
        return cls(
            Spread.pooled([part.by_sample for part in parts], axis_name),
            Spread.pooled([part.by_draw for part in parts], axis_name),
            eps if axis_name is None else jax.lax.pmax(eps, axis_name),
        )
