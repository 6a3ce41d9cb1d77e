"""AdaHessian (Yao et al., arXiv:2006.00719)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import PyTree, Scalar, Vector
from jaxdiag._curvature.objective import parameter_space
from jaxdiag._operators.methods.base import Method
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag.optim import _curvature as curvature
from jaxdiag.optim._axes import AverageAxes, axes_by_leaf
from jaxdiag.optim._unseen import with_stand_ins


class AdaHessianState(NamedTuple):
    """Steps taken, estimates made, the averages m and v, and the key's raw data.

    While the last estimate was not finite, `count` is stored as −1 − steps.
    """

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
    mirror_params: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Rescales gradients to m̂/(v̂^(hessian_power/2) + eps). See `adahessian` for the arguments.

    >>> scale, x = jd.optim.scale_by_adahessian(key=jax.random.key(0)), jnp.array([3.0])
    >>> step, _ = scale.update(2 * x, scale.init(x), x, obj_fn=lambda x: jnp.sum(x**2))
    >>> print(step.round(2))
    [3.]
    """
    data = curvature.key_data(key)
    b1 = _decay("b1", b1)
    b2 = _decay("b2", b2)
    eps = checks.non_negative("eps", eps)
    power = checks.non_negative("hessian_power", hessian_power)
    interval = curvature.maybe_traced_count("update_interval", update_interval)
    settings = curvature.HessianSettings(num_probes, method, axis_name)

    def init(params: PyTree) -> AdaHessianState:
        trees.check_leaves(params, "params")

        def zeros(leaf: Any) -> jax.Array | None:
            if not trees.is_inexact(leaf):
                return jnp.zeros_like(leaf) if mirror_params else None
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
        curvature.require("params", params, "grads, state, params, obj_fn=loss")
        space = curvature.moving_space(parameter_space(params), updates)
        objective = settings.objective(obj_fn, space, all_params)
        axes = axes_by_leaf(average_axes, space, params)
        grads = space.vector(updates, "The gradients")
        mu, nu = (space.vector(moment, "The optimizer's state") for moment in (state.mu, state.nu))
        was_finite = state.count >= 0
        steps = jnp.where(was_finite, state.count, ~state.count)

        def refresh() -> Vector:
            diagonal = settings.diagonal(objective, curvature.step_key(state.key, state.refreshes))
            sizes = [jnp.abs(d).mean(a, keepdims=True) for d, a in zip(diagonal, axes, strict=True)]
            return [_blend(b2, v, size**2) for v, size in zip(nu, sizes, strict=True)]

        due = steps % interval == 0
        always = isinstance(interval, int) and interval == 1
        new_nu = refresh() if always else jax.lax.cond(due, refresh, lambda: nu)
        new_mu = [_blend(b1, m, g) for m, g in zip(mu, grads, strict=True)]
        count = optax.safe_increment(steps)
        refreshes = jnp.where(due, optax.safe_increment(state.refreshes), state.refreshes)
        finite = jnp.isfinite(trees.total(new_nu))
        # Only a first failure is rejected. A lasting one would otherwise stop all training.
        rejected = ~finite & was_finite

        momenta = [_corrected(b1, m, count) for m in new_mu]
        # v is corrected by the number of estimates in it, not the number of steps.
        correction = _corrected(b2, jnp.ones(()), refreshes)
        sizes = with_stand_ins(new_nu, correction, momenta, interval > 1)

        def step(m: jax.Array, size: jax.Array, g: jax.Array) -> jax.Array:
            if checks.is_traced(power) or power != 1:
                size = size ** jnp.asarray(power, size.dtype)
            return jnp.where(rejected, 0, m / (size + jnp.asarray(eps, size.dtype))).astype(g.dtype)

        def shaped(like: PyTree, vector: Vector) -> PyTree:
            return dataclasses.replace(space, leaves=space.treedef.flatten_up_to(like)).argument(
                vector
            )

        kept_mu = [jnp.where(rejected, old, new) for old, new in zip(mu, new_mu, strict=True)]
        kept_nu = [
            jnp.where(rejected | ~jnp.isfinite(new), old, new)
            for old, new in zip(nu, new_nu, strict=True)
        ]
        new_state = AdaHessianState(
            jnp.where(finite, count, ~jnp.where(rejected, steps, count)),
            jnp.where(rejected, state.refreshes, refreshes),
            shaped(state.mu, kept_mu),
            shaped(state.nu, kept_nu),
            state.key,
        )
        return shaped(
            updates, [step(*x) for x in zip(momenta, sizes, grads, strict=True)]
        ), new_state

    return optax.GradientTransformationExtraArgs(init, update)


