"""An estimate whose interval comes from its errors on exact entries."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.statistics.conformal import EXACT, SLACK, Scores
from jaxdiag._core.statistics.estimate import Estimate, hidden
from jaxdiag._core.statistics.intervals import Evidence
from jaxdiag._core.statistics.measured import Measured
from jaxdiag._core.vectors.trees import Scalar, Vector, is_concrete
from jaxdiag._serialization import stored_dataclass


@stored_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibrated(Estimate):
    """What `calibrate` returns. Pickles name this module, and checkpoints these fields."""

    _scores: jax.Array = hidden()  # The exact entries' errors over their scales, in order.
    _typical: Vector = hidden()  # For each leaf.
    _median_error: jax.Array = hidden()
    _norm_error: jax.Array = hidden()  # See `measured`.

    @classmethod
    def of(
        cls, estimate: Estimate, scores: Scores, median: jax.Array, second: jax.Array
    ) -> "Calibrated":
        fields = estimate._shared_fields()
        return cls(
            **fields,
            _scores=scores.ranked,
            _typical=scores.typical,
            _median_error=median,
            _norm_error=second,
        )

    @property
    def _is_exact(self) -> bool:
        """A default call may turn out exact. It has this type even so, for checkpoints' sake."""
        return is_concrete(self._scores) and bool(np.all(np.asarray(self._scores) == EXACT))

    @property
    def proven(self) -> bool:
        """Unless it is exact, the interval holds for a share of the entries, and not for each."""
        return self._is_exact and not self._description.has_doubts

    def _check_interval(self, delta: Scalar, simultaneous: bool, inexact: bool) -> None:
        if self._is_exact and not inexact:
            return
        if simultaneous or inexact:
            raise ValueError(
                "A calibrated interval is about a share of the entries, as `matvec` gives them. It "
                "takes neither `simultaneous` nor `product_error`: use an unbiased estimate's own."
            )
        count = self._scores.shape[-1]
        if not checks.is_traced(delta) and delta * (count + 1) < 1 - SLACK:
            checks.warn(
                f"{count} exact entries cannot show a chance as small as {delta:g}, so the "
                f"interval is unbounded. Calibrate with `num_entries={int(1 / delta)}` or more."
            )

    def _evidence(self) -> Evidence:
        known = super()._evidence()
        return known._replace(bias=self._own_bias(), scores=Scores(self._scores, self._typical))

    def _own_bias(self) -> Vector | None:
        """That of an exact result's products. In any other, the scores stand for it."""
        if self._bias is None:
            return None
        is_exact = jnp.asarray(self._scores)[..., 0] == EXACT
        return [
            jnp.where(jnp.expand_dims(is_exact, range(is_exact.ndim, x.ndim)), x, 0)
            for x in self._bias
        ]

    def _uncalibrated(self) -> Estimate:
        plain, bias = self._noise_alone(), self._own_bias()
        return plain if bias is None else plain._with_bias(bias)

    def _measured(self) -> Measured:
        count = 0 if self._is_exact else len(self._scores)
        return Measured.from_stored(count, float(self._median_error), float(self._norm_error))
