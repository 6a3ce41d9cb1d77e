"""The result of every estimator, and its confidence intervals."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._statistics import moments
from jaxdiag._statistics.intervals import Law, around, half_widths
from jaxdiag._statistics.moments import Moments
from jaxdiag._tracing.sharding import AxisName
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Index, PyTree, Scalar, Vector


def static() -> Any:
    return dataclasses.field(repr=False, metadata={"static": True})


def hidden() -> Any:
    return dataclasses.field(repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate with its error. It is a pytree, so it passes through `jit`, `vmap` and `scan`.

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
    _looks: jax.Array = hidden()  # The number of checkpoints at which the run could have stopped.
    _law: Law = static()
    _source: str = static()
    _roundoff: tuple[float, ...] = static()

    @property
    def proven(self) -> bool:
        """Whether `interval` is a theorem for this estimate. If False, it is approximate."""
        return self._law in ("signs", "normal", "exact")

    def interval(
        self, delta: Scalar = 0.05, *, simultaneous: bool = False
    ) -> tuple[PyTree, PyTree]:
        """Bounds `(low, high)` that miss the true value with probability at most `delta`.

        They are proven for diagonals from `Rademacher`, `NormalizedGaussian` and `Exact`. All
        others get Student's interval, which is approximate; `proven` tells which. Too few probes
        give infinite bounds, and so does `LocalCurvature`, whose bias is unknown. For
        complex values, `low` and `high` are corners of a rectangle.

        Args:
            delta: The probability of a miss.
            simultaneous: If True, `delta` covers a miss in any entry; if False, each entry's own.

        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> est = jd.diagonal(lambda v: A @ v, 2, jax.random.key(0), num_probes=100)
        >>> low, high = est.interval(0.01, simultaneous=True)
        >>> bool(jnp.all((low < jnp.diag(A)) & (jnp.diag(A) < high))), est.proven
        (True, True)
        """
        delta = checks.probability("delta", delta)
        if self._law == "biased":
            warnings.warn(
                f"{self._source} has a bias that its samples cannot show, so its interval is "
                "unbounded. `stderr` is the sampling error alone; `spot_check` measures the true "
                "error.",
                stacklevel=2,
            )
        return around(self.value, self._half_widths(delta, simultaneous))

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

    @property
    def _cost(self) -> jax.Array:
        return self.num_probes

    def _pool(self, others: tuple["Estimate", ...], axis_name: AxisName) -> "Estimate":
        return _pool((self, *others), axis_name)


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
    # The pooled size is fixed once every run's stopping point is, so the union bound multiplies.
    num_checkpoints = jnp.prod(jnp.stack([estimate._looks for estimate in estimates]))
    if axis_name is not None:
        num_probes = jax.lax.psum(num_probes, axis_name)
        num_checkpoints = jnp.exp(jax.lax.psum(jnp.log(num_checkpoints), axis_name))
    pack = functools.partial(jax.tree.unflatten, jax.tree.structure(first.value))
    return dataclasses.replace(
        first,
        value=pack(found.mean),
        stderr=pack(_stderr(found, first._law)),
        num_probes=jnp.asarray(num_probes),
        converged=None,
        _count=found.count,
        _weight=None if found.weight is None else pack(found.weight),
        _looks=num_checkpoints,
    )


def _moments(estimate: Estimate) -> Moments:
    weight = None if estimate._weight is None else jax.tree.leaves(estimate._weight)
    value = jax.tree.leaves(estimate.value)
    return Moments.from_stderr(estimate._count, value, jax.tree.leaves(estimate.stderr), weight)