def _decay(name: str, value: Any) -> Any:
    """`optax.inject_hyperparams` casts it to the parameters' type, and 0.999 is 1 in bfloat16."""
    if trees.is_inexact(value) and jnp.finfo(jnp.result_type(value)).bits < 32:
        rounds_to_one = 1 - float(jnp.finfo(value.dtype).epsneg) / 4  # The middle of those that do.
        value = jnp.where(value == 1, rounds_to_one, value.astype(jnp.float32))
    return checks.decay(name, value)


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
    mirror_params: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Adam, with the Hessian's diagonal in place of the gradient in its second moment.

        D = mean over average_axes of |z∘Hz|     m ← b1·m + (1 − b1)·g     v ← b2·v + (1 − b2)·D²
        θ ← θ − learning_rate·(m̂/(v̂^(hessian_power/2) + eps) + weight_decay·θ)

    Hats are bias-corrected. Call it as `update(grads, state, params, obj_fn=loss)`, where
    `loss(params)` is this step's scalar loss. Under `optax.masked`, add `all_params=params`.

    A weight for which v is still 0, such as a table's row that no estimate has looked up, takes
    its leaf's mean curvature.

    A step whose curvature is not finite is rejected: its update is 0, and the averages stay as they
    were. If the next one's is not finite either, that step is taken. Weights of infinite curvature
    then stay where they are, and a NaN reaches the update.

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
            Estimates then miss batches. So a weight whose step would be over twice its leaf's usual
            one is taken to have more curvature, up to the leaf's mean.
        average_axes: A function from a leaf to a tuple of axes, such as `flax_spatial_axes` or
            `equinox_spatial_axes`, or a pytree like `params` of such tuples.
        weight_decay_mask: Which leaves decay, as in `optax.add_decayed_weights`.
        method: The estimator of the diagonal.
        axis_name: Inside `jax.shard_map`, the mesh axis of data-parallel replicas. They use the
            same probe, and average before the absolute value. Average `grads` yourself.
        mirror_params: Gives integer leaves zeros in the state, as Adam does, in place of None.
            `optax.tree_map_params` needs that to pair the state with a tree like `params`.

    >>> def loss(x):
    ...     return jnp.sum(jnp.array([1.0, 100.0]) * x**2)
    >>> optimizer, x = jd.optim.adahessian(0.5, key=jax.random.key(0)), jnp.ones(2)
    >>> updates, _ = optimizer.update(jax.grad(loss)(x), optimizer.init(x), x, obj_fn=loss)
    >>> print((x + updates).round(2))
    [0.5 0.5]
    """
    chained = optax.chain(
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
            mirror_params=mirror_params,
        ),
        _on_floats(optax.add_decayed_weights(weight_decay, weight_decay_mask)),
        _on_floats(optax.scale_by_learning_rate(learning_rate)),
    )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, optax.OptState]:
        """A rejected step also skips the weight decay, and does not advance the schedule."""
        updates, (scaling, *rest) = chained.update(updates, state, params, **extra)
        rejected = (scaling.count < 0) & (state[0].count >= 0)
        updates = jax.tree.map(lambda x: jnp.where(rejected, jnp.zeros_like(x), x), updates)
        rest = jax.tree.map(functools.partial(jnp.where, rejected), list(state[1:]), rest)
        return updates, (scaling, *rest)

    return optax.GradientTransformationExtraArgs(chained.init, update)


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
