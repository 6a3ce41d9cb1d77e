"""Fitting a diagonal plus a low-rank matrix to sign probes and their images."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._methods.low_rank import nystrom
from jaxdiag._methods.low_rank.nystrom import Nystrom
from jaxdiag._methods.low_rank.stack import Stack
from jaxdiag._runtime.sharding import varying_like

_MAX_ROUNDS = 40
_WORTHWHILE = 0.8  # A fit must cut the variance to this share, which chance alone seldom does.
_LEAST_SHARE = 0.5  # Steps are lengthened by no more than one over this.
# These two are margins, set so that intervals cover on the benchmark matrices.
_FEEDBACK = 2  # `overfit` sees one round, but the rounds feed on each other.
_ROUNDING = 4


class Fit(NamedTuple):
    """A ≈ D + M, where M is fitted to A − D. Either may be 0."""

    diagonal: Stack
    low_rank: Nystrom


class _Search(NamedTuple):
    rounds_left: jax.Array
    trial: Stack  # The diagonal to try next.
    last: jax.Array  # The last round's variance.
    least: jax.Array  # The variance of `best`.
    best: Fit


def best_fit(signs: Stack, y: Stack) -> Fit:
    """Fits M to A − D and D to the rest, in turn, for as long as that pays."""

    def improve(search: _Search) -> _Search:
        rest = y - search.trial * signs
        low_rank = nystrom.fit(signs, rest)
        fitted, probed = low_rank.split(signs, rest)
        found = (fitted + probed).variance()
        better = found < _WORTHWHILE * search.least
        best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), Fit(search.trial, low_rank), search.best
        )
        # Longer steps converge in fewer rounds, but in the first they would only add noise.
        first = search.rounds_left == _MAX_ROUNDS
        lengths = low_rank.unexplained(signs).each(lambda x: jnp.where(first, 1, _lengthening(x)))
        step = probed.mean() * lengths
        return _Search(
            jnp.where(found < _WORTHWHILE * search.last, search.rounds_left - 1, 0),
            search.trial + step,
            found,
            jnp.where(better, found, search.least),
            best,
        )

    none = y.each(lambda x: jnp.zeros_like(x[:1]))
    plain = (signs * y).variance()
    rounds = jnp.int32(_MAX_ROUNDS if len(y) > 1 else 0)
    start = _Search(rounds, none, jnp.full_like(plain, jnp.inf), plain, Fit(none, Nystrom.zero(y)))
    return jax.lax.while_loop(lambda s: s.rounds_left > 0, improve, varying_like(start, y)).best


def _lengthening(share: jax.Array) -> jax.Array:
    return (1 / jnp.maximum(share.real, _LEAST_SHARE)).astype(share.dtype)


def overfit(fit: Fit, signs: Stack, y: Stack) -> list[Stack]:
    """Two errors that come from D having seen every probe; 0 if there is no D.

    Probe i moves D by its own ωᵢ∘(A − D − Mᵢ)ωᵢ/m, and that changes its own estimate. Those changes
    do not average out, and the spread of the estimates cannot show them. Here D is moved by all the
    probes' parts at once, half of them negated. The changes, with the same half negated, then
    average to the wanted sum, plus terms as large as those by which the probes sway each other.

    D is also moved by the step that another round would take. The plain average of the changes then
    shows how far the rounds are from having converged.
    """

    alternating = 1 - 2 * (jnp.arange(len(y)) % 2).astype(fit.low_rank.shift.dtype)

    def averages(diagonal: Stack, _: None) -> tuple[Stack, list[Stack]]:
        rest = y - diagonal * signs
        fitted, probed = nystrom.fit(signs, rest, fit.low_rank.shift).split(signs, rest)
        estimates = diagonal + fitted + probed
        moved = diagonal + probed.scaled(1 + alternating).mean()
        return moved, [estimates.scaled(_FEEDBACK * alternating).mean(), estimates.mean()]

    # As a loop, the two fits share their memory.
    _, found = jax.lax.scan(averages, fit.diagonal, length=2)
    errors = [both.each(lambda x: x[1] - x[0]) for both in found]
    is_fitted = jnp.any(jnp.stack([jnp.any(x != 0) for x in fit.diagonal.leaves]))
    return [error.each(lambda x: jnp.where(is_fitted, x, 0)) for error in errors]


def rounding(fit: Fit, signs: Stack, y: Stack) -> Stack:
    """The error that the eigendecomposition's rounding leaves in every estimate alike."""
    sizes = fit.low_rank.magnitudes(y - fit.diagonal * signs)
    info = jnp.finfo(y.dtype)
    relative = _ROUNDING * float(info.eps) * len(y) ** 0.5
    underflow = float(info.tiny) / float(info.eps) ** 2  # Of squares that a large gain multiplies.
    return sizes.each(lambda x: relative * x + underflow)
