"""The result of every estimator, and its confidence intervals."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._serialization import serializable
from jaxdiag._statistics import checkpoints, moments, summary
from jaxdiag._statistics.intervals import PROVEN, Law, around, half_widths, warn_if_simultaneous
from jaxdiag._statistics.moments import Moments
from jaxdiag._statistics.table import is_printable
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Index, PyTree, Scalar, Vector, scaled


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
    _looks: jax.Array = hidden()  # At how many points it could have stopped; see `checkpoints`.
    _law: Law = static()
    _source: str = static()
    _roundoff: tuple[float, ...] = static()

    @property
    def proven(self) -> bool:
        """Whether `interval` is a theorem, given products that are linear and exact to rounding.

        If False, it is approximate.
        """
        return self._law in PROVEN

    def interval(
        self, delta: Scalar = 0.05, *, simultaneous: bool = False, product_error: Scalar = 0.0
    ) -> tuple[PyTree, PyTree]:
        """Bounds `(low, high)` that miss the true value with probability at most `delta`.

        They are proven for entries from `Rademacher`, `NormalizedGaussian`, `Coloring`, `Exact` and
        `LowRank(fit_probes)`. All others get Student's interval, which is approximate; `proven`
        tells which. Too few probes give infinite bounds, and so does `LocalCurvature`, until
        `calibrate` has measured its bias. For complex values, `low` and `high` are corners of a
        rectangle.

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
        if self._law == "biased":
            checks.warn(
                f"{self._source} has a bias that its samples cannot show, so its interval is "
                "unbounded. `stderr` is the sampling error alone; `calibrate` gives an interval "
                "that counts the bias, and `spot_check` shows it entry by entry."
            )
        elif not self.proven:
            fix = "For a guarantee, use `Rademacher()` or `LowRank(fit_probes=...)` on a diagonal."
            warn_if_simultaneous(simultaneous, self.value, self._count, fix)
        if self._source.startswith(summary.TOTAL_INDICES):  # They lie in [0, 1].
            shares = jax.tree.map(lambda x: jnp.clip(x, 0, 1), self.value)
            ends = around(shares, self._half_widths(delta, simultaneous))
            return jax.tree.map(lambda x: jnp.clip(x, 0, 1), ends)
        if not checks.is_traced(product_error) and product_error == 0:
            return around(self.value, self._half_widths(delta, simultaneous))
        return around(self.value, _widths_for_inexact(self, delta, simultaneous, product_error))

    def _half_widths(self, delta: Scalar, simultaneous: bool) -> Vector:
        return half_widths(
            self.value,
            self.stderr,
            self._count,
            self._looks,
            delta,
            simultaneous=simultaneous,
            law=self._law,
            roundoff=self._roundoff,
        )

    def __repr__(self) -> str:
        readable = all(getattr(x, "is_fully_addressable", True) for x in jax.tree.leaves(self))
        if not (readable and is_printable(self, self._count)):
            shapes = jax.tree.map(lambda x: getattr(x, "shape", x), self.value)
            return f"Estimate(by {self._source}, with values of shape {shapes})"
        return summary.render(
            self.value,
            self.stderr,
            source=self._source,
            law=self._law,
            num_probes=int(self.num_probes),
            converged=self.converged is None or bool(self.converged),
            measured=self._measured(),
        )

    def _measured(self) -> summary.Measured | None:
        return None

    def _uncalibrated(self) -> "Estimate":
        return self

    @property
    def _is_sum(self) -> bool:
        return "(trace)" in self._source or "(reduced)" in self._source

    @property
    def _cost(self) -> jax.Array:
        return self.num_probes

    def _pool(self, others: tuple["Estimate", ...], axis_name: AxisName) -> "Estimate":
        return _pool((self, *others), axis_name)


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
        fields = {
            field.name: getattr(estimate, field.name) for field in dataclasses.fields(Estimate)
        }
        return cls(**fields, _distance=distance)

    def _half_widths(self, delta: Scalar, simultaneous: bool) -> Vector:
        widths = super()._half_widths(delta, simultaneous)
        return [width + _for_entries(self._distance, width) for width in widths]

    def _pool(self, others: tuple[Estimate, ...], axis_name: AxisName) -> Estimate:
        distance = jnp.stack([each._distance for each in (self, *others)]).max()  # type: ignore[attr-defined]
        if axis_name is not None:
            distance = jax.lax.pmax(distance, axis_name)
        return Approximated.of(super()._pool(others, axis_name), distance)


