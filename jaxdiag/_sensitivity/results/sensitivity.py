"""The result of a sensitivity analysis."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.statistics import intervals
from jaxdiag._core.statistics.description import Description, Traits, declare
from jaxdiag._core.statistics.estimate import hidden, static
from jaxdiag._core.statistics.intervals import Evidence
from jaxdiag._core.statistics.table import check_printable, is_printable
from jaxdiag._core.vectors.trees import PyTree, Scalar
from jaxdiag._sensitivity.models.outputs import Outputs, split
from jaxdiag._sensitivity.points.groups import group_sum
from jaxdiag._sensitivity.results import table
from jaxdiag._sensitivity.results.index_bounds import IndexBounds
from jaxdiag._sensitivity.results.precision import Precision
from jaxdiag._sensitivity.results.sums import RunningSums, pool
from jaxdiag._sensitivity.results.table import Sheet
from jaxdiag._serialization import serializable

if TYPE_CHECKING:
    import pandas

_NAME = declare("dgsm", Traits(range=(0, math.inf), of_matrix=False))


class Design(NamedTuple):
    """What the bounds and groups need, besides the averages."""

    poincare: PyTree  # None without distributions.
    members: dict[str, PyTree]  # Which entries each group holds.


def _added_in_format_2(*, is_static: bool = False) -> Any:
    """A field that an older pickle lacks, and so reads from the class."""
    return dataclasses.field(default=None, repr=False, metadata={"static": is_static})


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Sensitivity measures. It is a pytree, and prints as a ranked table.

    Per-input fields have the structure of the inputs, with the output's axes first in each leaf. If
    f returns a dict, each field is a dict of those, as in `value["output"]["input"]`.

    Attributes:
        value: νᵢ = E[(∂f/∂xᵢ)²].
        stderr: The standard error of `value`.
        mean_gradient: E[∂f/∂xᵢ].
        variance: V, the variance of f.
        sobol_lower: E[τᵢ·∂f/∂xᵢ]²/(Var(xᵢ)·V), for Stein's kernel τ. Like the next, it has no
            sampling error and is NaN where unavailable: read `sobol_interval` instead.
        sobol_upper: min(Cᵢ·νᵢ, E[τᵢ·(∂f/∂xᵢ)²])/V, for Poincaré's constant C.
        groups: For each group, a dict of its "value", "stderr", "sobol_lower" and "sobol_upper".
        num_samples: How many points f was evaluated at.
        num_invalid: At how many of them f or a derivative was not finite.
    """

    __module__ = "jaxdiag"

    # The names and order of these fields, and of the classes within, are the stored format.
    value: PyTree
    stderr: PyTree
    mean_gradient: PyTree
    variance: PyTree
    sobol_lower: PyTree
    sobol_upper: PyTree
    groups: dict[str, dict[str, PyTree]]
    num_samples: jax.Array
    num_invalid: jax.Array
    _tally: RunningSums = hidden()
    _design: Design = hidden()
    _source: str = static()
    _precision: Precision | None = _added_in_format_2()
    _names: tuple[str, ...] | None = _added_in_format_2(is_static=True)
    _outputs: Outputs | None = _added_in_format_2(is_static=True)

    @property
    def proven(self) -> bool:
        """False: squared gradients are skewed, so the intervals are approximate."""
        return False

    @property
    def flags(self) -> dict[str, PyTree]:
        """What cannot be trusted, as booleans. The printed table says what to do about each.

        - "jump", for each input: f jumps as it varies, or may. Derivatives do not see that, so it
          has no upper bound.
        - "few_samples", for each input: a few samples carry its measure, or none, so `value` and
          `stderr` may both be far too small.
        - "constant", for each output: it varies by no more than rounding, and has no indices.
        """
        return _flags(self)

    def interval(
        self, delta: Scalar = 0.05, *, simultaneous: bool = False
    ) -> tuple[PyTree, PyTree]:
        """Student's approximate bounds `(low, high)` on `value`; see `Estimate.interval`."""
        draws = self._tally.draws
        roundoff = tuple(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(self.value))
        fix = "Check `flags`, and add samples."
        intervals.warn_if_simultaneous(simultaneous, self.value, draws, fix)
        ends = intervals.bounds(
            Evidence.of_mean(self.value, self.stderr, draws),
            Description(_NAME, "approximate", roundoff),
            checks.chance_of_a_miss(delta),
            simultaneous,
        )
        low, high = (jax.tree.unflatten(jax.tree.structure(self.value), end) for end in ends)
        return low, high

    def sobol_interval(
        self, delta: Scalar = 0.05, *, groups: bool = False
    ) -> tuple[PyTree, PyTree]:
        """`(low, high)` within [0, 1] for each total Sobol index, with the sampling error included.

        Each misses with probability at most about `delta`. An end that is unknown is 0 or 1. Both
        are NaN for an output that is constant or NaN. With `groups`, they are the groups'.

        >>> inputs = jd.Uniform(jnp.zeros(2), 1)
        >>> result = jd.dgsm(lambda x: x[0] + 3 * x[1], inputs, jax.random.key(0), num_samples=256)
        >>> low, high = result.sobol_interval()
        >>> bool(low[0] < 0.1 < high[0]), bool(low[1] < 0.9 < high[1])
        (True, True)
        """
        return _sobol_interval(self, checks.chance_of_a_miss(delta), groups)

    def table(self, top: int = 20) -> str:
        """Each output's `top` inputs, ranked by their Sobol bounds, or without any by `value`."""
        return table.render(self._sheet(), self._source, checks.count("top", top))

    def to_dataframe(self, delta: float = 0.05, *, groups: bool = False) -> "pandas.DataFrame":
        """A row for each input, or each group, and for each output if there are several.

        "sobol_low" and "sobol_high" are `sobol_interval(delta)`. It needs pandas.
        """
        return table.to_dataframe(self._sheet(checks.chance_of_a_miss(delta)), groups)

    def as_format_1(self) -> "Sensitivity":
        """This result with only the leaves that release 0.1 stored, to restore a checkpoint into.

        What is restored prints and merges. Its `sobol_interval` is [0, 1] until it has been merged
        with a new run, from which the errors then come.
        """
        return _Format1(**{name: getattr(self, name) for name in (*_FORMAT_1, "_source")})

    def __repr__(self) -> str:
        if is_printable(self, self.num_samples):
            return self.table()
        return f"Sensitivity(value={self.value!r}, stderr={self.stderr!r}, …)"

    def _sheet(self, delta: float = 0.05) -> Sheet:
        check_printable(self, self.num_samples)
        return Sheet.of(self._bounds, self._design.members, self._names, self._outputs, delta)

    @property
    def _bounds(self) -> IndexBounds:
        return IndexBounds(self._tally, self._precision, self._design.poincare)

    @property
    def _kind(self) -> str:
        return self._source

    @property
    def _cost(self) -> jax.Array:
        return self.num_samples

    def _pool(self, others: tuple["Sensitivity", ...], axis_name: AxisName) -> "Sensitivity":
        results = (self, *others)
        names = {result._names for result in results} - {None}
        if len(names) > 1:
            raise ValueError("`merge` needs results for the same inputs, but their names differ.")
        sums = pool([result._tally for result in results], axis_name)
        known = [result._precision for result in results if result._precision is not None]
        precision = Precision.pooled(known, axis_name) if known else None
        if precision is not None:  # The runs' means were rounded when they were stored.
            stored = jnp.finfo(sums.means.output.dtype).eps
            precision = precision._replace(eps=jnp.maximum(precision.eps, jnp.float32(stored)))
        return assemble(
            sums, precision, self._design, self._source, next(iter(names), None), self._outputs
        )


