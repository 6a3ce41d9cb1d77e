"""Fitting an expansion to a model's runs, in NumPy."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdiag._core.runtime import host
from jaxdiag._sensitivity.expansion import greedy
from jaxdiag._sensitivity.expansion.basis import Basis
from jaxdiag._sensitivity.expansion.terms import Expansion, Factors, Term

MANY_INPUTS = 64  # With more inputs, and with their slopes, only additive terms are fitted.
_MAX_RUNS = 4096
_MAX_POLYNOMIALS = 2**23  # Their values, at all the runs of a fit.
_NEARLY_EXACT = 1e-6  # A fit that misses a smaller share of the variance is trusted in the tails.
_HIGH_SHARE = 0.003  # Otherwise, the share of an input's variance that may lie above degree 2.
# A fit that misses a smaller share of the variance gains too little from more runs for their time.
_POOR = 0.03
_MAX_FAILURES = 0.05  # A fit would extrapolate into a larger hole in the model's domain.


class Data(NamedTuple):
    """The coordinates of some points, the outputs there, and their slopes or None."""

    t: np.ndarray
    y: np.ndarray
    slopes: np.ndarray | None


class Sparse(NamedTuple):
    coefficients: dict[Term, np.ndarray]
    in_levels: np.ndarray  # The inputs that were chosen for `Basis.in_levels`.
    missed: float  # The largest share of an output's variance that the fit is expected to miss.


def max_runs(basis: Basis) -> int:
    return min(_MAX_RUNS, max(_MAX_POLYNOMIALS // basis.norms.size, 256))


def max_joint(num_inputs: int, num_sets: int, has_slopes: bool) -> int:
    """The most terms in several inputs. Each is evaluated for every set at every point."""
    return 0 if has_slopes and num_inputs > MANY_INPUTS else min(256, 2**15 // num_sets)


def fitted(
    basis: Basis,
    data: Data,
    more: Data | None,
    rounding: np.ndarray,
    num_joint: int,
    may_jump: bool,
) -> Expansion:
    """An expansion with room for `num_joint` joint terms. Failed runs are left out.

    The runs in `more` share inputs with those in `data`. They are used only if the fit is poor.
    """
    is_fitted = np.isfinite(data.y).mean(0) >= 1 - _MAX_FAILURES

    def valid(runs: Data) -> Data:
        rows = np.flatnonzero(np.isfinite(runs.y[:, is_fitted]).all(1))[: max_runs(basis)]
        y, slopes = jax.tree.map(lambda x: np.where(is_fitted, x[rows], 0), (runs.y, runs.slopes))
        return Data(runs.t[rows], y, slopes)

    data = valid(data)
    if len(data.y) < 4:
        return Expansion.zero(len(basis.norms), len(is_fitted), num_joint)
    if data.slopes is not None and len(basis.norms) > MANY_INPUTS:
        return _from_slopes(basis, data.t, data.y, data.slopes)
    found = sparse_terms(basis, data, rounding, num_joint, may_jump)
    if more is not None and found.missed > _POOR:
        data = jax.tree.map(lambda *each: np.concatenate(each), data, valid(more))
        found = sparse_terms(basis, data, rounding, num_joint, may_jump)
    return Expansion.of(found.coefficients, found.in_levels, num_joint)


def trimmed(stacked: Expansion) -> Expansion:
    """Some expansions, without the room for joint terms that none of them uses.

    Traced ones keep that room, since their shapes are fixed.
    """
    if host.namespace(stacked) is not np:
        return stacked
    count = stacked.factors.degrees.any((0, 2)).sum()
    factors = Factors(*(x[:, :count] for x in stacked.factors))
    return stacked._replace(joint=stacked.joint[:, :count], factors=factors)


def sparse_terms(
    basis: Basis, data: Data, rounding: np.ndarray, num_joint: int, may_jump: bool
) -> Sparse:
    rounding = np.maximum(rounding, 1e-12)  # The normal equations resolve no more.
    variance = data.y.var(0) + rounding**2

    def search(in_levels: np.ndarray) -> greedy.Fit:
        """Slopes do not see a jump. So a model that may have one is also fitted without them."""
        own, t, slopes = basis.in_levels(in_levels, data.t, data.slopes)
        choices = [slopes, None] if may_jump and slopes is not None else [slopes]
        fits = [greedy.Search.of(own, t, data.y, x, rounding, num_joint).run() for x in choices]
        return min(fits, key=lambda fit: np.sum(fit.error / variance))

    in_levels = np.zeros(len(basis.norms), bool)
    found = search(in_levels)
    is_rough = found.error > np.maximum(_NEARLY_EXACT * variance, (4 * rounding) ** 2)
    if is_rough.any() and basis.is_unbounded.any():
        in_levels = basis.is_unbounded & _defy_low_degrees(basis, data.t, found, is_rough)
        found = search(in_levels) if in_levels.any() else found
    return Sparse(found.coefficients, in_levels, float(np.max(found.error / variance)))


def _defy_low_degrees(
    basis: Basis, t: np.ndarray, found: greedy.Fit, outputs: np.ndarray
) -> np.ndarray:
    """The inputs whose effect on one of the `outputs` is not close to a quadratic. Either the fit
    has higher terms in such an input, or its residual still depends on it."""
    whole, high = np.zeros((2, t.shape[1], outputs.sum()))
    for term, c in found.coefficients.items():
        for i, degree in term:
            whole[i] += c[outputs] ** 2
            high[i] += c[outputs] ** 2 * (degree > 2)
    bounded, levels, _ = basis.in_levels(basis.is_unbounded, t, None)
    residuals, count = found.residuals[:, outputs], basis.norms.shape[1]
    matches = np.tensordot(bounded.values(levels)[..., 1:], residuals, (0, 0))
    explained = np.sum(matches**2, 1) / np.sum(residuals**2, 0)  # By chance, χ² with `count` terms.
    return ((high > _HIGH_SHARE * whole) | (explained > count + 4 * (2 * count) ** 0.5)).any(1)


def _from_slopes(basis: Basis, t: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> Expansion:
    """Each input's terms, from its own slopes alone. So the cost is linear in the inputs."""
    values = basis.values(t)
    norms = np.sqrt(len(t) * basis.own_eigenvalues)[..., None]
    columns = np.moveaxis(basis.slopes(t, values)[..., 1:], 0, -1) / norms
    own = np.where(np.isfinite(slopes).all(0), slopes, 0).swapaxes(0, 1)
    inverse, scores = greedy.whitened(columns @ columns.swapaxes(1, 2), columns @ own)
    seen = np.minimum.accumulate(greedy.seen_shares(inverse), 1)[..., None]
    is_low = ~basis.is_unbounded[:, None] | (np.arange(seen.shape[1]) < 3)
    scores = np.where((seen > greedy.LEAST_SEEN) & is_low[..., None], scores, 0)
    noise = (np.sum(own**2, 1) - np.sum(scores**2, 1))[:, None] / len(t)
    chance = 2 * np.log(4 * np.arange(1, scores.shape[1] + 1))[:, None]
    additive = inverse.swapaxes(1, 2) @ np.where(scores**2 > chance * noise, scores, 0) / norms
    found = Expansion(
        0, additive, np.zeros((0, y.shape[1])), Factors.of([]), np.zeros(len(own), bool)
    )
    return found._replace(mean=np.mean(y - found.main_effects(values).sum(1), 0))
