"""Control over which intermediate values the compiler writes to memory."""

from collections.abc import Callable
from typing import TypeVar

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
