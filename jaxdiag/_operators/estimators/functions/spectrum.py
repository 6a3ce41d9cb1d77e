"""An interval that holds a Hermitian matrix's eigenvalues, by Lanczos's method.

The eigenvalues of its tridiagonal matrix lie between A's extreme ones, and approach them. That
holds up to rounding with no reorthogonalization (Paige), so three vectors are enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import zeros_like_result
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.statistics.norms import vector_norm
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.linalg import factorized
from jaxdiag._core.vectors.trees import Index, Vector, VectorMap, scaled
from jaxdiag._operators.estimators.functions.chebyshev import Function, Interval, evaluate

_FIRST_STEPS = 12
_MAX_STEPS = 32 * _FIRST_STEPS
_ASYMMETRY = 1e-3  # Products from a solver are Hermitian only to its tolerance.
_STEEP = 0.25


def _rounding(eps: float) -> float:
    """How far outside the spectrum a Ritz value may fall, over ‖A‖. Half types sum in float32."""
    return min(30 * eps, 0.02)


class _Lanczos(NamedTuple):
    previous: Vector
    previous_image: Vector
    current: Vector
    diagonal: jax.Array
    beside: jax.Array  # Entry k couples steps k and k + 1.
    asymmetry: jax.Array  # The largest |uᴴ(Av) − (Au)ᴴv| for successive vectors.

    @classmethod
    def start(cls, apply: VectorMap, probe: Vector, steps: int) -> "_Lanczos":
        image = zeros_like_result(lambda: apply(probe))
        current = [trees.widen(z, y) for z, y in zip(probe, image, strict=True)]
        length = vector_norm(current)
        zeros = [jnp.zeros_like(x) for x in current]
        numbers = jnp.zeros(steps, length.dtype)
        unit = [scaled(x, 1 / length) for x in current]
        return varying_like(cls(zeros, zeros, unit, numbers, numbers, numbers[0]), image)

    def advance(self, apply: VectorMap, start: Index, stop: Index, eps: float) -> "_Lanczos":
        return jax.lax.fori_loop(start, stop, lambda k, state: state._step(apply, k, eps), self)

    def _step(self, apply: VectorMap, k: jax.Array, eps: float) -> "_Lanczos":
        image = [y.astype(x.dtype) for y, x in zip(apply(self.current), self.current, strict=True)]
        last = jnp.where(k > 0, self.beside[k - 1], 0)
        rest = trees.plus(image, -last, self.previous)
        alpha = trees.inner(self.current, rest).real
        rest = trees.plus(rest, -alpha, self.current)
        beta = vector_norm(rest)
        # Once the vectors span an invariant subspace, later ones are 0 and the matrix is complete.
        beta = jnp.where(beta <= _rounding(eps) * (jnp.abs(alpha) + last), 0, beta)
        finished = (k > 0) & (last == 0)
        gap = trees.inner(self.previous, image) - trees.inner(self.previous_image, self.current)
        return _Lanczos(
            self.current,
            image,
            [scaled(x, jnp.where(beta > 0, 1 / beta, 0)) for x in rest],
            self.diagonal.at[k].set(jnp.where(finished, self.diagonal[0], alpha)),
            self.beside.at[k].set(beta),
            jnp.maximum(self.asymmetry, jnp.abs(gap)),
        )

    def extremes(self, steps: Index) -> Interval:
        """The least and greatest Ritz values after `steps`. Padding repeats one between them."""
        k = jnp.arange(len(self.diagonal), dtype=jnp.int32)
        diagonal = jnp.where(k < steps, self.diagonal, self.diagonal[0])
        beside = jnp.where(k < steps - 1, self.beside, 0)[:-1]
        matrix = jnp.diag(diagonal) + jnp.diag(beside, 1) + jnp.diag(beside, -1)
        values = factorized(jnp.linalg.eigvalsh, matrix)
        return Interval(values[0], values[-1])


class Survey(NamedTuple):
    interval: Interval  # To approximate f on.
    seen: Interval  # The spectrum reaches at least this far.
    hermitian: jax.Array
    encloses: jax.Array


def _survey(
    interval: Interval, seen: Interval, state: _Lanczos, eps: float, error: jax.Array
) -> Survey:
    """`error` is that of a product, relative to its size."""
    slack = (_rounding(eps) + error.astype(seen.low.dtype)) * seen.reach
    return Survey(
        interval,
        seen,
        hermitian=~(state.asymmetry > slack + _ASYMMETRY * seen.radius),
        encloses=~((seen.low < interval.low - slack) | (seen.high > interval.high + slack)),
    )


def check(apply: VectorMap, probe: Vector, given: Interval, eps: float, error: jax.Array) -> Survey:
    state = _Lanczos.start(apply, probe, _FIRST_STEPS).advance(apply, 0, _FIRST_STEPS, eps)
    return _survey(given, state.extremes(_FIRST_STEPS), state, eps, error)


class _Search(NamedTuple):
    steps: jax.Array
    state: _Lanczos
    seen: Interval
    widened: Interval
    steep: jax.Array  # At each end: whether f changes much between `seen` and `widened`.


def find(f: Function, apply: VectorMap, probe: Vector, eps: float, error: jax.Array) -> Survey:
    """Doubles the steps until the doubt about each end no longer matters to f."""

    def go_on(search: _Search) -> _Search:
        steps = jnp.maximum(2 * search.steps, _FIRST_STEPS // 2)
        state = search.state.advance(apply, search.steps, steps, eps)
        seen = state.extremes(steps)
        # An end's error falls at least as 1/steps², so its last move is thrice what remains.
        slack = _rounding(eps) * seen.reach
        widened = Interval(
            seen.low - jnp.abs(search.seen.low - seen.low) - slack,
            seen.high + jnp.abs(search.seen.high - seen.high) + slack,
        )
        inner, outer = jax.lax.stop_gradient(evaluate(f, jnp.stack([*seen, *widened]))).reshape(
            2, 2
        )
        steep = ~(jnp.abs(outer - inner) <= _STEEP * jnp.abs(inner).max())
        return _Search(steps, state, seen, widened, steep)

    def unsettled(search: _Search) -> jax.Array:
        doubtful = search.steep.any() & jnp.isfinite(search.seen.low)
        return (search.steps < 2 * _FIRST_STEPS) | (doubtful & (search.steps < _MAX_STEPS))

    state = _Lanczos.start(apply, probe, _MAX_STEPS)
    nothing = Interval(state.asymmetry, state.asymmetry)
    start = varying_like(_Search(jnp.int32(0), state, nothing, nothing, jnp.ones(2, bool)), state)
    found = jax.lax.while_loop(unsettled, go_on, start)
    slack = _rounding(eps) * found.seen.reach
    low = _short_of_zero(found.seen.low, found.widened.low, found.steep[0], slack)
    high = -_short_of_zero(-found.seen.high, -found.widened.high, found.steep[1], slack)
    return _survey(Interval(low, high), found.seen, found.state, eps, error)


def _short_of_zero(
    seen: jax.Array, widened: jax.Array, steep: jax.Array, slack: jax.Array
) -> jax.Array:
    """A lower end that does not cross 0, where roots, logarithms and inverses are singular."""
    end = jnp.where(seen > slack, jnp.maximum(widened, seen / 2), 0)
    return jnp.where(steep & (seen >= -slack), end, widened)
