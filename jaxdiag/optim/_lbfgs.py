"""L-BFGS that starts its recursion from γ·D⁻¹, for the size D of the Hessian's diagonal.

Here γ = sᵀy/(yᵀD⁻¹y), from the last pair. The pairs stay valid when D is renewed, and are kept.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxdiag import _checks as checks
from jaxdiag._curvature.local.method import LocalCurvature
from jaxdiag._curvature.objective import Objective
from jaxdiag._methods.base import Method
from jaxdiag._runtime.compiled import compiled
from jaxdiag._runtime.sharding import varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector
from jaxdiag.optim import _curvature as curvature
from jaxdiag.optim import _scaling as scaling
from jaxdiag.optim._history import History, inner

_LEAST_WAIT, _LONGEST_WAIT = 30, 100  # Steps between estimates.
_USAGE = "grads, state, params, value=value, grad=grads, value_fn=loss"
_ZOOM = optax.scale_by_zoom_linesearch(max_linesearch_steps=20, initial_guess_strategy="one")


class LBFGSState(NamedTuple):
    """The first six fields mean what they do in `optax.ScaleByLBFGSState`.

    Attributes:
        oldest: The row of the memories that the next pair replaces.
        diagonal: D, like the parameters. It is positive, and near |Hᵢᵢ| at the last estimate.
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
_LIKE_PARAMS = ("params", "updates", "diff_params_memory", "diff_updates_memory", "diagonal")


def scale_by_lbfgs(
    memory_size: int = 10,
    *,
    key: jax.Array,
    method: Method = LocalCurvature(),
    num_probes: int = 4,
) -> optax.GradientTransformationExtraArgs:
    """Multiplies gradients by L-BFGS's inverse Hessian. See `lbfgs` for the arguments.

    Its `update` needs `params` and `value_fn`.

    >>> def loss(x):
    ...     return jnp.sum(jnp.array([1.0, 1e6]) * x**2)
    >>> scale, x = jd.optim.scale_by_lbfgs(key=jax.random.key(0)), jnp.array([3.0, 4.0])
    >>> step, _ = scale.update(jax.grad(loss)(x), scale.init(x), x, value_fn=loss)
    >>> print(step.round(2))
    [3. 4.]
    """
    size = checks.count("memory_size", memory_size)
    data = curvature.key_data(key)
    settings = curvature.HessianSettings(checks.count("num_probes", num_probes), method, None)

    def init(params: PyTree) -> LBFGSState:
        space = Space.of(params, "params")
        point = [trees.widen(x) for x in space.point()]
        dtype = trees.wide_dtype(*(x.dtype for x in point))

        # No two fields share a buffer, so that the state can be donated.
        def filled(value: float, *rows: int) -> PyTree:
            arrays = [jnp.full_like(x, value) for x in point]
            return space.result([jnp.broadcast_to(x, (*rows, *x.shape)) for x in arrays])

        zero = functools.partial(jnp.zeros, (), jnp.int32)
        memories = filled(0, size), filled(0, size), jnp.zeros(size, dtype), zero()
        scales = filled(1), jnp.zeros((), dtype)
        return LBFGSState(
            zero(), filled(0), filled(0), *memories, *scales, zero(), zero(), jnp.array(data)
        )

    def update(
        updates: PyTree,
        state: LBFGSState,
        params: PyTree = None,
        *,
        value_fn: Any = None,
        **extra: Any,
    ) -> tuple[PyTree, LBFGSState]:
        curvature.require("params", params, _USAGE)
        curvature.require("value_fn", value_fn, _USAGE)
        checks.function("value_fn", value_fn, "It maps the parameters to the scalar loss.")
        space = curvature.moving_space(params, updates)
        gradient = space.vector(updates, "The gradients")
        own = _arguments_of(value_fn, extra)
        loss = functools.partial(value_fn, **own)
        with curvature.explained(space, None):
            objective = Objective.of(
                lambda point: loss(space.argument(point)),
                Space.of(space.point(), "params"),
                "value_fn",
            )

        def moving(tree: PyTree) -> Any:
            leaves = space.treedef.flatten_up_to(tree)
            return [leaves[i] for i in space.active]

        def put_back(like: PyTree, vector: Vector) -> PyTree:
            leaves = space.treedef.flatten_up_to(like)
            return dataclasses.replace(space, leaves=leaves).argument(vector)

        flat = state._replace(**{name: moving(getattr(state, name)) for name in _LIKE_PARAMS})
        direction, flat = compiled(_step, settings, objective, gradient, flat)
        fields = {
            name: put_back(getattr(state, name), getattr(flat, name)) for name in _LIKE_PARAMS
        }
        return put_back(updates, direction), flat._replace(**fields)

    return optax.GradientTransformationExtraArgs(init, update)


def _arguments_of(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """As in optax's line searches, it gets the keywords of `update` that it can take."""
    given = {name: x for name, x in extra.items() if name not in ("value", "grad")}
    if not given:
        return {}
    parameters = inspect.signature(value_fn).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: x for name, x in given.items() if takes_any or name in parameters}


