"""One step of L-BFGS, which starts its recursion from γ·D⁻¹ for the diagonal's size D.

Here γ = sᵀy/(yᵀD⁻¹y), from the last pair. The pairs stay valid when D is renewed, and are kept.
Only differences of the loss are read, so a constant in it changes nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import PyTree, Vector, inner
from jaxdiag._curvature.objective import Objective
from jaxdiag.optim import _scaling as scaling
from jaxdiag.optim._curvature import HessianSettings, step_key
from jaxdiag.optim._history import History

# Steps between estimates. A fit with few parameters has a cheap one, so it waits one step for each.
_LEAST_WAIT, _USUAL_WAIT, _LONGEST_WAIT = 8, 30, 100
_FIRST_SHARE = 0.25  # A first step must bring this share of the decrease that its slope promises.
_MOST_TRIALS = 50  # Enough to cross the whole range of float64.


class LBFGSState(NamedTuple):
    """The first six fields mean what they do in `optax.ScaleByLBFGSState`.

    Attributes:
        oldest: The row of the memories that the next pair replaces.
        diagonal: D, like the parameters. It is positive, and near |Hᵢᵢ| at the last estimate. A
            complex entry holds that of the real part and that of the imaginary part.
        gamma: γ, or 0 while there is no pair.
        refreshes: How many estimates were made.
        next_refresh: The `count` at which the next is due.
        key: The key's raw data.
    """

    count: jax.Array  # type: ignore[assignment]
    params: PyTree
    updates: PyTree
    diff_params_memory: PyTree
    diff_updates_memory: PyTree
    weights_memory: jax.Array
    oldest: jax.Array
    diagonal: PyTree
    gamma: jax.Array
    refreshes: jax.Array
    next_refresh: jax.Array
    key: jax.Array


LBFGSState.__module__ = "jaxdiag.optim"


def first_state(point: Vector, memory_size: int, key_data: jax.Array) -> LBFGSState:
    """Here and below, the state's trees are lists of real arrays."""
    point = [trees.widen(x) for x in point]
    dtype = trees.wide_dtype(*(x.dtype for x in point))

    # No two fields share a buffer, so that the state can be donated.
    def filled(value: float, *rows: int) -> Vector:
        return [jnp.broadcast_to(jnp.full_like(x, value), (*rows, *x.shape)) for x in point]

    return LBFGSState(
        count=jnp.zeros((), jnp.int32),
        params=filled(0),
        updates=filled(0),
        diff_params_memory=filled(0, memory_size),
        diff_updates_memory=filled(0, memory_size),
        weights_memory=jnp.zeros(memory_size, dtype),
        oldest=jnp.zeros((), jnp.int32),
        diagonal=filled(1),
        gamma=jnp.zeros((), dtype),
        refreshes=jnp.zeros((), jnp.int32),
        next_refresh=jnp.zeros((), jnp.int32),
        key=jnp.array(key_data),
    )


def direction(
    objective: Objective | None,
    params: Vector,
    updates: Vector,
    state: LBFGSState,
    is_scaled: bool = True,
) -> tuple[Vector, LBFGSState]:
    """The inverse Hessian times the gradient. With no `objective` it is that of plain L-BFGS."""
    point, gradient = ([trees.widen(x) for x in each] for each in (params, updates))
    s = [x - last for x, last in zip(point, state.params, strict=True)]
    y = [g - last for g, last in zip(gradient, state.updates, strict=True)]
    # A pair without positive curvature could turn the direction uphill, so it is left out.
    weight = _positive_or(1 / jnp.where(state.count > 0, inner(s, y), jnp.inf), 0)
    history = History(
        state.diff_params_memory, state.diff_updates_memory, state.weights_memory, state.oldest
    ).with_pair(s, y, weight.astype(state.weights_memory.dtype))
    has_pair = history.weights.max() > 0
    if objective is None:
        scales, length = [jnp.ones_like(g) for g in gradient], scaling.plain_length(gradient)
    else:
        scales = scaling.for_this_step(state.diagonal, gradient, history)
        step = _divided(gradient, scales)
        length = _first_length(objective, params, gradient, step, ~has_pair)
    newest_y, newest_weight = history.newest()
    gamma = 1 / (newest_weight * inner(newest_y, _divided(newest_y, scales)))
    gamma = _positive_or(gamma, state.gamma).astype(state.gamma.dtype)
    factor = jnp.where(gamma > 0, gamma, length.astype(gamma.dtype)) if is_scaled else 1.0
    found = history.inverse_times(
        gradient, lambda q: [trees.scaled(x, factor) for x in _divided(q, scales)]
    )
    state = state._replace(
        count=optax.safe_increment(state.count),
        params=point,
        updates=gradient,
        diff_params_memory=history.s,
        diff_updates_memory=history.y,
        weights_memory=history.weights,
        oldest=history.oldest,
        gamma=gamma,
    )
    return [x.astype(g.dtype) for x, g in zip(found, updates, strict=True)], state


