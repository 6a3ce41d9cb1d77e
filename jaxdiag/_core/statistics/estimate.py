"""The result of every estimator, and its confidence intervals."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.statistics import intervals, looks, moments, norms, summary
from jaxdiag._core.statistics.best_run import best_of
from jaxdiag._core.statistics.description import DOUBTS, Choice, Description, Law, of_pooled
from jaxdiag._core.statistics.intervals import Evidence
from jaxdiag._core.statistics.measured import Measured
from jaxdiag._core.statistics.moments import Moments
from jaxdiag._core.statistics.table import is_printable
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Index, PyTree, Scalar, Vector, scaled
from jaxdiag._serialization import stored_dataclass


def static() -> Any:
    return dataclasses.field(repr=False, metadata={"static": True})


def hidden() -> Any:
    return dataclasses.field(repr=False)


@stored_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate with its error. It is a pytree, so it passes through `jit`, `vmap` and `scan`.

    It prints as a table with a row for each leaf.

    Attributes:
        value: The estimate, shaped like the operator's vectors, in float32 or wider.
        stderr: Its standard error, which counts the products' error too. Real, and `inf` where
            unknown, as after one probe. It counts the bias of `LocalCurvature` only once that has
            been calibrated.
        num_probes: How many vectors the operator or its adjoint was applied to, apart from the
            few that measure the products' error.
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
    # Since format 2. For each leaf, a bound on the error that is not the sampling's.
    _bias: Vector | None = dataclasses.field(default=None, kw_only=True, repr=False)

    @property
    def proven(self) -> bool:
        """Whether `interval` is a theorem, given the products' error as the call measured it.

        If False, it is approximate. So it is for a `matvec` that may run a solver, since a solver's
        error can be linear, and then no product shows it.
        """
        return self._description.proven and not self._description.has_doubts

    def interval(
        self, delta: Scalar = 0.05, *, simultaneous: bool = False, product_error: Scalar = 0.0
    ) -> tuple[PyTree, PyTree]:
        """Bounds `(low, high)` that miss the true value with probability at most `delta`.

        They count the sampling error and the products' error, and `proven` says whether a theorem
        stands behind them. Too few probes give infinite bounds, and so does `LocalCurvature`, until
        `calibrate` has measured its bias. A calibrated interval misses a share `delta` of the
        entries. For complex values, `low` and `high` are corners of a rectangle.

        Args:
            delta: The probability of a miss.
            simultaneous: If True, `delta` covers a miss in any entry; if False, each entry's own.
                It warns unless the interval is proven.
            product_error: The largest error in any entry of a product A·z, if you know of one
                that the call cannot measure, such as a solver's.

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

    def as_format_1(self) -> "Estimate":
        """This result with only the leaves that releases up to 0.4 stored, to restore into.

        What is restored prints and merges. Its interval does not count the products' error.
        """
        plain = dataclasses.replace(self, _bias=None)
        if "function" not in self._description.tags or type(self) is not Estimate:
            return plain
        like = jax.tree.leaves(self.stderr)[0]
        distance = jnp.full(self._count.shape, jnp.inf, like.dtype)
        return Approximated(**plain._shared_fields(), _distance=distance)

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
        with self._in_own_precision():
            return _bounds(self, delta, simultaneous, product_error)

    def _in_own_precision(self) -> contextlib.AbstractContextManager[Any]:
        """A result in float64 may be read after the `jax.enable_x64` block that made it."""
        is_wide = any(x.dtype == np.float64 for x in jax.tree.leaves(self.stderr))
        return jax.enable_x64(is_wide or jax.config.values["jax_enable_x64"])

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
        value, noise = jax.tree.leaves(self.value), jax.tree.leaves(self.stderr)
        if self._bias is not None:
            noise = _by_joined_leaves(_noise_in, noise, self._bias)
        return Evidence(value, noise, self._count, self._looks, weight, self._bias)

    def _with_bias(self, bias: Vector) -> Self:
        """This result, with that much more error beside the sampling's."""
        known = self._evidence()
        pairs = zip(jax.lax.stop_gradient(bias), known.noise, strict=True)
        bias = [x.astype(like.dtype) for x, like in pairs]
        if self._bias is not None:
            bias = _by_joined_leaves(jnp.add, bias, self._bias)
        stderr = _by_joined_leaves(_with_both, known.noise, bias)
        structure = jax.tree.structure(self.stderr)
        return dataclasses.replace(self, stderr=jax.tree.unflatten(structure, stderr), _bias=bias)

    def _noise_alone(self) -> "Estimate":
        """A plain result, without any error but the sampling's."""
        noise = jax.tree.unflatten(jax.tree.structure(self.stderr), self._evidence().noise)
        return dataclasses.replace(Estimate(**self._shared_fields()), stderr=noise, _bias=None)

    def _voided_unless(self, is_sound: jax.Array) -> Self:
        def voided(tree: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(tree)
            factor = jnp.where(is_sound, 1, jnp.nan)
            found = _by_joined_leaves(lambda x: scaled(x, factor), leaves)
            return jax.tree.unflatten(structure, found)

        return dataclasses.replace(self, value=voided(self.value), stderr=voided(self.stderr))

    def _shared_fields(self) -> dict[str, Any]:
        """The fields that its subclasses have too."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Estimate)}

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
        with self._in_own_precision():
            (low, high), noise = jax.device_get(
                (self._bounds(summary.DELTA, False, None), _noise(self))
            )
        with np.errstate(invalid="ignore"):
            widths = [(b.real - a.real) / 2 for a, b in zip(low, high, strict=True)]
        errors = summary.Errors(jax.tree.leaves(self.stderr), noise, widths)
        return summary.render(self.value, errors, self._description, run)

    def _measured(self) -> Measured | None:
        return None

    def _uncalibrated(self) -> "Estimate":
        return self

    @property
    def _kind(self) -> str:
        """Whether a solver took the products is no reason to keep two runs apart."""
        return self._description.without(*DOUBTS).label

    @property
    def _cost(self) -> jax.Array:
        return self.num_probes

    def _pool(self, others: tuple["Estimate", ...], axis_name: AxisName) -> "Estimate":
        """A calibration is dropped, since its scores were those of other values."""
        return _pool([each._uncalibrated() for each in (self, *others)], axis_name)


@stored_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Approximated(Estimate):
    """A result of `function_diagonal` in format 1, whose entries share one bound on their bias."""

    _distance: jax.Array = hidden()

    def _evidence(self) -> Evidence:
        known = super()._evidence()
        distance = jnp.asarray(self._distance)
        bias = [
            jnp.broadcast_to(jnp.expand_dims(distance, range(distance.ndim, x.ndim)), x.shape)
            for x in known.noise
        ]
        return known._replace(bias=bias)


@jax.jit(static_argnums=2)
def _bounds(
    estimate: Estimate, delta: Scalar, simultaneous: bool, product_error: Scalar | None
) -> tuple[Vector, Vector]:
    evidence, description = estimate._evidence(), estimate._description
    return intervals.bounds(evidence, description, delta, simultaneous, product_error)


@jax.jit
def _noise(estimate: Estimate) -> Vector:
    return estimate._evidence().noise


def _by_joined_leaves(function: Callable[..., jax.Array], *vectors: Vector) -> Vector:
    """An entrywise function, in one kernel for all the small leaves."""
    joined = Joined.of(vectors[0])
    return joined.split(list(map(function, *map(joined.join, vectors))), to_keep=True)


def _with_both(noise: jax.Array, bias: jax.Array) -> jax.Array:
    """The standard error. A bound counts as two of them, as a 95% interval's half does."""
    return jnp.where(jnp.isinf(noise + bias), jnp.inf, norms.hypot(noise, bias / 2))


def _noise_in(stderr: jax.Array, bias: jax.Array) -> jax.Array:
    """The inverse of `_with_both`. Beside an unknown bias, the noise does not matter."""
    is_finite = (stderr > 0) & (stderr < jnp.inf)
    share = jnp.where(is_finite, bias, 0) / 2 / jnp.where(is_finite, stderr, 1)
    return jnp.where(jnp.isinf(bias), 0, stderr) * norms.root((1 - share) * (1 + share))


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
    return estimate._described(description.tagged("solver")) if operator.may_solve else estimate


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
    exact = [estimate for estimate in estimates if estimate._description.law == "exact"]
    parts = [estimate._evidence() for estimate in exact or estimates]
    joined = Joined.of(parts[0].value)

    def moments_of(part: Evidence) -> Moments:
        weight = None if part.weight is None else joined.join(part.weight)
        value, stderr = joined.join(part.value), joined.join(part.noise)
        return Moments.from_stderr(part.count, value, stderr, weight)

    def as_tree(arrays: Vector) -> PyTree:
        leaves = joined.split(arrays, to_keep=True)
        return jax.tree.unflatten(jax.tree.structure(estimates[0].value), leaves)

    found = moments.merge([moments_of(part) for part in parts], axis_name)
    description = of_pooled([estimate._description for estimate in exact or estimates])
    joint = Evidence(
        found.mean,
        _stderr(found, description.law),
        found.count,
        looks.pooled([part.looks for part in parts], axis_name),
    )
    if description.traits.choices:
        runs = [x._replace(value=joined.join(x.value), noise=joined.join(x.noise)) for x in parts]
        joint = best_of(joint, runs, description, axis_name)
    num_probes = sum(estimate.num_probes for estimate in estimates)
    pooled = Estimate(
        value=as_tree(joint.value),
        stderr=as_tree(joint.noise),
        num_probes=jnp.asarray(
            num_probes if axis_name is None else jax.lax.psum(num_probes, axis_name)
        ),
        converged=None,
        _count=joint.count,
        _weight=None if found.weight is None else as_tree(found.weight),
        _looks=joint.looks,
        **stored(description),
    )
    biases = [part.bias for part in parts if part.bias is not None]
    if biases:  # The runs may all share one error of the products.
        bias = _by_joined_leaves(lambda *each: functools.reduce(jnp.maximum, each), *biases)
        pooled = pooled._with_bias(bias if axis_name is None else jax.lax.pmax(bias, axis_name))
    return pooled
