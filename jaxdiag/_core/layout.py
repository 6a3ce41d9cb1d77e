"""Control over where values are held: in memory or not, and on which devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.checks import is_traced
from jaxdiag._core.compiled import traced

Result = TypeVar("Result")


def zeros_of(aval: Any) -> jax.Array:
    """Zeros of a traced value's type, sharding and varying mesh axes included."""
    sharding = aval.sharding if any(aval.sharding.spec) else None
    plain = jax.lax.full(aval.shape, 0, aval.dtype, sharding=sharding)
    return _varying(plain, aval.manual_axis_type.varying)


def zeros(make: Callable[[], Result]) -> Result:
    """Zeros of the type that `make` returns."""
    program, shapes = jax.make_jaxpr(make, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), map(zeros_of, program.out_avals))


def stored(make: Callable[[], Result]) -> Result:
    """`make()`, computed once and written to memory.

    XLA's CPU backend otherwise recomputes it inside each consumer: a stencil would unpack its
    signs at every shifted read. It drops optimization barriers, but cannot fuse through a branch.
    """
    if jax.default_backend() != "cpu":
        return make()
    once, _ = traced(make)
    always = jax.lax.optimization_barrier(jnp.bool_(True))
    return jax.lax.cond(always, once, lambda: zeros(once))


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which some leaf differs."""
    traced_leaves = filter(is_traced, jax.tree.leaves(tree))
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in traced_leaves))


def varying_like(tree: Result, others: Any) -> Result:
    """Inside `shard_map`, `tree` marked as differing over every mesh axis that `others` do."""
    wanted = varying_axes(others)
    return jax.tree.map(lambda x: _varying(x, wanted), tree)


def _varying(x: Any, axes: frozenset[Any]) -> Any:
    missing = tuple(axes - varying_axes(x))
    return jax.lax.pcast(x, missing, to="varying") if missing else x


def may_be_sharded() -> bool:
    """Whether the compiler may split the arrays that are being traced among devices."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() > 1 and (mesh.empty or not mesh.are_all_axes_manual)


def anchored(x: jax.Array, leaf: Any) -> jax.Array:
    """`x`, tied to the sharding that `leaf` has over automatic mesh axes."""
    if not may_be_sharded():
        return x
    if not is_traced(leaf):
        sharding = getattr(leaf, "sharding", None)
        automatic = isinstance(sharding, jax.NamedSharding) and sharding.mesh.are_all_axes_auto
        return jax.lax.with_sharding_constraint(x, sharding) if automatic else x
    mesh = jax.typeof(leaf).sharding.mesh
    if not (mesh.empty or mesh.auto_axes):
        return x
    # A tracer hides its sharding, but the compiler gives both sides of a choice the same one.
    never = jax.lax.optimization_barrier(jnp.bool_(False))
    return jnp.where(never, jax.lax.stop_gradient(leaf).real.astype(x.dtype), x)


def numbered(shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """`arange(size).reshape(shape)`, which each device can make its own part of."""
    total = jnp.zeros(shape, dtype)
    for axis, length in enumerate(shape):
        total = total * np.dtype(dtype).type(length) + jax.lax.broadcasted_iota(dtype, shape, axis)
    return total


def replicated(x: jax.Array) -> jax.Array:
    """`x`, whole on every device of the explicit mesh axes that it is split over."""
    sharding = jax.typeof(x).sharding
    return jax.sharding.reshard(x, sharding.update(spec=jax.P())) if any(sharding.spec) else x
