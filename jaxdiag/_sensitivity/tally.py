"""The averages behind a `Sensitivity`, in a form that can be pooled."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core import moments
from jaxdiag._core.moments import Moments
from jaxdiag._core.trees import PyTree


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


class Tally(NamedTuple):
    means: Terms
    spread: jax.Array  # ‖output − its mean‖
    kept: jax.Array  # The samples in the means.
    stderr: PyTree  # Of `means.measures`.
    draws: jax.Array  # The independent units behind `stderr`: samples, or Sobol replicates.
    num_samples: jax.Array
    num_invalid: jax.Array

    @classmethod
    def of(cls, found: Moments, layout: Any, drop_invalid: bool) -> "Tally":
        """From the moments of independent samples, which are flattened `Terms`."""
        invalid: Any = found.flagged
        kept = found.count - invalid if drop_invalid else found.count
        means, spread, stderr = (
            jax.tree.unflatten(layout, leaves)
            for leaves in (found.mean, found.spread, found.stderr(kept))
        )
        return cls(means, spread.output, kept, stderr.measures, kept, found.count, invalid)

    def as_replicate(self) -> "Tally":
        """The same averages, counted as one independent unit."""
        unknown = jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), self.stderr)
        return self._replace(stderr=unknown, draws=jnp.minimum(self.kept, 1))


def pool(tallies: list[Tally], axis_name: Any = None) -> Tally:
    def by_sample(tally: Tally) -> Moments:
        means = jax.tree.leaves(tally.means)
        return Moments(tally.kept, means, [tally.spread, *map(jnp.zeros_like, means[1:])], None)

    def by_draw(tally: Tally) -> Moments:
        means, stderr = map(jax.tree.leaves, (tally.means.measures, tally.stderr))
        return Moments.from_stderr(tally.draws, means, stderr, None)

    def total(counts: Any) -> jax.Array:
        count = functools.reduce(jnp.add, counts)
        return count if axis_name is None else jax.lax.psum(count, axis_name)

    samples = moments.merge_all(list(map(by_sample, tallies)), axis_name)
    draws = moments.merge_all(list(map(by_draw, tallies)), axis_name)
    return Tally(
        means=jax.tree.unflatten(jax.tree.structure(tallies[0].means), samples.mean),
        spread=samples.spread[0],
        kept=samples.count,
        stderr=jax.tree.unflatten(jax.tree.structure(tallies[0].stderr), draws.stderr()),
        draws=draws.count,
        num_samples=total(tally.num_samples for tally in tallies),
        num_invalid=total(tally.num_invalid for tally in tallies),
    )
