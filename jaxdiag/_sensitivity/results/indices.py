"""The result of `sobol_indices` and `sobol_indices_from_samples`."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime import host
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.statistics.description import Description, Traits, declare
from jaxdiag._core.statistics.estimate import Estimate, hidden, static, stored
from jaxdiag._core.statistics.intervals import Evidence, bounds
from jaxdiag._core.statistics.table import check_printable, is_printable
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.names import Names
from jaxdiag._core.vectors.order import leaf_order
from jaxdiag._core.vectors.trees import PyTree, Scalar, Vector
from jaxdiag._sensitivity.models.outputs import Outputs, names_of, split
from jaxdiag._sensitivity.results import index_table
from jaxdiag._sensitivity.results.index_table import Costs, IndexSheet
from jaxdiag._serialization import serializable, stored_dataclass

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


class Details(NamedTuple):
    """What only some results hold. The rows are those of `Findings.first`.

    Attributes:
        second: With a column for each ordered pair of inputs, or None.
        missed: The share of the variance that the fit misses.
    """

    second: Figures | None
    missed: Any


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
    def of(
        cls,
        inputs: PyTree,
        names: tuple[str, ...] | None,
        members: dict[str, PyTree],
        output_shape: tuple[int, ...],
        outputs: Outputs | None,
    ) -> "Layout":
        """`members` are in the order of their sorted names."""
        like = dict.fromkeys(members, jax.ShapeDtypeStruct((), jnp.float32)) if members else inputs
        leaves, structure = jax.tree.flatten(like)
        shapes, order = tuple(x.shape for x in leaves), tuple(leaf_order(like))
        names = None if members else names
        return cls(structure, shapes, order, names, output_shape, outputs, bool(members))

    def like_outputs(self, rows: Any) -> PyTree:
        return split(rows.reshape(self.output_shape + rows.shape[1:]), self.outputs)

    def as_pairs(self, rows: Any) -> PyTree:
        """For each output a square, over the inputs in the order in which the user wrote them."""
        written = self.input_names().in_order(self.order)
        squares = rows.reshape(len(rows), len(written), len(written))
        return self.like_outputs(squares[:, written[:, None], written])

    def shaped(self, rows: Any) -> PyTree:
        leaves = trees.cut(rows.reshape(*self.output_shape, -1), self.shapes)
        if self.are_groups:
            return self.structure.unflatten([split(x, self.outputs) for x in leaves])
        return split(self.structure.unflatten(leaves), self.outputs)

    def input_names(self) -> Names:
        like = self.structure.unflatten([jax.ShapeDtypeStruct(x, jnp.float32) for x in self.shapes])
        return Names.of(like, "x", given=self.names)


@stored_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Indices(Estimate):
    """One kind of index. Pickles name this module, and checkpoints these fields."""

    _ends: Figures = hidden()  # Of trees. Its `value` is None.

    @classmethod
    def of(
        cls,
        figures: Figures,
        shaped: Callable[[Any], PyTree],
        replicates: int,
        cost: Any,
        name: str,
    ) -> "Indices":
        """The last row of the `figures`, for all the outputs together, is left out."""
        xp, own = host.namespace(figures), jax.tree.map(lambda x: x[:-1], figures)
        gap = host.held_fixed(own.high - own.low)
        stderr = xp.hypot(xp.maximum(own.low_error, own.high_error), gap / 2)
        value, ends = shaped(own.value), Figures(None, *map(shaped, own[1:]))
        roundoff = (0.0,) * len(jax.tree.leaves(value))
        return cls(
            value=value,
            stderr=shaped(stderr),
            num_probes=cost,
            converged=None,
            _count=xp.asarray(replicates, "int32"),
            _weight=None,
            _looks=xp.asarray(1, "float32"),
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

    An index's `interval` counts the sampling error, and any gap between the bounds on the index. It
    is approximate, and lies within [0, 1]. `stderr` is one figure for both.

    Attributes:
        first_order: An `Estimate` of the share of the variance that each input explains alone. It
            is shaped like the inputs, with the output's axes first in each leaf. If f returns a
            dict, it is a dict of those. A constant output's indices are NaN.
        total: The same for the share that involves each input, alone or with others.
        variance: That of each output.
        noise: The share of it that comes from f's own random numbers, and is no input's.
        num_gradients: At how many points f was differentiated.
        num_evaluations: How many times it ran besides. For a table, the number of its rows.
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

    @property
    def second_order(self) -> Estimate | None:
        """The share of the variance in each pair's interaction, or None unless it was asked for.

        It is a symmetric n × n array with a zero diagonal, after the output's axes. Its inputs are
        in the order of the rows of `to_dataframe`, which is the order in which they were written.
        """
        return getattr(self, "_second_order", None)

    @property
    def unexplained(self) -> PyTree:
        """For a table of runs, the share of each output's variance that the fit misses."""
        return getattr(self, "_unexplained", None)

    def aggregated(self) -> "SobolIndices":
        """The indices of all the outputs together: their mean, weighted by the outputs' variances.

        That suits outputs in one unit, such as a time series. Constant ones count for nothing.
        """
        if self.num_gradients.ndim:  # A result of vmap holds one for each index.
            return jax.vmap(SobolIndices.aggregated)(self)
        found, details = self._findings, getattr(self, "_details", None)
        first, total, noise, details = jax.tree.map(
            lambda x: jnp.stack([x[-1]] * 2), (found.first, found.total, found.noise, details)
        )
        variance, is_constant = found.variance.sum()[None], found.is_constant.all()[None]
        return assembled(
            Findings(first, total, variance, noise, is_constant, found.by_pairs),
            dataclasses.replace(self._layout, output_shape=(), outputs=None),
            self._replicates,
            (self.num_gradients, self.num_evaluations, self.num_invalid),
            self._points,
            self._reason,
            details,
            getattr(self, "_remarks", ()),
        )

    def table(self, top: int = 20) -> str:
        """The `top` inputs by their total indices; for many outputs, by the aggregated ones."""
        return index_table.render(self._sheet(), checks.count("top", top))

    def to_dataframe(self, delta: float = 0.05) -> "pandas.DataFrame":
        """A row for each input or group, and for each output if there are several.

        Each kind of index has its value, the ends of its `interval(delta)`, and the way in which it
        was found. Second-order indices follow, in rows such as "a × b". It needs pandas.
        """
        return index_table.to_dataframe(self._sheet(checks.chance_of_a_miss(delta)))

    def __repr__(self) -> str:
        if is_printable(self, self.num_gradients):
            return self.table()
        return f"SobolIndices(first_order={self.first_order!r}, total={self.total!r}, …)"

    def _sheet(self, delta: float = 0.05) -> IndexSheet:
        check_printable(self, self.num_gradients)
        found, details = jax.device_get((self._findings, getattr(self, "_details", None)))
        layout, inputs = self._layout, self._layout.input_names()

        def with_ends(figures: Figures | None) -> Any:
            if figures is None:
                return None
            ends = _outside(figures, jnp.int32(self._replicates), delta, False)
            return np.stack(jax.tree.leaves([figures.value, ends]))

        return IndexSheet(
            outputs=names_of(layout.outputs, layout.output_shape),
            inputs=inputs,
            written=inputs.in_order(layout.order),
            kind="group" if layout.are_groups else "input",
            first=with_ends(found.first),
            total=with_ends(found.total),
            second=with_ends(details and details.second),
            variance=found.variance,
            noise=found.noise,
            missed=details and details.missed,
            is_constant=found.is_constant,
            by_pairs=found.by_pairs,
            costs=Costs(int(self.num_gradients), int(self.num_evaluations), int(self.num_invalid)),
            points=self._points,
            reason=self._reason,
            remarks=getattr(self, "_remarks", ()),
        )


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DetailedIndices(SobolIndices):
    """A result with second-order indices, or from a table. Other results keep the leaves that their
    checkpoints have. Pickles name this module, and checkpoints these fields."""

    _second_order: Estimate | None = hidden()
    _unexplained: PyTree = hidden()
    _details: Details = hidden()
    _remarks: tuple[str, ...] = static()


