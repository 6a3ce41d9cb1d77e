"""Products with a Chebyshev series in A, from three vectors.

With B = (A − centre)/radius, the vectors tₖ = Tₖ(B)·z follow t₁ = B·z and tₖ₊₁ = 2B·tₖ − tₖ₋₁.
While the interval holds A's eigenvalues, none is longer than z. Otherwise they grow exponentially.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.buffers import zeros_like_result
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.statistics.norms import vector_norm
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Index, Vector, VectorMap, scaled
from jaxdiag._operators.estimators.functions.chebyshev import Interval, Series
from jaxdiag._programs.tracing.programs import traced

_GROWTH = 2  # Rounding at an end of the interval lengthens tₖ by less than this.
# In standard errors: a bound on the bias that needs no measuring, and a bias that adds 0.5%.
_SMALL_BOUND, _SMALL_BIAS = 0.2, 0.1
_MAX_WIDENING = 3  # Standard errors, by which the bound on the bias may widen the interval.


class _State(NamedTuple):
    previous: Vector
    current: Vector  # tₖ
    total: Vector  # The series up to term k.


def _start(apply: VectorMap, coefficients: jax.Array, probe: Vector) -> _State:
    image = zeros_like_result(lambda: apply(probe))
    current = [trees.widen(z, y) for z, y in zip(probe, image, strict=True)]
    total = [_term(coefficients[0], t) for t in current]
    state = _State([jnp.zeros_like(t) for t in current], current, total)
    return varying_like(state, [image, coefficients])


def _term(coefficient: jax.Array, t: jax.Array) -> jax.Array:
    field = jnp.complex64 if trees.is_complex(coefficient) else jnp.float32
    return scaled(t.astype(trees.wide_dtype(t.dtype, field)), coefficient)


def _advance(
    apply: VectorMap, interval: Interval, coefficients: jax.Array, k: Index, state: _State
) -> _State:
    """From term k to the next."""
    radius = interval.radius
    factor = jnp.where(k == 0, 1, 2).astype(radius.dtype) * jnp.where(radius > 0, 1 / radius, 0)
    leaves = zip(apply(state.current), state.current, state.previous, strict=True)
    following = [
        scaled(y.astype(t.dtype) - scaled(t, interval.centre), factor) - previous
        for y, t, previous in leaves
    ]
    total = [x + _term(coefficients[k + 1], t) for x, t in zip(state.total, following, strict=True)]
    return _State(state.current, following, total)


def _finish(state: _State, probe: Vector) -> Vector:
    """The series, or NaN if the probe shows an eigenvalue outside the interval."""
    last, first = (vector_norm(x) for x in jax.lax.stop_gradient((state.current, probe)))
    inside = last <= _GROWTH * first.astype(last.dtype)
    return [scaled(x, jnp.where(inside, 1, jnp.nan)) for x in state.total]


def series_times(
    apply: VectorMap, series: Series, degree: Index, limit: int, probe: Vector
) -> Vector:
    """p(A)·probe. A `degree` that is known only at run time is at most `limit`."""
    if not checks.is_traced(degree):
        return _by_loop(apply, series.interval, series.coefficients, degree, probe)
    # A loop of unknown length has no reverse derivative, so derivatives take a bounded one. The
    # arrays that the product closes over must be arguments for that.
    probe = varying_like(_start(apply, series.coefficients, probe).current, degree)
    product = traced(apply, probe)

    def with_arrays(arrays: list[Any]) -> VectorMap:
        def call(vector: Vector) -> Vector:
            return product.result(jax.core.eval_jaxpr(product.program.jaxpr, arrays, *vector))

        return call

    @jax.custom_jvp
    def run(arrays: list[Any], *others: Any) -> Vector:
        return _by_loop(with_arrays(arrays), *others)

    def bounded(arrays: list[Any], *others: Any) -> Vector:
        return _by_bounded_loop(with_arrays(arrays), limit, *others)

    run.defjvp(lambda primals, tangents: jax.jvp(bounded, primals, tangents))
    return run(list(product.program.consts), series.interval, series.coefficients, degree, probe)


def _by_loop(
    apply: VectorMap, interval: Interval, coefficients: jax.Array, degree: Index, probe: Vector
) -> Vector:
    def step(k: Index, state: _State) -> _State:
        return _advance(apply, interval, coefficients, k, state)

    start = varying_like(_start(apply, coefficients, probe), degree)
    zero = jnp.int32(0) if checks.is_traced(degree) else 0
    return _finish(jax.lax.fori_loop(zero, degree, step, start), probe)


def _by_bounded_loop(
    apply: VectorMap,
    limit: int,
    interval: Interval,
    coefficients: jax.Array,
    degree: jax.Array,
    probe: Vector,
) -> Vector:
    """`_by_loop` in √limit stretches, of which reverse mode holds one at a time."""
    length = math.isqrt(limit) + 1

    def up_to_degree(step: Callable[[jax.Array, _State], _State]) -> Callable[..., Any]:
        @jax.checkpoint
        def body(state: _State, k: jax.Array) -> tuple[_State, None]:
            return jax.lax.cond(k < degree, step, lambda _, state: state, k, state), None

        return body

    def step(k: jax.Array, state: _State) -> _State:
        return _advance(apply, interval, coefficients, k, state)

    steps = jnp.arange(length, dtype=jnp.int32)

    def stretch(first: jax.Array, state: _State) -> _State:
        return jax.lax.scan(up_to_degree(step), state, first + steps)[0]

    start = varying_like(_start(apply, coefficients, probe), degree)
    return _finish(jax.lax.scan(up_to_degree(stretch), start, length * steps)[0], probe)


def degree_below_noise(
    apply: VectorMap, series: Series, probes: tuple[Vector, Vector], num_probes: int
) -> jax.Array:
    """The least degree whose bias is negligible beside the standard error of a typical entry.

    Two sign probes show both. The difference of their samples has twice a sample's variance. The
    product of what the further terms add to each has the squared bias as its mean. That bias is far
    below max|f − p|, since an entry averages f − p over many eigenvalues.
    """
    series = jax.lax.stop_gradient(series)
    size = sum(z.size for z in probes[0])
    Loop = tuple[jax.Array, list[_State]]

    def samples(states: list[_State]) -> list[Vector]:
        pairs = zip(probes, states, strict=True)
        return [[trees.times(*x) for x in zip(z, state.total, strict=True)] for z, state in pairs]

    def noise(states: list[_State]) -> jax.Array:
        gaps = trees.total([jnp.abs(a - b) for a, b in zip(*samples(states), strict=True)])
        return gaps.astype(series.tails.dtype) / (size * math.sqrt(2 * num_probes))

    def step(loop: Loop) -> Loop:
        k, states = loop
        return k + 1, [_advance(apply, series.interval, series.coefficients, k, x) for x in states]

    def bound_is_large(loop: Loop) -> jax.Array:
        k, states = loop
        return (k < series.full_degree) & (series.tails[k] > _SMALL_BOUND * noise(states))

    states = [_start(apply, series.coefficients, probe) for probe in probes]
    start = varying_like((jnp.int32(0), states), states)
    safe_degree, accurate = jax.lax.while_loop(bound_is_large, step, start)
    stderr = noise(accurate)

    def bias_is_large(loop: Loop) -> jax.Array:
        k, states = loop
        a, b = (
            [scaled(x - y, 1 / stderr) for x, y in zip(*pair, strict=True)]
            for pair in zip(samples(accurate), samples(states), strict=True)
        )
        products = [(x * y.conj()).real for x, y in zip(a, b, strict=True)]
        at_most = (trees.total(products) + 2 * vector_norm(products)) / size
        is_small = (at_most <= _SMALL_BIAS**2) & (series.tails[k] <= _MAX_WIDENING * stderr)
        return (k < safe_degree) & ~is_small

    return jax.lax.while_loop(bias_is_large, step, start)[0]
