"""Making arrays of a traced value's type, and making the compiler write a value to memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray

from jaxdiag._core.runtime.sharding import on_cpu, varying_over
from jaxdiag._programs.tracing.compat import varying_mesh_axes
from jaxdiag._programs.tracing.programs import Traced, traced

Result = TypeVar("Result")


def zeros_of(aval: ShapedArray) -> jax.Array:
    """Zeros of a traced value's type, sharding and varying mesh axes included."""
    sharding = aval.sharding if any(aval.sharding.spec) else None
    plain = jax.lax.full(aval.shape, 0, aval.dtype, sharding=sharding)
    return varying_over(plain, varying_mesh_axes(aval))


def zeros_like_result(make: Callable[[], Result]) -> Result:
    """Zeros of the type that `make` returns."""
    return zeros_of_result(traced(make))


def zeros_of_result(function: Traced[Result]) -> Result:
    return function.result([zeros_of(aval) for aval in function.program.out_avals])


def materialize(make: Callable[[], Result]) -> Result:
    """`make()`, computed once and written to memory.

    XLA's CPU backend otherwise recomputes it inside each consumer: a stencil would unpack its
    signs at every shifted read. It drops optimization barriers, but cannot fuse through a branch.
    """
    return in_own_kernel(make) if on_cpu() else make()


def in_own_kernel(make: Callable[[], Result]) -> Result:
    once = traced(make)
    always = jax.lax.optimization_barrier(jnp.bool_(True))
    return jax.lax.cond(always, once, lambda: zeros_of_result(once))
