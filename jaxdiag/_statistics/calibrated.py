"""An estimate whose interval comes from its errors on exact entries."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._serialization import serializable
from jaxdiag._statistics import summary
from jaxdiag._statistics.estimate import Approximated, Estimate, hidden
from jaxdiag._statistics.intervals import around
from jaxdiag._vectors.trees import PyTree, Scalar, Vector


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibrated(Estimate):
    """What `calibrate` returns. Pickles name this module, and checkpoints these fields."""

    _scores: jax.Array = hidden()  # The exact entries' errors over their scales, in order.
    _typical: Vector = hidden()  # For each leaf.
    _median_error: jax.Array = hidden()
    _norm_error: jax.Array = hidden()

    @classmethod
    def of(cls, estimate: Estimate, *measured: PyTree) -> "Calibrated":
        plain = estimate._uncalibrated()
        if isinstance(plain, Approximated):  # Its bound on the bias has no field here.
            plain = dataclasses.replace(plain, _law="biased")
        return cls(*(getattr(plain, f.name) for f in dataclasses.fields(Estimate)), *measured)

    @property
    def proven(self) -> bool:
        """False: the interval holds for a share of the entries, and not for each."""
        return False

    def interval(
        self, delta: Scalar = 0.05, *, simultaneous: bool = False, product_error: Scalar = 0.0
    ) -> tuple[PyTree, PyTree]:
        """Bounds `(low, high)` that miss a share `delta` of the entries: see `calibrate`."""
        if simultaneous or checks.is_traced(product_error) or product_error:
            raise ValueError(
                "A calibrated interval is about a share of the entries, as `matvec` gives them. It "
                "takes neither `simultaneous` nor `product_error`: use an unbiased estimate's own."
            )
        delta = checks.chance_of_a_miss(delta)
        count = self._scores.shape[-1]
        if not checks.is_traced(delta) and delta * (count + 1) < 1 - _SLACK:
            checks.warn(
                f"{count} exact entries cannot show a chance as small as {delta:g}, so the "
                f"interval is unbounded. Calibrate with `num_entries={int(1 / delta)}` or more."
            )
        return around(self.value, self._half_widths(delta, False))

    def _half_widths(self, delta: Scalar, simultaneous: bool) -> Vector:
        if self._count.ndim:  # A result of vmap or scan holds one estimate per index.
            return jax.vmap(lambda each: each._half_widths(delta, simultaneous))(self)
        count = len(self._scores)
        rank = count - jnp.floor(jnp.asarray(delta) * (count + 1) + _SLACK).astype(jnp.int32)
        factor = jnp.where(rank < count, self._scores[jnp.clip(rank, 0, count - 1)], jnp.inf)
        factor = jnp.where(jnp.isnan(self._scores[-1]), jnp.nan, factor)
        scales = scales_of(jax.tree.leaves(self.value), jax.tree.leaves(self.stderr), self._typical)
        return [jnp.where(jnp.isinf(factor), jnp.inf, factor.astype(s.dtype) * s) for s in scales]

    def _uncalibrated(self) -> Estimate:
        return Estimate(*(getattr(self, field.name) for field in dataclasses.fields(Estimate)))

    def _measured(self) -> summary.Measured:
        errors = float(self._median_error), float(self._norm_error)
        return summary.Measured(len(self._scores), *errors)

    def _pool(self, others: tuple[Estimate, ...], axis_name: AxisName) -> Estimate:
        """The scores were those of other values, so they are dropped."""
        plain = tuple(each._uncalibrated() for each in others)
        return self._uncalibrated()._pool(plain, axis_name)


_SLACK = 1e-5  # So that rounding does not put δ·(m + 1) just below a whole number.


def typical_sizes(values: Vector) -> Vector:
    """The geometric mean of each leaf's nonzero sizes. Unlike a median, it needs no sorting, which
    would gather a sharded leaf. A leaf of zeros takes the largest of the others'."""

    def of_leaf(x: jax.Array) -> jax.Array:
        size = jnp.abs(x)
        counts = (size > 0) & (size < jnp.inf)
        total = jnp.sum(jnp.log(jnp.where(counts, size, 1)))
        number = counts.sum(dtype=size.dtype)
        return jnp.where(number > 0, jnp.exp(total / jnp.maximum(number, 1)), 0)

    sizes = [of_leaf(x) for x in values]
    largest = jnp.stack([size.astype(jnp.float32) for size in sizes]).max()
    return [jnp.where(size > 0, size, largest.astype(size.dtype)) for size in sizes]


def scales_of(values: Vector, errors: Vector, typical: Vector) -> Vector:
    """What each entry's error is measured in."""
    leaves = zip(values, errors, typical, strict=True)
    return [jnp.abs(x) + jnp.where(jnp.isinf(error), 0, error) + size for x, error, size in leaves]
