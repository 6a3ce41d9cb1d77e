"""The result of every estimator, and its confidence intervals."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._serialization import serializable
from jaxdiag._statistics import intervals, looks, moments, summary
from jaxdiag._statistics.description import Choice, Description, Law, of_pooled
from jaxdiag._statistics.intervals import Evidence
from jaxdiag._statistics.measured import Measured
from jaxdiag._statistics.moments import Moments
from jaxdiag._statistics.table import is_printable
from jaxdiag._vectors.joined import Joined
from jaxdiag._vectors.operator import Operator
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Index, PyTree, Scalar, Vector


def static() -> Any:
    return dataclasses.field(repr=False, metadata={"static": True})


def hidden() -> Any:
    return dataclasses.field(repr=False)


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate with its error. It is a pytree, so it passes through `jit`, `vmap` and `scan`.

    It prints as a table with a row for each leaf.

    Attributes:
        value: The estimate, shaped like the operator's vectors, in float32 or wider.
        stderr: Its standard error. Real, and `inf` where unknown, as after one probe. It
            does not count the bias of `LocalCurvature`.
        num_probes: How many vectors the operator or its adjoint was applied to.
        converged: Whether the tolerance was met; None if none was given.
    """

    # Pickles then name the public path, which outlasts any move of this file.
    __module__ = "jaxdiag"

    # The names and order of these fields are the stored format.
    value: PyTree
    stderr: PyTree
    num_probes: jax.Array
    converged: jax.Array | None
    _count: jax.Array = hidden()  # Independent samples; an XDiag sample takes two products.
    _weight: PyTree = hidden()  # Σz² of normalized probes, else None.
    _looks: jax.Array = hidden()  # What the run decided as it went: see `looks`.
    # These three store its `_description`.
    _law: Law = static()
    _source: str = static()
    _roundoff: tuple[float, ...] = static()

    @property
    def proven(self) -> bool:
        """Whether `interval` is a theorem, given products that are linear and exact to rounding.

        If False, it is approximate.
        """
        return self._description.proven

    def interval(
        self, delta: Scalar = 0.05, *, simultaneous: bool = False, product_error: Scalar = 0.0
    ) -> tuple[PyTree, PyTree]:
        """Bounds `(low, high)` that miss the true value with probability at most `delta`.

        They are proven for entries from `Rademacher`, `NormalizedGaussian`, `Coloring`, `Exact` and
        `LowRank(fit_probes)`. All others get Student's interval, which is approximate; `proven`
        tells which. Too few probes give infinite bounds, and so does `LocalCurvature`, until
        `calibrate` has measured its bias. A calibrated interval misses a share `delta` of the
        entries. For complex values, `low` and `high` are corners of a rectangle.

        Args:
            delta: The probability of a miss.
            simultaneous: If True, `delta` covers a miss in any entry; if False, each entry's own.
                It warns unless the interval is proven.
            product_error: The largest error in any entry of a product A·z, for a `matvec` that is
                less accurate than its dtype, such as an iterative solver.

        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> est = jd.diagonal(lambda v: A @ v, 2, jax.random.key(0), num_probes=100)
        >>> low, high = est.interval(0.01, simultaneous=True)
        >>> bool(jnp.all((low < jnp.diag(A)) & (jnp.diag(A) < high))), est.proven
        (True, True)
        """
        delta = checks.chance_of_a_miss(delta)
        product_error = checks.non_negative("product_error", product_error)
        inexact = checks.is_traced(product_error) or product_error != 0
        self._check_interval(delta, simultaneous, inexact)
        ends = self._bounds(delta, simultaneous, product_error if inexact else None)
        low, high = (jax.tree.unflatten(jax.tree.structure(self.value), end) for end in ends)
        return low, high

    def _check_interval(self, delta: Scalar, simultaneous: bool, inexact: bool) -> None:
        description = self._description
        if inexact and not description.has_entries_of_operator:
            raise ValueError(
                "`product_error` is for the entries of a matrix itself, but this is "
                f"{description.label}, in which many products' errors add up. For a sum, widen the "
                "interval by `product_error` times the sizes of its terms' weights: n times, for a "
                "trace."
            )
        if description.law == "biased":
            checks.warn(
                f"{description.label} has a bias that its samples cannot show, so its interval is "
                "unbounded. `stderr` is the sampling error alone; `calibrate` gives an interval "
                "that counts the bias, and `spot_check` shows it entry by entry."
            )
        elif not description.proven:
            fix = "For a guarantee, use `Rademacher()` or `LowRank(fit_probes=...)` on a diagonal."
            fix = fix if description.traits.of_matrix else "Add samples."
            intervals.warn_if_simultaneous(simultaneous, self.value, self._count, fix)

    def _bounds(
        self, delta: Scalar, simultaneous: bool, product_error: Scalar | None
    ) -> tuple[Vector, Vector]:
        return intervals.bounds(
            self._evidence(), self._description, delta, simultaneous, product_error
        )

    @property
    def _description(self) -> Description:
        return Description.from_stored(self._source, self._law, self._roundoff)

    def _described(self, description: Description) -> Self:
        return dataclasses.replace(self, **stored(description))

    def _in_place_of(self, other: "Estimate", choice: Choice) -> "Estimate":
        """This result, as that of a call that made `other` and then took `choice` at run time."""
        number = other._description.traits.choices.index(choice) + 1
        return dataclasses.replace(
            self._described(other._description),
            num_probes=self.num_probes + other.num_probes,
            _looks=looks.of_choice(jnp.int32(number)),
        )

    def _evidence(self) -> Evidence:
        weight = None if self._weight is None else jax.tree.leaves(self._weight)
        value, stderr = jax.tree.leaves(self.value), jax.tree.leaves(self.stderr)
        return Evidence(value, stderr, self._count, self._looks, weight)

    def _shared_fields(self) -> list[Any]:
        """The fields that its subclasses start with too."""
        return [getattr(self, field.name) for field in dataclasses.fields(Estimate)]

    def __repr__(self) -> str:
        readable = all(getattr(x, "is_fully_addressable", True) for x in jax.tree.leaves(self))
        if not (readable and is_printable(self, self._count)):
            shapes = jax.tree.map(lambda x: getattr(x, "shape", x), self.value)
            return f"Estimate(by {self._description.label}, with values of shape {shapes})"
        run = summary.Run(
            num_probes=int(self.num_probes),
            count=int(self._count),
            looks=self._looks,
            converged=self.converged is None or bool(self.converged),
            measured=self._measured(),
        )
        return summary.render(self.value, self.stderr, self._description, run)

    def _measured(self) -> Measured | None:
        return None

    def _uncalibrated(self) -> "Estimate":
        return self

    @property
    def _kind(self) -> str:
        """Whether a solver took the products is no reason to keep two runs apart."""
        return self._description.without("solver").label

    @property
    def _cost(self) -> jax.Array:
        return self.num_probes

    def _pool(self, others: tuple["Estimate", ...], axis_name: AxisName) -> "Estimate":
        """A calibration is dropped, since its scores were those of other values."""
        return _pool([each._uncalibrated() for each in (self, *others)], axis_name)


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Approximated(Estimate):
    """An estimate for a matrix whose entries are all within `_distance` of the wanted one's.

    It is a class of its own because `Estimate` must keep the leaves that checkpoints hold.
    """

    _distance: jax.Array = hidden()

    @classmethod
    def of(cls, estimate: Estimate, distance: jax.Array) -> "Approximated":
        return cls(*estimate._shared_fields(), distance)  # type: ignore[call-arg]

    def _evidence(self) -> Evidence:
        return super()._evidence()._replace(distance=self._distance)


