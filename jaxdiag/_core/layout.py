"""Control over where values are held: in memory or not, and on which devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxdiag._core.compiled import traced

Result = TypeVar("Result")


def zeros(make: Callable[[], Result]) -> Result:
    """Zeros of the type that `make` returns, sharding and varying mesh axes included."""
    program, shapes = jax.make_jaxpr(make, return_shape=True)()
    leaves = [jax.lax.full_like(aval, 0) for aval in program.out_avals]  # type: ignore[arg-type]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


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


def varying_like(tree: Result, others: Any) -> Result:
    """Inside `shard_map`, `tree` marked as differing over every mesh axis that `others` do."""

    def axes(x: Any) -> frozenset[Any]:
        return jax.typeof(x).manual_axis_type.varying

    wanted = frozenset().union(*map(axes, jax.tree.leaves(others)))

    def mark(x: Any) -> Any:
        return jax.lax.pcast(x, tuple(wanted - axes(x)), to="varying") if wanted - axes(x) else x

    return jax.tree.map(mark, tree)


def replicated(x: jax.Array) -> jax.Array:
    """`x`, whole on every device of the explicit mesh axes that it is split over."""
    sharding = jax.typeof(x).sharding
    return jax.sharding.reshard(x, sharding.update(spec=jax.P())) if any(sharding.spec) else x
