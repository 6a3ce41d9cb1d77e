"""L-BFGS as an optax transformation. `_direction` has its arithmetic."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import optax

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._curvature.hessian_products import has_products
from jaxdiag._curvature.local.method import LocalCurvature
from jaxdiag._curvature.objective import Objective
from jaxdiag._operators.methods.base import Method
from jaxdiag._operators.methods.choice import MAX_EXACT
from jaxdiag._operators.methods.exact import Exact
from jaxdiag.optim import _curvature as curvature
from jaxdiag.optim._complex import real_parts, typed_as
from jaxdiag.optim._direction import LBFGSState, direction, first_state, refreshed_if_due

_USAGE = "grads, state, params, value=value, grad=grads, value_fn=loss"
_IS_PLAIN = "the steps are those of `optax.lbfgs`, with no scaling by the diagonal."
ZOOM = optax.scale_by_zoom_linesearch(max_linesearch_steps=20, initial_guess_strategy="one")


_LIKE_PARAMS = ("params", "updates", "diff_params_memory", "diff_updates_memory", "diagonal")


def scale_by_lbfgs(
    memory_size: int = 10,
    scale_init_precond: bool = True,
    *,
    key: jax.Array,
    method: Method | None = None,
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
    if checks.is_traced(memory_size):
        raise TypeError(
            "`memory_size` sets the state's shape, so it cannot be traced. With "
            '`optax.inject_hyperparams`, add `static_args=["memory_size"]`.'
        )
    size = checks.count("memory_size", memory_size)
    data = curvature.key_data(key)
    settings = curvature.HessianSettings(num_probes, method or LocalCurvature(), None)

    def init(params: PyTree) -> LBFGSState:
        space = Space.of(params, "params")
        flat = first_state(real_parts(space.point()), size, data)
        fields = {name: space.result(typed_as(space, getattr(flat, name))) for name in _LIKE_PARAMS}
        return flat._replace(**fields)

    def update(
        updates: PyTree,
        state: LBFGSState,
        params: PyTree = None,
        *,
        value_fn: Any = None,
        all_params: PyTree = None,
        **extra: Any,
    ) -> tuple[PyTree, LBFGSState]:
        curvature.require("params", params, _USAGE)
        curvature.require("value_fn", value_fn, _USAGE)
        checks.function("value_fn", value_fn, "It maps the parameters to the scalar loss.")
        space = curvature.moving_space(Space.of(params, "params"), updates)
        point, gradient = (
            real_parts(space.point()),
            real_parts(space.vector(updates, "The gradients")),
        )
        loss = functools.partial(value_fn, **_arguments_of(value_fn, extra))
        objective = _objective(loss, space, all_params) if scale_init_precond else None
        chosen = settings if method is not None else default_settings(point, num_probes)

        def moving(tree: PyTree) -> Any:
            leaves = space.treedef.flatten_up_to(tree)
            return real_parts([leaves[i] for i in space.active])

        def put_back(like: PyTree, vector: Vector) -> PyTree:
            leaves = space.treedef.flatten_up_to(like)
            return dataclasses.replace(space, leaves=leaves).argument(typed_as(space, vector))

        flat = state._replace(**{name: moving(getattr(state, name)) for name in _LIKE_PARAMS})
        found, flat = compiled(_step, chosen, objective, point, gradient, flat, scale_init_precond)
        fields = {
            name: put_back(getattr(state, name), getattr(flat, name)) for name in _LIKE_PARAMS
        }
        return put_back(updates, found), flat._replace(**fields)

    return optax.GradientTransformationExtraArgs(init, update)


def _objective(
    loss: Callable[[PyTree], Any], space: Space, all_params: PyTree | None
) -> Objective | None:
    """None, with a warning, if the loss needs parameters that `optax.masked` has hidden."""
    complete = curvature.completed(space, all_params)
    try:
        with curvature.explained(space, all_params):
            return Objective.of(
                lambda point: loss(complete(typed_as(space, point))),
                Space.of(real_parts(space.point()), "params"),
                "value_fn",
            ).without_effects()
    except curvature.HiddenParameters as error:
        checks.warn(f"{error} Until then, {_IS_PLAIN}")
        return None


def default_settings(point: Vector, num_probes: int = 4) -> curvature.HessianSettings:
    """A small fit's exact diagonal compiles faster than an estimate does."""
    is_small = sum(x.size for x in point) <= MAX_EXACT
    return curvature.HessianSettings(num_probes, Exact() if is_small else LocalCurvature(), None)


