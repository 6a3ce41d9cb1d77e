"""Curvature estimators for `optax.contrib.sophia`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName, num_devices
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._curvature.gauss_newton import gauss_newton_diagonal
from jaxdiag._curvature.losses.output_loss import output_loss
from jaxdiag._curvature.objective import parameter_space
from jaxdiag._operators.methods.base import Method
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag.optim import _curvature as curvature


class ProbeState(NamedTuple):
    """How many estimates were made, and the key's raw data, which any checkpoint can hold."""

    count: jax.Array  # type: ignore[assignment]
    key: jax.Array


ProbeState.__module__ = "jaxdiag.optim"


def hessian_diagonal_fn(
    key: jax.Array,
    *,
    num_probes: int = 1,
    method: Method = Rademacher(),
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """`hessian_diagonal`, for `optax.contrib.sophia(hessian_diagonal_fn=...)`.

    Its `update(grads, state, params, obj_fn=...)` returns an estimate of the diagonal of
    ∇²obj_fn(params), from new probes each time. Under `optax.masked`, add `all_params=params`.

    Args:
        key: A PRNG key.
        num_probes: Products for each estimate.
        method: The estimator. On networks, `LocalCurvature()` and `CurvaturePropagation()` are far
            less noisy.
        axis_name: Inside `jax.shard_map`, the mesh axis of data-parallel replicas. Each then gets
            the estimate for the mean of their losses.

    >>> estimator, x = jd.optim.hessian_diagonal_fn(jax.random.key(0)), jnp.array([1.0, 2.0])
    >>> diagonal, _ = estimator.update(None, estimator.init(x), x, obj_fn=lambda x: jnp.sum(x**3))
    >>> diagonal.tolist()
    [6.0, 12.0]
    """
    settings = curvature.HessianSettings(num_probes, method, axis_name)

    def estimate(
        key: jax.Array, space: Space, *, obj_fn: Any = None, all_params: PyTree = None, **_: Any
    ) -> Vector:
        return settings.diagonal(settings.objective(obj_fn, space, all_params), key)

    return _transformation(key, estimate)


def gauss_newton_diagonal_fn(
    key: jax.Array,
    model: Callable[..., Any],
    loss: Callable[[Any, Any], Any] | str,
    *,
    num_probes: int = 1,
    method: Method = Rademacher(),
    batched: bool = False,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """`gauss_newton_diagonal`, for `optax.contrib.sophia(hessian_diagonal_fn=...)`.

    Its `update(grads, state, params, batch=(xs, ys))` also takes `weights`; `args`, for those that
    change at each step, such as batch statistics or a dropout key; and under `optax.masked`,
    `all_params`. `key` and `axis_name` are as in `hessian_diagonal_fn`, and the rest as in
    `gauss_newton_diagonal`.

    >>> estimator = jd.optim.gauss_newton_diagonal_fn(jax.random.key(0), jnp.dot, "squared_error")
    >>> w, batch = jnp.ones(2), (jnp.array([[1.0, 3.0]]), jnp.zeros(1))
    >>> estimator.update(None, estimator.init(w), w, batch=batch)[0].tolist()
    [1.0, 9.0]
    """
    checks.function("model", model)
    checks.count("num_probes", num_probes)
    output_loss(loss)

    def estimate(
        key: jax.Array,
        space: Space,
        *,
        batch: PyTree = None,
        weights: ArrayLike | None = None,
        args: tuple[Any, ...] = args,
        all_params: PyTree = None,
        **_: Any,
    ) -> Vector:
        curvature.require("batch", batch, "grads, state, params, batch=(xs, ys)")
        complete = curvature.completed(space, all_params)
        if num_devices(axis_name) > 1:  # Each replica's examples get signs of their own.
            key = jax.random.fold_in(key, jax.lax.axis_index(axis_name))
        # A training step keeps the user's precision, also for `Exact()`.
        with curvature.explained(space, all_params), matmul_precision("default"):
            found = gauss_newton_diagonal(
                lambda point, *rest: model(complete(point), *rest),
                loss,
                space.point(),
                batch,
                key,
                num_probes=num_probes,
                weights=weights,
                method=method,
                batched=batched,
                args=args,
                has_aux=has_aux,
            )
        return curvature.over_replicas(found.value, axis_name)

    return _transformation(key, estimate)


def _transformation(
    key: jax.Array, estimate: Callable[..., Vector]
) -> optax.GradientTransformationExtraArgs:
    data = curvature.key_data(key)

    def init(params: PyTree) -> ProbeState:
        return ProbeState(jnp.zeros((), jnp.int32), jnp.array(data))

    def update(
        updates: PyTree, state: ProbeState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ProbeState]:
        curvature.require("params", params, "grads, state, params, ...")
        if not jax.tree.leaves(params):
            return params, state
        space = curvature.moving_space(parameter_space(params), updates)
        diagonal = estimate(curvature.step_key(state.key, state.count), space, **extra)
        # Sophia keeps its average in the parameters' types.
        return space.result(space.cast(diagonal)), state._replace(count=state.count + 1)

    return optax.GradientTransformationExtraArgs(init, update)
