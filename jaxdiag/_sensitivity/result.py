"""The result of a sensitivity analysis. Pickles name this module, so `Design` must stay here."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._sensitivity import table
from jaxdiag._sensitivity.tally import RunningSums, pool
from jaxdiag._statistics.estimate import hidden, static
from jaxdiag._statistics.intervals import around, half_widths
from jaxdiag._tracing.sharding import AxisName
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import PyTree, Scalar


class Design(NamedTuple):
    """What the bounds and groups need, besides the averages."""

    poincare: PyTree  # None without distributions.
    members: dict[str, PyTree]  # Which entries each group holds.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Sensitivity measures. It is a pytree, and prints as a ranked table.

    Per-input fields have the structure of the inputs, with the output's axes first in each leaf.
    The bounds are themselves estimated from the samples, and are NaN where unavailable.

    Attributes:
        value: νᵢ = E[(∂f/∂xᵢ)²].
        stderr: The standard error of `value`.
        mean_gradient: E[∂f/∂xᵢ].
        variance: V, the variance of f.
        sobol_lower: E[τᵢ·∂f/∂xᵢ]²/(Var(xᵢ)·V), at most the total Sobol index; τ is Stein's kernel.
        sobol_upper: min(Cᵢ·νᵢ, E[τᵢ·(∂f/∂xᵢ)²])/V, at least that index; C is Poincaré's constant.
        groups: For each group, a dict of its "value", "stderr", "sobol_lower" and "sobol_upper".
        num_samples: How many points f was evaluated at.
        num_invalid: At how many of them f or a derivative was not finite.
    """

    __module__ = "jaxdiag"

    # The names and order of these fields, and of the two classes within, are the stored format.
    value: PyTree
    stderr: PyTree
    mean_gradient: PyTree
    variance: jax.Array
    sobol_lower: PyTree
    sobol_upper: PyTree
    groups: dict[str, dict[str, jax.Array]]
    num_samples: jax.Array
    num_invalid: jax.Array
    _tally: RunningSums = hidden()
    _design: Design = hidden()
    _source: str = static()

    @property
    def proven(self) -> bool:
        """False: squared gradients are skewed, so `interval` is approximate."""
        return False

    def interval(
        self, delta: Scalar = 0.05, *, simultaneous: bool = False
    ) -> tuple[PyTree, PyTree]:
        """Student's approximate bounds `(low, high)` on `value`; see `Estimate.interval`."""
        draws = self._tally.draws
        roundoff = tuple(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(self.value))
        widths = half_widths(
            self.value,
            self.stderr,
            draws,
            jnp.ones_like(draws),
            checks.chance_of_a_miss(delta),
            simultaneous=simultaneous,
            law="approximate",
            roundoff=roundoff,
        )
        low, high = around(self.value, widths)
        return jax.tree.map(lambda x: jnp.maximum(x, 0), low), high

    def table(self, top: int = 20) -> str:
        """Each output's `top` inputs, ranked by `sobol_upper` if all have it, else by `value`."""
        return table.render(self, checks.count("top", top))

    def __repr__(self) -> str:
        if table.is_printable(self):
            return self.table()
        return f"Sensitivity(value={self.value!r}, stderr={self.stderr!r}, …)"

    @property
    def _cost(self) -> jax.Array:
        return self.num_samples

    def _pool(self, others: tuple["Sensitivity", ...], axis_name: AxisName) -> "Sensitivity":
        sums = pool([result._tally for result in (self, *others)], axis_name)
        return assemble(sums, self._design, self._source)


def assemble(sums: RunningSums, design: Design, source: str) -> Sensitivity:
    means = jax.tree.map(lambda x: jnp.where(sums.kept > 0, x, jnp.nan), sums.means)
    # Independent points lose a degree of freedom to their mean; Sobol points lose almost none.
    independent = sums.draws == sums.kept
    freedom = (sums.kept - independent.astype(jnp.int32)).astype(sums.spread.dtype)
    deviation = jnp.where(freedom > 0, sums.spread / jnp.sqrt(jnp.maximum(freedom, 1)), jnp.nan)
    # The inputs that remain after dropping are no longer independent, so no bound holds.
    scale = jnp.where((deviation > 0) & (sums.num_invalid == 0), deviation, jnp.nan)

    def per_output(x: jax.Array) -> jax.Array:
        return scale.reshape(scale.shape + (1,) * (x.ndim - scale.ndim)).astype(x.dtype)

    def upper_bound(square: jax.Array, stein: jax.Array, constant: jax.Array) -> jax.Array:
        bound = jnp.fmin(
            jnp.broadcast_to(constant, square.shape).astype(square.dtype) * square, stein
        )
        return bound / per_output(bound) / per_output(bound)

    if design.poincare is None:
        lower = upper = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), means.square)
    else:
        lower = jax.tree.map(lambda x: (x / per_output(x)) ** 2, means.stein_gradient)
        upper = jax.tree.map(upper_bound, means.square, means.stein_square, design.poincare)
    stderr, group_stderr = sums.stderr
    groups = {
        name: {
            "value": means.group_square[name],
            "stderr": group_stderr[name],
            # Linear effects are orthogonal, and a group's total index is at most its members' sum.
            "sobol_lower": group_sum(lower, members),
            "sobol_upper": group_sum(upper, members),
        }
        for name, members in design.members.items()
    }
    return Sensitivity(
        means.square,
        stderr,
        means.gradient,
        deviation**2,
        lower,
        upper,
        groups,
        sums.num_samples,
        sums.num_invalid,
        sums,
        design,
        source,
    )


def group_sum(field: PyTree, members: PyTree) -> jax.Array:
    def one(x: jax.Array, member: jax.Array) -> jax.Array:
        selected = jnp.where(jnp.broadcast_to(member, x.shape), x, 0)
        return selected.sum(tuple(range(-member.ndim, 0)))

    sums = jax.tree.leaves(jax.tree.map(one, field, members))
    return jnp.stack([trees.widen(part, *sums) for part in sums]).sum(0)