def _divided(vector: Vector, scales: Vector) -> Vector:
    return [x / d for x, d in zip(vector, scales, strict=True)]


def refreshed(
    settings: HessianSettings, objective: Objective, gradient: Vector, state: LBFGSState
) -> tuple[LBFGSState, Vector]:
    """The state with a new D, and the `scaling.sizes` that D is made from."""
    estimate = settings.with_errors(objective, step_key(state.key, state.refreshes))
    found = jax.lax.stop_gradient(scaling.sizes(*estimate))
    wait = min(max(objective.space.size, _LEAST_WAIT), _USUAL_WAIT)
    complete = scaling.completed(found, gradient)
    return state._replace(
        diagonal=scaling.following(state.diagonal, complete, state.refreshes == 0),
        refreshes=state.refreshes + 1,
        next_refresh=state.count + jnp.clip(state.count, wait, _LONGEST_WAIT),
    ), found


def refreshed_if_due(
    settings: HessianSettings, objective: Objective, gradient: Vector, state: LBFGSState
) -> LBFGSState:
    names = "diagonal", "refreshes", "next_refresh"

    def fields(state: LBFGSState) -> dict[str, Any]:
        return jax.lax.stop_gradient({name: getattr(state, name) for name in names})

    def refresh(old: dict[str, Any]) -> dict[str, Any]:
        # The point must depend on the loop, or XLA would move the work ahead of it, to every step.
        point = [jnp.where(old["refreshes"] >= 0, x, 0) for x in objective.space.point()]
        return fields(refreshed(settings, objective.at(point), gradient, state._replace(**old))[0])

    # It runs once or not at all. Unlike a `cond`, it is still skipped under `vmap`.
    start = varying_like(fields(state), gradient)
    new = jax.lax.while_loop(lambda old: state.count >= old["next_refresh"], refresh, start)
    return state._replace(**new)


class _Trial(NamedTuple):
    number: jax.Array
    length: jax.Array
    first_loss: jax.Array
    is_done: jax.Array


def _first_length(
    objective: Objective, point: Vector, gradient: Vector, direction: Vector, is_wanted: jax.Array
) -> jax.Array:
    """A length up to 1 over which the loss falls about as its slope says.

    Where the loss is nearly straight, g/D is an endless step. A line search would accept any point
    on it that is a little lower, such as a far plateau, or run out of halvings.
    """
    point, direction, gradient = jax.lax.stop_gradient((point, direction, gradient))
    slope = inner(gradient, direction)

    def tried(last: _Trial) -> _Trial:
        is_start = last.number == 0  # One copy of the loss serves the start too.
        length = jnp.where(is_start, 0, last.length)
        moved = [
            x - trees.scaled(d, length).astype(x.dtype)
            for x, d in zip(point, direction, strict=True)
        ]
        loss = jax.lax.stop_gradient(objective.function(moved)).astype(slope.dtype)
        first = jnp.where(is_start, loss, last.first_loss)
        share = (first - loss + 4 * objective.roundoff * jnp.abs(first)) / (length * slope)
        is_done = ~is_start & ((share >= _FIRST_SHARE) | (last.number >= _MOST_TRIALS))
        # The parabola's least point, within limits that shrink ever faster.
        most = 0.5 ** last.number.astype(slope.dtype)
        factor = jnp.clip(_positive_or(0.5 / (1 - share), 0), most / 5, most)
        shorter = last.length * jnp.where(is_start | is_done, 1, factor)
        return _Trial(last.number + 1, shorter, first, is_done)

    start = _Trial(
        jnp.int32(0), jnp.ones_like(slope), jnp.zeros_like(slope), ~(is_wanted & (slope > 0))
    )
    return jax.lax.while_loop(lambda x: ~x.is_done, tried, varying_like(start, gradient)).length


def _positive_or(x: jax.Array, other: jax.Array | float) -> jax.Array:
    return jnp.where((x > 0) & (x < jnp.inf), x, jnp.asarray(other).astype(x.dtype))