_FORMAT_1 = [field.name for field in dataclasses.fields(Sensitivity)][:11]


@serializable
class _Format1(Sensitivity):
    """A pytree with no path of format 2, not even an empty one, which Orbax would look for."""


jax.tree_util.register_pytree_with_keys(
    _Format1,
    lambda old: (
        [(jax.tree_util.GetAttrKey(name), getattr(old, name)) for name in _FORMAT_1],
        old._source,
    ),
    lambda source, leaves: _Format1(*leaves, source),  # type: ignore[call-arg]
)


@jax.jit
def _flags(result: Sensitivity) -> dict[str, PyTree]:
    if result.num_samples.ndim:  # A result of vmap holds one for each index.
        return jax.vmap(_flags)(result)
    bounds = result._bounds
    found = {
        "jump": bounds.flat.split(bounds.jump),
        "few_samples": bounds.flat.split(bounds.few_samples),
        "constant": bounds.constant,
    }
    return {name: split(flag, result._outputs) for name, flag in found.items()}


@jax.jit(static_argnums=2)
def _sobol_interval(result: Sensitivity, delta: Scalar, groups: bool) -> tuple[PyTree, PyTree]:
    if result.num_samples.ndim:
        return jax.vmap(lambda each: _sobol_interval(each, delta, groups))(result)
    bounds = result._bounds

    def shaped(end: jax.Array) -> PyTree:
        by_input = bounds.flat.split(end)
        if not groups:
            return split(by_input, result._outputs)
        return {
            name: split(jnp.minimum(group_sum(by_input, members), 1), result._outputs)
            for name, members in result._design.members.items()
        }

    low, high = bounds.interval(delta)
    return shaped(low), shaped(high)


def assemble(
    sums: RunningSums,
    precision: Precision | None,
    design: Design,
    source: str,
    names: tuple[str, ...] | None,
    outputs: Outputs | None,
) -> Sensitivity:
    means = jax.tree.map(lambda x: jnp.where(sums.kept > 0, x, jnp.nan), sums.means)
    bounds = IndexBounds(sums, precision, design.poincare)
    lower, upper = (bounds.flat.split(bound) for bound in bounds.point_bounds())
    stderr, group_stderr = sums.stderr

    def group(name: str, members: PyTree) -> dict[str, PyTree]:
        fields = {
            "value": means.group_square[name],
            "stderr": group_stderr[name],
            # Linear effects are orthogonal, and a group's total index is at most its members' sum.
            "sobol_lower": group_sum(lower, members),
            "sobol_upper": group_sum(upper, members),
        }
        return {field: split(x, outputs) for field, x in fields.items()}

    return Sensitivity(
        value=split(means.square, outputs),
        stderr=split(stderr, outputs),
        mean_gradient=split(means.gradient, outputs),
        variance=split(bounds.deviation**2, outputs),
        sobol_lower=split(lower, outputs),
        sobol_upper=split(upper, outputs),
        groups={name: group(name, members) for name, members in design.members.items()},
        num_samples=sums.num_samples,
        num_invalid=sums.num_invalid,
        _tally=sums,
        _design=design,
        _source=source,
        _precision=precision,
        _names=names,
        _outputs=outputs,
    )