def _step(
    settings: curvature.HessianSettings, objective: Objective, updates: Vector, state: LBFGSState
) -> tuple[Vector, LBFGSState]:
    """Here the state's trees are lists of leaves."""
    point, gradient = (
        [trees.widen(x) for x in each] for each in (objective.space.point(), updates)
    )
    s = [x - last for x, last in zip(point, state.params, strict=True)]
    y = [g - last for g, last in zip(gradient, state.updates, strict=True)]
    # A pair without positive curvature could turn the direction uphill, so it is left out.
    weight = _positive_or(1 / jnp.where(state.count > 0, inner(s, y), jnp.inf), 0)
    history = History(
        state.diff_params_memory, state.diff_updates_memory, state.weights_memory, state.oldest
    ).with_pair(s, y, weight.astype(state.weights_memory.dtype))
    state, first_gamma = _refreshed(settings, objective, gradient, state)
    diagonal = scaling.raised_by_secant(state.diagonal, y, weight)

    def divided(vector: Vector) -> Vector:
        return [x / d for x, d in zip(vector, diagonal, strict=True)]

    gamma = _positive_or(1 / (weight * inner(y, divided(y))), state.gamma).astype(state.gamma.dtype)
    factor = jnp.where(gamma > 0, gamma, first_gamma)
    direction = history.inverse_times(
        gradient, lambda q: [trees.scaled(x, factor) for x in divided(q)]
    )
    state = state._replace(
        count=optax.safe_increment(state.count),
        params=point,
        updates=gradient,
        diff_params_memory=history.s,
        diff_updates_memory=history.y,
        weights_memory=history.weights,
        oldest=history.oldest,
        diagonal=diagonal,
        gamma=gamma,
    )
    return [x.astype(g.dtype) for x, g in zip(direction, updates, strict=True)], state


class _Refresh(NamedTuple):
    diagonal: Vector
    first_gamma: jax.Array  # For a step that has no pair to go by.
    refreshes: jax.Array
    next_refresh: jax.Array


def _refreshed(
    settings: curvature.HessianSettings, objective: Objective, gradient: Vector, state: LBFGSState
) -> tuple[LBFGSState, jax.Array]:
    """The state with a new D if one is due, and γ for the case that there is no pair."""

    def refresh(old: _Refresh) -> _Refresh:
        estimate = settings.estimate(objective, curvature.step_key(state.key, old.refreshes))
        loss = trees.widen(objective.function(objective.space.point()), state.gamma)
        found = scaling.sizes(estimate, gradient, loss)
        diagonal = scaling.following(old.diagonal, scaling.completed(found), old.refreshes == 0)
        gain = inner(gradient, [g / d for g, d in zip(gradient, diagonal, strict=True)])
        cautious = _positive_or(scaling.MAX_DECREASE * jnp.abs(loss) / gain.astype(loss.dtype), 1)
        wait = jnp.clip(state.count, _LEAST_WAIT, _LONGEST_WAIT)
        first_gamma = jnp.minimum(cautious, 1).astype(state.gamma.dtype)
        new = _Refresh(diagonal, first_gamma, old.refreshes + 1, state.count + wait)
        return jax.lax.stop_gradient(new)

    times = state.refreshes, state.next_refresh
    start = jax.lax.stop_gradient(_Refresh(state.diagonal, jnp.ones_like(state.gamma), *times))
    # It runs once or not at all. Unlike a `cond`, it is still skipped under `vmap`.
    new = jax.lax.while_loop(
        lambda each: state.count >= each.next_refresh, refresh, varying_like(start, gradient)
    )
    fields = {name: x for name, x in new._asdict().items() if name in state._fields}
    return state._replace(**fields), new.first_gamma


def _positive_or(x: jax.Array, other: jax.Array | float) -> jax.Array:
    return jnp.where((x > 0) & (x < jnp.inf), x, jnp.asarray(other).astype(x.dtype))


def lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = 10,
    *,
    key: jax.Array,
    method: Method = LocalCurvature(),
    num_probes: int = 4,
    linesearch: optax.GradientTransformation | None = _ZOOM,
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS that scales itself by the Hessian's diagonal, for full-batch fits.

    It takes the place of `optax.lbfgs`: call it as `update(grads, state, params, value=value,
    grad=grads, value_fn=loss)`, with any further keywords that `loss` takes.
    `optax.value_and_grad_from_state` works on its state.

    The diagonal is estimated at the first step, and then after every 30 to 100.
    Every direction leads downhill, whatever the estimate. Where that is 0 or not finite, the steps
    are those of plain L-BFGS.

    Args:
        learning_rate: A factor on the direction, ahead of the line search.
        memory_size: How many pairs to keep. It holds twice as many copies of the parameters, and
            three more; the line search holds one.
        key: A PRNG key.
        method: The estimator of the diagonal. With `Exact()`, the units of the parameters do not
            matter at all.
        num_probes: Probes for each estimate.
        linesearch: One of optax's, by default its zoom as in `optax.lbfgs`, or None.

    >>> import optax
    >>> def loss(x):
    ...     return jnp.sum(jnp.cosh(jnp.array([1e-3, 1e3]) * x - 1))
    >>> optimizer, x = jd.optim.lbfgs(key=jax.random.key(0)), jnp.zeros(2)
    >>> @jax.jit
    ... def step(x, state):
    ...     value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
    ...     updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
    ...     return optax.apply_updates(x, updates), state
    >>> state = optimizer.init(x)
    >>> for _ in range(5):
    ...     x, state = step(x, state)
    >>> print(f"{x[0]:.0f} {x[1]:.3f}")
    1000 0.001
    """
    return optax.chain(
        scale_by_lbfgs(memory_size, key=key, method=method, num_probes=num_probes),
        optax.scale(-1.0) if learning_rate is None else optax.scale_by_learning_rate(learning_rate),
        optax.identity() if linesearch is None else linesearch,
    )
