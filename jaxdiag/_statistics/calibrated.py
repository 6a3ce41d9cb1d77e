"""An estimate whose interval comes from its errors on exact entries."""

import dataclasses

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._serialization import serializable
from jaxdiag._statistics.conformal import EXACT, SLACK, Scores
from jaxdiag._statistics.estimate import Estimate, hidden
from jaxdiag._statistics.intervals import Evidence
from jaxdiag._statistics.measured import Measured
from jaxdiag._vectors.trees import PyTree, Scalar, Vector, is_concrete


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibrated(Estimate):
    """What `calibrate` returns. Pickles name this module, and checkpoints these fields."""

    _scores: jax.Array = hidden()  # The exact entries' errors over their scales, in order.
    _typical: Vector = hidden()  # For each leaf.
    _median_error: jax.Array = hidden()
    _norm_error: jax.Array = hidden()  # See `measured`.

    @classmethod
    def of(cls, estimate: Estimate, *measured: PyTree) -> "Calibrated":
        plain = estimate._uncalibrated()
        if plain._evidence().distance is not None:  # That bound on the bias has no field here.
            plain = plain._described(dataclasses.replace(plain._description, law="biased"))
        return cls(*plain._shared_fields(), *measured)

    @property
    def _is_exact(self) -> bool:
        """A default call may turn out exact. It has this type even so, for checkpoints' sake."""
        return is_concrete(self._scores) and bool(np.all(np.asarray(self._scores) == EXACT))

    @property
    def proven(self) -> bool:
        """Unless it is exact, the interval holds for a share of the entries, and not for each."""
        return self._is_exact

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
        return super()._evidence()._replace(scores=Scores(self._scores, self._typical))

    def _uncalibrated(self) -> Estimate:
        return Estimate(*self._shared_fields())

    def _measured(self) -> Measured:
        count = 0 if self._is_exact else len(self._scores)
        return Measured.from_stored(count, float(self._median_error), float(self._norm_error))
