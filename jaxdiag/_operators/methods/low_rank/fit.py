"""Fitting a diagonal plus a low-rank matrix to sign probes and their images."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.vectors.linalg import dot
from jaxdiag._operators.methods.low_rank import nystrom
from jaxdiag._operators.methods.low_rank.nystrom import Nystrom
from jaxdiag._operators.methods.low_rank.stack import Stack, by_blocks

_MAX_ROUNDS = 40
_WORTHWHILE = 0.8  # A fit must cut the variance to this share, which chance alone seldom does.
# The low-rank fit absorbs part of each entry's step, so the step is divided by the share that is
# left. That share is taken to be at least half its mean, so no step is over twice the mean factor.
_LEAST_SHARE = 0.5
# These two are margins, set so that intervals cover on the benchmark matrices.
_FEEDBACK = 2  # `overfit` sees one round, but the rounds feed on each other.
_ROUNDING = 4


class Fit(NamedTuple):
    """A ≈ D + M, where M is fitted to A − D. Either may be 0."""

    diagonal: Stack
    low_rank: Nystrom

    def estimates(self, signs: Stack, y: Stack) -> Stack:
        """Row i is D + diag(Mᵢ) + ωᵢ∘(A − D − Mᵢ)ωᵢ."""

        def of_block(signs: Stack, y: Stack, diagonal: Stack) -> tuple[None, list[Stack]]:
            fitted, probed = self.low_rank.split(signs, y - diagonal * signs)
            return None, [diagonal + fitted + probed]

        def with_fit() -> Stack:
            return by_blocks(of_block, signs, y, self.diagonal)[1][0]

        return jax.lax.cond(jnp.any(self.low_rank.gains != 0), with_fit, lambda: signs * y)

    def variance_and_step(self, signs: Stack, y: Stack) -> tuple[jax.Array, Stack]:
        """The variance of `estimates`, and the mean of their last term, which D has yet to take."""
        mixes = dot(self.low_rank.mixes(), self.low_rank.basis.T)

        def of_block(signs: Stack, y: Stack, diagonal: Stack) -> tuple[jax.Array, list[Stack]]:
            left_out, probed = self.low_rank.parts(signs, (y - diagonal * signs).mixed(mixes))
            return (probed - left_out).variance(), [probed.mean()]

        variance, (step,) = by_blocks(of_block, signs, y, self.diagonal)
        return variance, step


class _Search(NamedTuple):
    rounds_left: jax.Array
    trial: Stack  # The diagonal to try next.
    last: jax.Array  # The last round's variance.
    least: jax.Array  # The variance of `best`.
    best: Fit


def best_fit(signs: Stack, y: Stack) -> Fit:
    """Fits M to A − D and D to the rest, in turn, for as long as that pays."""

    def improve(search: _Search) -> _Search:
        trial = Fit(search.trial, nystrom.fit(signs, y, search.trial))
        found, step = trial.variance_and_step(signs, y)
        better = found < _WORTHWHILE * search.least
        go_on = found < _WORTHWHILE * search.last

        def lengthened() -> Stack:
            _, (shares,) = by_blocks(lambda s: (None, [trial.low_rank.unexplained(s)]), signs)
            # The probes span m of the n directions, so the usual share is 1 − m/n.
            least = _LEAST_SHARE * max(y.width - len(y), 1) / y.width
            return step * shares.each(lambda x: (1 / jnp.maximum(x.real, least)).astype(x.dtype))

        # Longer steps converge in fewer rounds, but in the first they would only add noise.
        lengthens = go_on & (search.rounds_left < _MAX_ROUNDS)
        return _Search(
            jnp.where(go_on, search.rounds_left - 1, 0),
            search.trial + jax.lax.cond(lengthens, lengthened, lambda: step),
            found,
            jnp.where(better, found, search.least),
            jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, search.best),
        )

    none = y.each(lambda x: jnp.zeros_like(x[:1]))
    plain, _ = by_blocks(lambda s, y: ((s * y).variance(), []), signs, y)
    rounds = jnp.int32(_MAX_ROUNDS if len(y) > 1 else 0)
    start = _Search(rounds, none, jnp.full_like(plain, jnp.inf), plain, Fit(none, Nystrom.zero(y)))
    return jax.lax.while_loop(lambda s: s.rounds_left > 0, improve, varying_like(start, y)).best


def overfit(fit: Fit, signs: Stack, y: Stack) -> list[Stack]:
    """Two errors that come from D having seen every probe; 0 if there is no D.

    Probe i moves D by its own ωᵢ∘(A − D − Mᵢ)ωᵢ/m, and that changes its own estimate. Those changes
    do not average out, and the spread of the estimates cannot show them. Let δᵢ be probe i's part
    of D, and Jᵢ the derivative of its estimate in D. The wanted error is meanᵢ Jᵢδᵢ.

    One refit gives it. With alternating signs sᵢ, move D by Σⱼ sⱼδⱼ. Then

        meanᵢ sᵢ·(the change in estimate i)  =  meanᵢ Jᵢδᵢ  +  meanᵢ Σ_{j≠i} sᵢsⱼ·Jᵢδⱼ

    The second term is noise, of the size of the probes' effects on one another.

    D is also moved by the step that another round would take. The plain average of the changes then
    shows how far the rounds are from having converged.
    """

    alternating = 1 - 2 * (jnp.arange(len(y)) % 2).astype(fit.low_rank.shift.dtype)

    def averages(diagonal: Stack, _: None) -> tuple[Stack, list[Stack]]:
        low_rank = nystrom.fit(signs, y, diagonal, fit.low_rank.shift)

        def of_block(signs: Stack, y: Stack, diagonal: Stack) -> tuple[None, list[Stack]]:
            fitted, probed = low_rank.split(signs, y - diagonal * signs)
            estimates = diagonal + fitted + probed
            moved = diagonal + probed.scaled(1 + alternating).mean()
            return None, [moved, estimates.scaled(_FEEDBACK * alternating).mean(), estimates.mean()]

        _, (moved, *means) = by_blocks(of_block, signs, y, diagonal)
        return moved, means

    # As a loop, the two fits share their memory.
    _, found = jax.lax.scan(averages, fit.diagonal, length=2)
    errors = [both.each(lambda x: x[1] - x[0]) for both in found]
    is_fitted = jnp.any(jnp.stack([jnp.any(x != 0) for x in fit.diagonal.leaves]))
    return [error.each(lambda x: jnp.where(is_fitted, x, 0)) for error in errors]


def rounding(fit: Fit, signs: Stack, y: Stack) -> Stack:
    """The error that the eigendecomposition's rounding leaves in every estimate alike."""
    of_terms, of_h = fit.low_rank.magnitudes(y - fit.diagonal * signs)
    info = jnp.finfo(y.dtype)
    relative = _ROUNDING * float(info.eps) * len(y) ** 0.5
    underflow = float(info.tiny) / float(info.eps) ** 2  # Of squares that a large gain multiplies.
    unit_roundoff = float(info.eps) / 2
    return jax.tree.map(lambda a, b: relative * a + unit_roundoff * b + underflow, of_terms, of_h)
