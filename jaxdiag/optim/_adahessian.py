"""AdaHessian (Yao et al., arXiv:2006.00719)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxdiag import _checks as checks
from jaxdiag._methods.base import Method
from jaxdiag._methods.rademacher import Rademacher
from jaxdiag._tracing.sharding import AxisName
from jaxdiag._vectors import trees
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Scalar, Vector
from jaxdiag.optim import _curvature as curvature
from jaxdiag.optim._axes import AverageAxes, axes_by_leaf


class AdaHessianState(NamedTuple):
    """Steps taken, estimates made, the averages m and v, and the key's raw data."""

    count: jax.Array  # type: ignore[assignment]
    refreshes: jax.Array
    mu: PyTree
    nu: PyTree
    key: jax.Array


AdaHessianState.__module__ = "jaxdiag.optim"


def scale_by_adahessian(
    *,
    key: jax.Array,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-4,
    hessian_power: float = 1.0,
    num_probes: int = 1,
    update_interval: int = 1,
    average_axes: AverageAxes = None,
    method: Method = Rademacher(),
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Rescales gradients to m̂/(v̂^(hessian_power/2) + eps). See `adahessian` for the arguments.

    >>> scale, x = jd.optim.scale_by_adahessian(key=jax.random.key(0)), jnp.array([3.0])
    >>> step, _ = scale.update(2 * x, scale.init(x), x, obj_fn=lambda x: jnp.sum(x**2))
    >>> print(step.round(2))
    [3.]
    """
    data = jax.random.key_data(checks.key(key))
    b1 = checks.decay("b1", b1)
    b2 = checks.decay("b2", b2)
    eps = checks.non_negative("eps", eps)
    power = checks.non_negative("hessian_power", hessian_power)
    interval = curvature.maybe_traced_count("update_interval", update_interval)
    settings = curvature.HessianSettings(num_probes, method, axis_name)

    def init(params: PyTree) -> AdaHessianState:
        def zeros(leaf: Any) -> jax.Array | None:
            if not trees.is_inexact(leaf):
                return None
            return jnp.zeros_like(leaf, trees.wide_dtype(jnp.result_type(leaf)))

        # No two fields share a buffer, so that the state can be donated.
        counts = jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)
        mu, nu = jax.tree.map(zeros, params), jax.tree.map(zeros, params)
        return AdaHessianState(*counts, mu, nu, jnp.array(data))

    def update(
        updates: PyTree,
        state: AdaHessianState,
        params: PyTree = None,
        *,
        obj_fn: Any = None,
        all_params: PyTree = None,
        **_: Any,
    ) -> tuple[PyTree, AdaHessianState]:
        if not jax.tree.leaves(state.mu):  # `optax.masked` may leave nothing to update.
            return updates, state
        objective = settings.objective(obj_fn, params, all_params)
        space = Space.of(params, "params")
        axes = axes_by_leaf(average_axes, space, params)
        grads = space.vector(updates, "The gradients")
        mu, nu = (space.vector(moment, "The optimizer's state") for moment in (state.mu, state.nu))

        def refresh(nu: Vector, done: jax.Array) -> tuple[Vector, jax.Array]:
            diagonal = settings.diagonal(objective, curvature.step_key(state.key, done))
            sizes = [jnp.abs(d).mean(a, keepdims=True) for d, a in zip(diagonal, axes, strict=True)]
            nu = [_blend(b2, v, size**2) for v, size in zip(nu, sizes, strict=True)]
            return nu, optax.safe_increment(done)

        refreshes = jnp.asarray(state.refreshes)
        if isinstance(interval, int) and interval == 1:
            nu, refreshes = refresh(nu, refreshes)
        else:
            due = state.count % interval == 0
            nu, refreshes = jax.lax.cond(due, refresh, lambda *same: same, nu, refreshes)
        mu = [_blend(b1, m, g) for m, g in zip(mu, grads, strict=True)]
        count = optax.safe_increment(state.count)

        def step(m: jax.Array, v: jax.Array, g: jax.Array) -> jax.Array:
            # v is corrected by the number of estimates in it, not the number of steps.
            size = jnp.sqrt(_corrected(b2, v, refreshes))
            if checks.is_traced(power) or power != 1:
                size = size ** jnp.asarray(power, v.dtype)
            return (_corrected(b1, m, count) / (size + jnp.asarray(eps, v.dtype))).astype(g.dtype)

        held = dataclasses.replace(space, leaves=space.treedef.flatten_up_to(updates))
        new_state = AdaHessianState(count, refreshes, space.result(mu), space.result(nu), state.key)
        return held.argument(
            [step(*leaves) for leaves in zip(mu, nu, grads, strict=True)]
        ), new_state

    return optax.GradientTransformationExtraArgs(init, update)


def _blend(decay: Scalar, average: jax.Array, new: jax.Array) -> jax.Array:
    return trees.scaled(average, decay) + trees.scaled(new.astype(average.dtype), 1 - decay)


def _corrected(decay: Scalar, average: jax.Array, count: jax.Array) -> jax.Array:
    rest = jnp.asarray(1 - decay, average.dtype)
    return average * (-1 / jnp.expm1(count.astype(average.dtype) * jnp.log1p(-rest)))


def adahessian(
    learning_rate: optax.ScalarOrSchedule,
    *,
    key: jax.Array,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-4,
    weight_decay: float = 0.0,
    hessian_power: float = 1.0,
    num_probes: int = 1,
    update_interval: int = 1,
    average_axes: AverageAxes = None,
    weight_decay_mask: PyTree = None,
    method: Method = Rademacher(),
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Adam, with the Hessian's diagonal in place of the gradient in its second moment.

        D = mean over average_axes of |z∘Hz|     m ← b1·m + (1 − b1)·g     v ← b2·v + (1 − b2)·D²
        θ ← θ − learning_rate·(m̂/(v̂^(hessian_power/2) + eps) + weight_decay·θ)

    Hats are bias-corrected. Call it as `update(grads, state, params, obj_fn=loss)`, where
    `loss(params)` is this step's scalar loss. Under `optax.masked`, add `all_params=params`.

    Args:
        learning_rate: A number or a schedule. The authors use 0.15.
        key: A PRNG key.
        b1: The decay of m.
        b2: The decay of v, applied once for each estimate.
        eps: Added to the denominator.
        weight_decay: Decoupled weight decay.
        hessian_power: From 0, which is momentum, to 1, which is Newton-like.
        num_probes: Products for each estimate; z∘Hz is averaged before its absolute value is
            taken. With one, √v tracks the norms of H's rows. With more it falls towards |Hᵢᵢ|,
            so steps grow: lower the learning rate.
        update_interval: Estimate on the first of this many steps, and skip the work on the rest.
        average_axes: A function from a leaf to a tuple of axes, such as `flax_spatial_axes` or
            `equinox_spatial_axes`, or a pytree like `params` of such tuples.
        weight_decay_mask: Which leaves decay, as in `optax.add_decayed_weights`.
        method: The estimator of the diagonal.
        axis_name: Inside `jax.shard_map`, the mesh axis of data-parallel replicas. They use the
            same probe, and average before the absolute value. Average `grads` yourself.

    >>> def loss(x):
    ...     return jnp.sum(jnp.array([1.0, 100.0]) * x**2)
    >>> optimizer, x = jd.optim.adahessian(0.5, key=jax.random.key(0)), jnp.ones(2)
    >>> updates, _ = optimizer.update(jax.grad(loss)(x), optimizer.init(x), x, obj_fn=loss)
    >>> print((x + updates).round(2))
    [0.5 0.5]
    """
    return optax.chain(
        scale_by_adahessian(
            key=key,
            b1=b1,
            b2=b2,
            eps=eps,
            hessian_power=hessian_power,
            num_probes=num_probes,
            update_interval=update_interval,
            average_axes=average_axes,
            method=method,
            axis_name=axis_name,
        ),
        _on_floats(optax.add_decayed_weights(weight_decay, weight_decay_mask)),
        _on_floats(optax.scale_by_learning_rate(learning_rate)),
    )


def _on_floats(inner: optax.GradientTransformation) -> optax.GradientTransformation:
    """`inner`, with a zero update for each integer leaf, whose gradient is not a number."""

    def update(
        updates: PyTree, state: optax.OptState, params: PyTree = None
    ) -> tuple[PyTree, optax.OptState]:
        def held(g: Any, p: Any) -> Any:
            return g if g is None or trees.is_inexact(p) else jnp.zeros_like(p)

        def both(function: Callable[[Any, Any], Any], tree: PyTree) -> PyTree:
            return jax.tree.map(function, tree, params, is_leaf=lambda x: x is None)

        updates, state = inner.update(both(held, updates), state, params)
        return both(held, updates), state

    return optax.GradientTransformation(inner.init, update)
