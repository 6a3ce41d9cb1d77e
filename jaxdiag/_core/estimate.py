"""The result of every estimator, and its confidence intervals."""

import dataclasses
import functools
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp

from jaxdiag._core import checks, moments
from jaxdiag._core.moments import Moments
from jaxdiag._core.quantiles import sign_sum_quantile, student_quantile
from jaxdiag._core.trees import PyTree, Space, Vector, is_complex

Law: TypeAlias = Literal["signs", "normal", "exact", "sparse", "approximate"]
"""What is known of the errors, which decides the interval."""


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
        stderr: Its standard error. Real, and `inf` where unknown, as after one probe.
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
    _looks: jax.Array = hidden()  # The sample sizes at which the run could have stopped.
    _law: Law = static()
    _source: str = static()
    _roundoff: tuple[float, ...] = static()

    @property
    def proven(self) -> bool:
        """Whether `interval` is a theorem for this estimate. If False, it is approximate."""
        return self._law in ("signs", "normal", "exact")

    def interval(self, delta: Any = 0.05, *, simultaneous: bool = False) -> tuple[PyTree, PyTree]:
        """Bounds `(low, high)` that miss the true value with probability at most `delta`.

        They are proven for diagonals from `Rademacher`, `NormalizedGaussian` and `Exact`. All
        others get Student's interval, which is approximate; `proven` tells which. Too few probes
        give infinite bounds. For complex values, `low` and `high` are corners of a rectangle.

        Args:
            delta: The probability of a miss.
            simultaneous: If True, `delta` covers a miss in any entry; if False, each entry's own.

        >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
        >>> est = jd.diagonal(lambda v: A @ v, 2, jax.random.key(0), num_probes=100)
        >>> low, high = est.interval(0.01, simultaneous=True)
        >>> bool(jnp.all((low < jnp.diag(A)) & (jnp.diag(A) < high))), est.proven
        (True, True)
        """
        return around(
            self.value, self._half_widths(checks.probability("delta", delta), simultaneous)
        )

    def _half_widths(self, delta: Any, simultaneous: bool) -> Vector:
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

    def _pool(self, others: tuple["Estimate", ...], axis_name: Any) -> "Estimate":
        return _pool((self, *others), axis_name)


def around(value: PyTree, widths: Vector) -> tuple[PyTree, PyTree]:
    leaves, treedef = jax.tree.flatten(value)

    def shifted(sign: int) -> PyTree:
        return jax.tree.unflatten(
            treedef,
            [
                jax.lax.complex(x.real + sign * h, x.imag + sign * h)
                if is_complex(x)
                else x + sign * h
                for x, h in zip(leaves, widths, strict=True)
            ],
        )

    return shifted(-1), shifted(1)


@jax.jit(static_argnames=("simultaneous", "law", "roundoff"))
def half_widths(
    value: PyTree,
    stderr: PyTree,
    count: jax.Array,
    looks: jax.Array,
    delta: Any,
    *,
    simultaneous: bool,
    law: Law,
    roundoff: tuple[float, ...],
) -> Vector:
    if count.ndim:  # A result of vmap or scan holds one estimate per index.
        one = functools.partial(half_widths, simultaneous=simultaneous, law=law, roundoff=roundoff)
        return jax.vmap(one, (0, 0, 0, 0, None))(value, stderr, count, looks, delta)
    values, errors = jax.tree.leaves(value), jax.tree.leaves(stderr)
    parts = [2 if is_complex(x) else 1 for x in values]
    shares = sum(p * x.size for p, x in zip(parts, values, strict=True))
    delta = delta / float(shares if simultaneous else max(parts))
    dtype = jnp.result_type(float)
    n = count.astype(dtype)
    delta = jnp.asarray(delta, dtype) / looks.astype(dtype)
    if law == "signs":
        # The samples are symmetric about the truth, so |Σe| ≤ q·‖e‖; solve that for the mean.
        q = sign_sum_quantile(delta)
        factor = jnp.where(n > q * q, q * jnp.sqrt((n - 1) / jnp.abs(n - q * q)), jnp.inf)
    else:
        factor = student_quantile(delta, n - 1)

    def width(value: jax.Array, error: jax.Array, eps: float) -> jax.Array:
        steps = jnp.sqrt(n).astype(error.dtype)
        # Products round in the leaf's type, and the running mean takes up to n rounded steps.
        rounding = (2 * eps + jnp.finfo(error.dtype).eps * steps) * (jnp.abs(value) + steps * error)
        sampling = jnp.where(jnp.isinf(factor), jnp.inf, factor.astype(error.dtype) * error)
        return sampling + rounding

    return list(map(width, values, errors, roundoff))


def from_moments(
    found: Moments,
    space: Space | None,
    *,
    law: Law,
    source: str,
    roundoff: tuple[float, ...],
    num_probes: Any = None,
) -> Estimate:
    """An `Estimate` shaped like `space`, or a scalar one for None."""
    pack = (lambda leaves: leaves[0]) if space is None else space.result
    return Estimate(
        value=pack(found.mean),
        stderr=pack(_stderr(found, law)),
        num_probes=jnp.asarray(found.count if num_probes is None else num_probes, jnp.int32),
        converged=None,
        _count=found.count,
        _weight=None if found.weight is None else pack(found.weight),
        _looks=jnp.float32(1),
        _law=law,
        _source=source,
        _roundoff=roundoff,
    )


def _stderr(found: Moments, law: Law) -> Vector:
    if law == "exact":
        return [jnp.where(jnp.isfinite(x), jnp.zeros_like(x.real), jnp.nan) for x in found.mean]
    if law == "sparse":
        # An entry that every probe missed looks just like a zero row.
        return [
            jnp.where((mean == 0) & (error == 0), jnp.inf, error)
            for mean, error in zip(found.mean, found.stderr(), strict=True)
        ]
    return found.stderr()


def _pool(estimates: tuple[Estimate, ...], axis_name: Any) -> Estimate:
    """One estimate from the samples of several that have the same structure."""
    first = estimates[0]
    found = moments.merge_all([_moments(estimate) for estimate in estimates], axis_name)
    num_probes = sum(estimate.num_probes for estimate in estimates)
    # The pooled size is fixed once every run's stopping point is, so the union bound multiplies.
    looks = jnp.prod(jnp.stack([estimate._looks for estimate in estimates]))
    if axis_name is not None:
        num_probes = jax.lax.psum(num_probes, axis_name)
        looks = jnp.exp(jax.lax.psum(jnp.log(looks), axis_name))
    pack = functools.partial(jax.tree.unflatten, jax.tree.structure(first.value))
    return dataclasses.replace(
        first,
        value=pack(found.mean),
        stderr=pack(_stderr(found, first._law)),
        num_probes=jnp.asarray(num_probes),
        converged=None,
        _count=found.count,
        _weight=None if found.weight is None else pack(found.weight),
        _looks=looks,
    )


def _moments(estimate: Estimate) -> Moments:
    value, stderr, weight = map(
        jax.tree.leaves, (estimate.value, estimate.stderr, estimate._weight)
    )
    return Moments.from_stderr(estimate._count, value, stderr, weight or None)
