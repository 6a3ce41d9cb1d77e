"""Control over which devices hold a value."""

import math
from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdiag._checks import is_traced
from jaxdiag._programs.tracing.compat import varying_mesh_axes

Tree = TypeVar("Tree")

AxisName: TypeAlias = Hashable
"""A mesh axis of `shard_map`, a tuple of them, or None."""


def num_devices(axis_name: AxisName) -> int:
    """The size of a mesh axis; 1 for None."""
    try:
        return 1 if axis_name is None else jax.lax.axis_size(axis_name)
    except NameError:
        raise ValueError(
            f"`axis_name` is {axis_name!r}, but no such axis is bound. Make the call inside "
            "`jax.shard_map` over that mesh axis, or leave `axis_name` out."
        ) from None


def device_index(axis_name: AxisName) -> int | jax.Array:
    """This device's place along a mesh axis; 0 for None."""
    num_devices(axis_name)  # It explains an axis that is not bound.
    return 0 if axis_name is None else jax.lax.axis_index(axis_name)


def varying_axes(tree: object) -> frozenset[AxisName]:
    """The axes of a `shard_map` over which some leaf differs."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if is_traced(leaf)]
    return frozenset().union(*(varying_mesh_axes(aval) for aval in types))


def varying_like(tree: Tree, others: object) -> Tree:
    """Inside `shard_map`, `tree` marked as differing over every mesh axis that `others` do."""
    axes = varying_axes(others)
    return jax.tree.map(lambda x: varying_over(x, axes), tree)


def varying_over(x: jax.Array, axes: frozenset[AxisName]) -> jax.Array:
    missing = tuple(axes - varying_axes(x))
    return jax.lax.pcast(x, missing, to="varying") if missing else x


def on_cpu() -> bool:
    """Whether the work that is being traced will run on a CPU, as `jax.default_device` says."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def by_platform(cpu: Callable[[], Tree], default: Callable[[], Tree]) -> Tree:
    """For a `default` that a CPU must not run, even if it was traced for another device."""
    return cpu() if on_cpu() else jax.lax.platform_dependent(cpu=cpu, default=default)


def num_shards(count: int) -> int:
    """The most equal parts that devices may have split an axis of this length into."""
    return math.gcd(count, jax.device_count()) if may_be_sharded() else 1


def may_be_sharded() -> bool:
    """Whether the compiler may split the arrays that are being traced among devices."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() > 1 and (mesh.empty or not mesh.are_all_axes_manual)


def anchored(x: jax.Array, leaf: jax.Array | jax.ShapeDtypeStruct) -> jax.Array:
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
    return jnp.where(never, jnp.real(jax.lax.stop_gradient(leaf)).astype(x.dtype), x)  # type: ignore[arg-type]


def numbered(shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """`arange(size).reshape(shape)`, which each device can make its own part of."""
    total = jnp.zeros(shape, dtype)
    for axis, length in enumerate(shape):
        total = total * np.dtype(dtype).type(length) + jax.lax.broadcasted_iota(dtype, shape, axis)
    return total


def with_automatic_axes(
    function: Callable[[Tree], jax.Array], like: jax.Array, leading: int
) -> Callable[[Tree], jax.Array]:
    """`function`, with its inner shardings left to the compiler.

    Its result is sharded as `like` is, after `leading` further axes.
    """

    def call(argument: Tree) -> jax.Array:
        meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves((like, argument))]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(argument)
        spec = jax.P(*[None] * leading, *jax.typeof(like).sharding.spec)
        result = jax.NamedSharding(mesh, spec)
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=result)(
            argument
        )

    return call


def from_first_device(tree: Tree, axis_name: AxisName) -> Tree:
    """A result that every device has found for itself, typed as one that they share."""
    if axis_name is None:
        return tree

    def shared(x: jax.Array) -> jax.Array:
        if varying_axes(x).isdisjoint(jax.tree.leaves(axis_name)):
            return x
        own = jnp.where(device_index(axis_name) == 0, x, jnp.zeros_like(x))
        return jax.lax.psum(own, axis_name).astype(x.dtype)

    return jax.tree.map(shared, tree)


def on_mesh(x: jax.Array) -> jax.Array:
    """Under an explicit mesh, an array from the host is on one device until it is put there."""
    is_off = jax.sharding.get_abstract_mesh().explicit_axes and jax.typeof(x).sharding.mesh.empty
    return jax.sharding.reshard(x, jax.P()) if is_off else x


def unsplit(x: jax.Array) -> jax.Array:
    """The array, whole on every device of its explicit mesh axes."""
    sharding = jax.typeof(x).sharding
    return jax.sharding.reshard(x, sharding.update(spec=jax.P())) if any(sharding.spec) else x