def _for_entries(figure: jax.Array, leaf: jax.Array) -> jax.Array:
    """A figure for each estimate of a batch, ready to broadcast over their entries."""
    return jnp.expand_dims(figure, range(figure.ndim, leaf.ndim)).astype(leaf.dtype)


def _widths_for_inexact(
    estimate: Estimate, delta: Scalar, simultaneous: bool, product_error: Scalar
) -> Vector:
    """Half-widths that hold whatever the errors in the products, up to `product_error` each.

    Such errors form a vector of length at most `product_error`·√N over an entry's N samples. They
    move its regression's slope by at most that over √Σz², and its residual by at most that.
    """
    if estimate._is_sum or isinstance(estimate, Approximated):
        raise ValueError(
            f"`product_error` is for entries of the matrix itself, but this is {estimate._source}, "
            "in which many products' errors add up. For a sum, widen the interval by "
            "`product_error` times the sizes of its terms' weights: n times, for a trace."
        )
    errors, structure = jax.tree.flatten(estimate.stderr)
    counts = [_for_entries(estimate._count, error) for error in errors]
    weights = counts if estimate._weight is None else jax.tree.leaves(estimate._weight)
    shifts = [
        scaled(jnp.sqrt(count / weight), product_error)
        for count, weight in zip(counts, weights, strict=True)
    ]
    errors = [
        error + jnp.where(count > 1, shift / jnp.sqrt(count - 1), 0)
        for error, shift, count in zip(errors, shifts, counts, strict=True)
    ]
    noisier = dataclasses.replace(estimate, stderr=jax.tree.unflatten(structure, errors))
    widths = noisier._half_widths(delta, simultaneous)
    return [width + shift for width, shift in zip(widths, shifts, strict=True)]


def unproven(estimate: Estimate) -> Estimate:
    """`estimate`, for when an assumption of its theorem is in doubt."""
    return dataclasses.replace(estimate, _law="approximate") if estimate.proven else estimate


def from_moments(
    found: Moments,
    space: Space,
    *,
    law: Law,
    source: str,
    roundoff: tuple[float, ...],
    num_probes: Index | None = None,
) -> Estimate:
    """An `Estimate` shaped like `space`."""
    return Estimate(
        value=space.result(found.mean),
        stderr=space.result(_stderr(found, law)),
        num_probes=jnp.asarray(found.count if num_probes is None else num_probes, jnp.int32),
        converged=None,
        _count=found.count,
        _weight=None if found.weight is None else space.result(found.weight),
        _looks=jnp.float32(1),
        _law=law,
        _source=source,
        _roundoff=roundoff,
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


def _pool(estimates: tuple[Estimate, ...], axis_name: AxisName) -> Estimate:
    """One estimate from the samples of several that have the same structure."""
    first = estimates[0]
    found = moments.merge([_moments(estimate) for estimate in estimates], axis_name)
    num_probes = sum(estimate.num_probes for estimate in estimates)
    if axis_name is not None:
        num_probes = jax.lax.psum(num_probes, axis_name)
    pack = functools.partial(jax.tree.unflatten, jax.tree.structure(first.value))
    return dataclasses.replace(
        first if all(estimate.proven for estimate in estimates) else unproven(first),
        value=pack(found.mean),
        stderr=pack(_stderr(found, first._law)),
        num_probes=jnp.asarray(num_probes),
        converged=None,
        _count=found.count,
        _weight=None if found.weight is None else pack(found.weight),
        _looks=checkpoints.pooled([estimate._looks for estimate in estimates], axis_name),
    )


def _moments(estimate: Estimate) -> Moments:
    weight = None if estimate._weight is None else jax.tree.leaves(estimate._weight)
    value = jax.tree.leaves(estimate.value)
    return Moments.from_stderr(estimate._count, value, jax.tree.leaves(estimate.stderr), weight)
