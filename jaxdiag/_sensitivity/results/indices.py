"""The result of `sobol_indices`."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._sensitivity.models.outputs import Outputs, names_of, split
from jaxdiag._sensitivity.models.runner import AnyModel
from jaxdiag._sensitivity.points.inputs import Inputs
from jaxdiag._sensitivity.results import index_table
from jaxdiag._sensitivity.results.index_table import IndexSheet
from jaxdiag._serialization import serializable
from jaxdiag._statistics import norms
from jaxdiag._statistics.description import Description, Traits, declare
from jaxdiag._statistics.estimate import Estimate, hidden, static, stored
from jaxdiag._statistics.intervals import Evidence, bounds
from jaxdiag._statistics.table import check_printable, is_printable
from jaxdiag._vectors import trees
from jaxdiag._vectors.names import Names
from jaxdiag._vectors.order import leaf_order
from jaxdiag._vectors.trees import PyTree, Scalar, Vector

if TYPE_CHECKING:
    import pandas

OF_INDICES = Traits(
    advice="Add samples, or lower `tolerance`.",
    range=(0, 1),
    unit="run",
    if_nan="An output that is constant has no indices, and is left out of the medians. So is one "
    "that was not finite at some point, unless `drop_invalid=True`.",
    of_matrix=False,
)
_NAME = declare("sobol_indices", OF_INDICES)


class Figures(NamedTuple):
    """Indices, and the two ends that they lie between, each with its sampling error."""

    value: Any
    low: Any
    low_error: Any
    high: Any
    high_error: Any

    def at_least(self, other: "Figures", resolution: float) -> "Figures":
        """An input that changed nothing may yet matter, in a region that no sample fell in."""
        value = jnp.maximum(self.value, other.value)
        high = jnp.where(self.high == 0, resolution, jnp.maximum(self.high, value))
        return self._replace(value=value, high=high)

    def voided(self, rows: jax.Array) -> "Figures":
        return jax.tree.map(lambda x: jnp.where(rows[:, None], jnp.nan, x), self)


class Findings(NamedTuple):
    """With a row for each output, and a column for each input or group.

    `first`, `total` and `noise` have one more row, for all the outputs together.
    """

    first: Figures
    total: Figures
    variance: jax.Array
    noise: jax.Array
    is_constant: jax.Array
    by_pairs: jax.Array  # A row for the first-order indices, and one for the total ones.


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the rows and columns of indices make trees. Pickles name this class."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    order: tuple[int, ...]  # Of the leaves, as the user wrote them.
    names: tuple[str, ...] | None
    output_shape: tuple[int, ...]
    outputs: Outputs | None
    are_groups: bool

    @classmethod
    def of(cls, laws: Inputs, members: dict[str, PyTree], model: AnyModel) -> "Layout":
        """`members` are in the order of their sorted names."""
        scalar = jax.ShapeDtypeStruct((), jnp.float32)
        like = dict.fromkeys(members, scalar) if members else laws.result_like()
        leaves, structure = jax.tree.flatten(like)
        shapes, names = tuple(x.shape for x in leaves), None if members else laws.names
        order = tuple(leaf_order(like))
        return cls(
            structure, shapes, order, names, model.output_shape, model.outputs, bool(members)
        )

    def shaped(self, rows: jax.Array) -> PyTree:
        leaves = trees.unflatten(rows.reshape(*self.output_shape, -1), self.shapes)
        if self.are_groups:
            return self.structure.unflatten([split(x, self.outputs) for x in leaves])
        return split(self.structure.unflatten(leaves), self.outputs)

    def input_names(self) -> Names:
        like = self.structure.unflatten([jax.ShapeDtypeStruct(x, jnp.float32) for x in self.shapes])
        return Names.of(like, "x", given=self.names)


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Indices(Estimate):
    """One kind of index. Pickles name this module, and checkpoints these fields."""

    _ends: Figures = hidden()  # Of trees. Its `value` is None.

    @classmethod
    def of(
        cls, figures: Figures, layout: Layout, replicates: int, cost: jax.Array, name: str
    ) -> "Indices":
        stderr = norms.hypot(
            jnp.maximum(figures.low_error, figures.high_error), (figures.high - figures.low) / 2
        )
        value, ends = layout.shaped(figures.value), Figures(None, *map(layout.shaped, figures[1:]))
        roundoff = (0.0,) * len(jax.tree.leaves(value))
        return cls(
            value=value,
            stderr=layout.shaped(stderr),
            num_probes=cost,
            converged=None,
            _count=jnp.int32(replicates),
            _weight=None,
            _looks=jnp.float32(1),
            _ends=ends,
            **stored(Description(f"{_NAME} ({name})", "approximate", roundoff)),
        )

    def _bounds(self, delta: Scalar, simultaneous: bool, _: Scalar | None) -> tuple[Vector, Vector]:
        return _outside(self._ends, self._count, delta, simultaneous)

    def _pool(self, others: tuple[Estimate, ...], axis_name: AxisName) -> Estimate:
        raise ValueError(
            "The indices of `sobol_indices` cannot be merged. Call it with more samples, or merge "
            "the results of `total_indices`."
        )


def _outside(
    ends: Figures, count: jax.Array, delta: Scalar, simultaneous: bool
) -> tuple[Vector, Vector]:
    """The low bound on the low end, and the high bound on the high end."""
    description = Description(_NAME, "approximate", (0.0,) * len(jax.tree.leaves(ends.low)))
    low, high = (
        bounds(Evidence.of_mean(end, error, count), description, delta, simultaneous)
        for end, error in ((ends.low, ends.low_error), (ends.high, ends.high_error))
    )
    return low[0], high[1]


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SobolIndices:
    """First-order and total Sobol indices. It is a pytree, and prints as a ranked table.

    An index's `interval` counts the sampling error, the terms that the series leaves out, and any
    gap between the bounds on a total index. It is approximate, and lies within [0, 1]. `stderr` is
    one figure for all three.

    Attributes:
        first_order: An `Estimate` of the share of the variance that each input explains alone. It
            is shaped like the inputs, with the output's axes first in each leaf. If f returns a
            dict, it is a dict of those. A constant output's indices are NaN.
        total: The same for the share that involves each input, alone or with others.
        variance: That of each output.
        noise: The share of it that comes from f's own random numbers, and is no input's.
        num_gradients: At how many points f was differentiated.
        num_evaluations: How many times it ran besides.
        num_invalid: In how many of the samples an evaluation failed.
    """

    __module__ = "jaxdiag"

    # The names and order of these fields, and of the classes within, are the stored format.
    first_order: Estimate
    total: Estimate
    variance: PyTree
    noise: PyTree
    num_gradients: jax.Array
    num_evaluations: jax.Array
    num_invalid: jax.Array
    _findings: Findings = hidden()
    _layout: Layout = static()
    _replicates: int = static()
    _points: str = static()
    _reason: str = static()  # Why no gradient was taken, if none was.

    @classmethod
    def of(
        cls,
        findings: Findings,
        layout: Layout,
        replicates: int,
        costs: tuple[Any, Any, Any],
        points: str,
        reason: str,
    ) -> "SobolIndices":
        gradients, evaluations, invalid = (jnp.asarray(x, jnp.int32) for x in costs)

        def indices(figures: Figures, name: str) -> Indices:
            own = jax.tree.map(lambda x: x[:-1], figures)
            return Indices.of(own, layout, replicates, gradients + evaluations, name)

        def like_outputs(x: jax.Array) -> PyTree:
            return split(x.reshape(layout.output_shape), layout.outputs)

        return cls(
            indices(findings.first, "first-order"),
            indices(findings.total, "total"),
            like_outputs(findings.variance),
            like_outputs(findings.noise[:-1]),
            *(gradients, evaluations, invalid, findings, layout, replicates, points, reason),
        )

    def aggregated(self) -> "SobolIndices":
        """The indices of all the outputs together: their mean, weighted by the outputs' variances.

        That suits outputs in one unit, such as a time series. Constant ones count for nothing.
        """
        if self.num_gradients.ndim:  # A result of vmap holds one for each index.
            return jax.vmap(SobolIndices.aggregated)(self)
        found = self._findings
        first, total, noise = jax.tree.map(
            lambda x: jnp.stack([x[-1]] * 2), (found.first, found.total, found.noise)
        )
        variance, is_constant = found.variance.sum()[None], found.is_constant.all()[None]
        together = Findings(first, total, variance, noise, is_constant, found.by_pairs)
        layout = dataclasses.replace(self._layout, output_shape=(), outputs=None)
        costs = self.num_gradients, self.num_evaluations, self.num_invalid
        return SobolIndices.of(
            together, layout, self._replicates, costs, self._points, self._reason
        )

    def table(self, top: int = 20) -> str:
        """The `top` inputs by their total indices; for many outputs, by the aggregated ones."""
        costs = (int(x) for x in (self.num_gradients, self.num_evaluations, self.num_invalid))
        return index_table.render(
            self._sheet(), checks.count("top", top), self._points, self._reason, *costs
        )

    def to_dataframe(self, delta: float = 0.05) -> "pandas.DataFrame":
        """A row for each input or group, and for each output if there are several.

        Each kind of index has its value, the ends of its `interval(delta)`, and the way in which it
        was found. It needs pandas.
        """
        return index_table.to_dataframe(self._sheet(checks.chance_of_a_miss(delta)))

    def __repr__(self) -> str:
        if is_printable(self, self.num_gradients):
            return self.table()
        return f"SobolIndices(first_order={self.first_order!r}, total={self.total!r}, …)"

    def _sheet(self, delta: float = 0.05) -> IndexSheet:
        check_printable(self, self.num_gradients)
        found, layout = jax.device_get(self._findings), self._layout
        count = jnp.int32(self._replicates)
        first, total = (
            np.stack(jax.tree.leaves([x.value, _outside(x, count, delta, False)]))
            for x in (found.first, found.total)
        )
        inputs = layout.input_names()
        return IndexSheet(
            names_of(layout.outputs, layout.output_shape),
            inputs,
            inputs.in_order(layout.order),
            "group" if layout.are_groups else "input",
            *(first, total, found.variance, found.noise, found.is_constant, found.by_pairs),
        )


def warn_of_invalid(invalid: jax.Array, count: int, dropped: bool, totals: PyTree) -> None:
    """`totals` are the total indices of the other samples, or NaN if those were not kept apart."""
    if not int(invalid):
        return
    said = f"`f` failed, or was not finite, in {int(invalid):,} of the {count:,} samples"
    if dropped:
        if invalid > count / 20:
            checks.warn(f"{said}. Those evaluations are left out, which can bias the indices.")
        return
    values = np.concatenate([np.ravel(x) for x in jax.tree.leaves(totals)])
    names = Names.of(totals, "x").at(range(min(len(values), 20)))
    listed = ", ".join(f"{name} {value:.3g}" for name, value in zip(names, values, strict=False))
    rest = "" if np.isnan(values).any() else f" The other samples give the total indices {listed}."
    checks.warn(
        f"{said}, so its indices are NaN. Pass `drop_invalid=True` to leave those out.{rest}"
    )