def assembled(
    findings: Findings,
    layout: Layout,
    replicates: int,
    costs: tuple[Any, Any, Any],
    points: str,
    reason: str,
    details: Details | None = None,
    remarks: tuple[str, ...] = (),
) -> SobolIndices:
    """The result, in the array module of `findings`. `costs` are its three counts."""
    xp = host.namespace(findings)
    gradients, evaluations, invalid = (xp.asarray(x, "int32") for x in costs)
    cost = xp.asarray(gradients + evaluations)
    plain = SobolIndices(
        Indices.of(findings.first, layout.shaped, replicates, cost, "first-order"),
        Indices.of(findings.total, layout.shaped, replicates, cost, "total"),
        layout.like_outputs(findings.variance),
        layout.like_outputs(findings.noise[:-1]),
        *(gradients, evaluations, invalid, findings, layout, replicates, points, reason),
    )
    if details is None:
        return plain
    second, missed = details
    pairs = second and Indices.of(second, layout.as_pairs, replicates, cost, "second-order")
    unexplained = None if missed is None else layout.like_outputs(missed[:-1])
    return DetailedIndices(*vars(plain).values(), pairs, unexplained, details, remarks)  # type: ignore[call-arg]


def warn_of_dropped(said: str, invalid: int, count: int) -> None:
    """`said` tells the user what was wrong. A few dropped runs pass without a warning."""
    if invalid > count / 20:
        checks.warn(f"{said}. Those are left out, which can bias the indices.")


def warn_of_invalid(invalid: jax.Array, count: int, dropped: bool, totals: PyTree) -> None:
    """`totals` are the total indices of the other samples, or NaN if those were not kept apart."""
    if not int(invalid):
        return
    said = f"`f` failed, or was not finite, in {int(invalid):,} of the {count:,} samples"
    if dropped:
        warn_of_dropped(said, int(invalid), count)
        return
    values = np.concatenate([np.ravel(x) for x in jax.tree.leaves(totals)])
    names = Names.of(totals, "x").at(range(min(len(values), 20)))
    listed = ", ".join(f"{name} {value:.3g}" for name, value in zip(names, values, strict=False))
    rest = "" if np.isnan(values).any() else f" The other samples give the total indices {listed}."
    checks.warn(
        f"{said}, so its indices are NaN. Pass `drop_invalid=True` to leave those out.{rest}"
    )
