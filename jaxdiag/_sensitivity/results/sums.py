"""The averages behind a `Sensitivity`, in a form that can be pooled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.statistics import moments
from jaxdiag._core.statistics.moments import Moments
from jaxdiag._core.vectors.trees import PyTree


class Terms(NamedTuple):
    """What is averaged, for gradient g, Stein kernel τ and input deviation σ."""

    output: jax.Array
    gradient: PyTree
    square: PyTree  # g²
    stein_gradient: PyTree  # τ·g/σ
    stein_square: PyTree  # τ·g²
    group_square: PyTree  # Σg² over each group

    @property
    def measures(self) -> PyTree:
        """The terms whose standard errors are reported."""
        return self.square, self.group_square


class RunningSums(NamedTuple):
    means: Terms
    spread: jax.Array  # ‖output − its mean‖
    kept: jax.Array  # The samples in the means.
    stderr: PyTree  # Of `means.measures`.
    draws: jax.Array  # The independent units behind `stderr`: samples, or Sobol replicates.
    num_samples: jax.Array
    num_invalid: jax.Array

    def as_replicate(self) -> "RunningSums":
        """The same averages, counted as one independent unit."""
        unknown = jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), self.stderr)
        return self._replace(stderr=unknown, draws=jnp.minimum(self.kept, 1))


Tally = RunningSums  # Its name in pickles of format 1.


def pool(parts: list[RunningSums], axis_name: AxisName = None) -> RunningSums:
    """The means are pooled by samples, and their errors by the independent draws."""

    def by_sample(sums: RunningSums) -> Moments:
        means = jax.tree.leaves(sums.means)
        spreads = [sums.spread, *(jnp.zeros_like(mean) for mean in means[1:])]
        counts = jnp.stack([sums.num_samples, sums.num_invalid])
        return Moments(sums.kept, means, spreads, None, counts)

    def by_draw(sums: RunningSums) -> Moments:
        means = jax.tree.leaves(sums.means.measures)
        return Moments.from_stderr(sums.draws, means, jax.tree.leaves(sums.stderr), None)

    samples = moments.merge([by_sample(sums) for sums in parts], axis_name)
    draws = moments.merge([by_draw(sums) for sums in parts], axis_name)
    assert samples.flagged is not None
    return RunningSums(
        means=jax.tree.unflatten(jax.tree.structure(parts[0].means), samples.mean),
        spread=samples.spread[0],
        kept=samples.count,
        stderr=jax.tree.unflatten(jax.tree.structure(parts[0].stderr), draws.stderr()),
        draws=draws.count,
        num_samples=samples.flagged[0],
        num_invalid=samples.flagged[1],
    )