def stored(description: Description) -> dict[str, Any]:
    """The fields of an `Estimate` that hold its description."""
    return {
        "_law": description.law,
        "_source": description.label,
        "_roundoff": description.roundoff,
    }


def with_doubts_of(operator: Operator, estimate: Estimate) -> Estimate:
    """`estimate`, claiming no more than the program of its checked `operator` allows."""
    description = estimate._description
    if operator.nonlinear:
        return estimate._described(description.unproven())
    if operator.iterates and description.proven:
        return estimate._described(description.tagged("solver"))
    return estimate


def from_moments(
    found: Moments, space: Space, description: Description, num_probes: Index | None = None
) -> Estimate:
    """An `Estimate` shaped like `space`."""
    return Estimate(
        value=space.result(found.mean),
        stderr=space.result(_stderr(found, description.law)),
        num_probes=jnp.asarray(found.count if num_probes is None else num_probes, jnp.int32),
        converged=None,
        _count=found.count,
        _weight=None if found.weight is None else space.result(found.weight),
        _looks=jnp.float32(1),
        **stored(description),
    )


def _stderr(found: Moments, law: Law) -> Vector:
    if law == "exact":
        return [jnp.abs(jax.lax.stop_gradient(0 * x)) for x in found.mean]  # NaN unless finite.
    if law == "sparse":
        # An entry that every probe missed looks just like a zero row.
        return [
            jnp.where((mean == 0) & (error == 0), jnp.inf, error)
            for mean, error in zip(found.mean, found.stderr(), strict=True)
        ]
    return found.stderr()


def _pool(estimates: list[Estimate], axis_name: AxisName) -> Estimate:
    """One estimate from the samples of several that have the same structure."""
    parts = [estimate._evidence() for estimate in estimates]
    joined = Joined.of(parts[0].value)

    def moments_of(part: Evidence) -> Moments:
        weight = None if part.weight is None else joined.join(part.weight)
        value, stderr = joined.join(part.value), joined.join(part.stderr)
        return Moments.from_stderr(part.count, value, stderr, weight)

    def as_tree(arrays: Vector) -> PyTree:
        leaves = joined.split(arrays, to_keep=True)
        return jax.tree.unflatten(jax.tree.structure(estimates[0].value), leaves)

    found = moments.merge([moments_of(part) for part in parts], axis_name)
    description = of_pooled([estimate._description for estimate in estimates])
    num_probes = sum(estimate.num_probes for estimate in estimates)
    pooled = Estimate(
        value=as_tree(found.mean),
        stderr=as_tree(_stderr(found, description.law)),
        num_probes=jnp.asarray(
            num_probes if axis_name is None else jax.lax.psum(num_probes, axis_name)
        ),
        converged=None,
        _count=found.count,
        _weight=None if found.weight is None else as_tree(found.weight),
        _looks=looks.pooled([part.looks for part in parts], axis_name),
        **stored(description),
    )
    distances = [part.distance for part in parts if part.distance is not None]
    if len(distances) < len(parts):
        return pooled
    distance = jnp.stack(distances).max()
    return Approximated.of(
        pooled, distance if axis_name is None else jax.lax.pmax(distance, axis_name)
    )