def has_curvature(objective: Objective, name: str) -> bool:
    """If it has none, this warns."""
    if not (found := has_products(objective)):
        checks.warn(
            f"`{name}` has no second derivative, as with a host callback or diffrax's default "
            f"adjoint. So {_IS_PLAIN}"
        )
    return found


def _step(
    settings: curvature.HessianSettings,
    objective: Objective | None,
    point: Vector,
    gradient: Vector,
    state: LBFGSState,
    is_scaled: bool,
) -> tuple[Vector, LBFGSState]:
    if objective is None or not has_curvature(objective, "value_fn"):
        return direction(None, point, gradient, state, is_scaled)
    state = refreshed_if_due(settings, objective, gradient, state)
    return direction(objective, point, gradient, state)


def _arguments_of(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """As in optax's line searches, it gets the keywords of `update` that it can take."""
    given = {name: x for name, x in extra.items() if name not in ("value", "grad", "value_fn")}
    if not given:
        return {}
    parameters = inspect.signature(value_fn).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: x for name, x in given.items() if takes_any or name in parameters}


def lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = 10,
    scale_init_precond: bool = True,
    linesearch: optax.GradientTransformation | None = ZOOM,
    *,
    key: jax.Array,
    method: Method | None = None,
    num_probes: int = 4,
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS that scales itself by the Hessian's diagonal, for full-batch fits.

    It takes the place of `optax.lbfgs`: call it as `update(grads, state, params, value=value,
    grad=grads, value_fn=loss)`, with any further keywords that `loss` takes.
    `optax.value_and_grad_from_state` works on its state.

    The diagonal is estimated at the first step, and then after every 8 to 100. Every direction
    leads downhill, whatever the estimate. While the recent steps show that the diagonal does not
    help, it scales as plain L-BFGS does. It also does that, with a warning, for a loss that has no
    second derivative. Under `optax.masked`, add `all_params=params` to `update`.

    Args:
        learning_rate: A factor on the direction, ahead of the line search.
        memory_size: How many pairs to keep. It holds twice as many copies of the parameters, and
            three more; the line search holds one.
        scale_init_precond: If False, the recursion starts from the identity, as in optax, and no
            diagonal is estimated.
        linesearch: One of optax's, by default its zoom as in `optax.lbfgs`, or None.
        key: A PRNG key.
        method: The estimator of the diagonal. By default it is `Exact()` for up to 256 parameters,
            and `LocalCurvature()` for more.
        num_probes: Probes for each estimate.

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
        scale_by_lbfgs(
            memory_size, scale_init_precond, key=key, method=method, num_probes=num_probes
        ),
        optax.scale(-1.0) if learning_rate is None else optax.scale_by_learning_rate(learning_rate),
        optax.identity() if linesearch is None else _with_all_params(linesearch),
    )


def _with_all_params(
    linesearch: optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    """The line search, for the part of the parameters that `optax.masked` shows it."""
    search = optax.with_extra_args_support(linesearch)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, all_params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, Any]:
        if all_params is None:
            return search.update(updates, state, params, **extra)
        space = Space.of(params, "params")
        complete, value_fn = curvature.completed(space, all_params), extra["value_fn"]
        loss = functools.partial(value_fn, **_arguments_of(value_fn, extra))
        # A masked leaf is an empty node, which takes the place of whatever `grad` has there.
        grad = jax.tree.map(
            lambda own, g: own if isinstance(own, optax.MaskedNode) else g,
            params,
            extra["grad"],
            is_leaf=lambda x: isinstance(x, optax.MaskedNode),
        )

        def of_part(part: PyTree) -> jax.Array:
            return loss(complete(space.vector(part, "params")))

        return search.update(
            updates, state, params, value=extra["value"], grad=grad, value_fn=of_part
        )

    return optax.GradientTransformationExtraArgs(search.init, update)
