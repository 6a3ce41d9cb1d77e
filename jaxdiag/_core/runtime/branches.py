"""Branches that Python takes where it can, so that the others are never compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxdiag._checks import is_traced
from jaxdiag._core.runtime.buffers import zeros_of_result
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._programs.tracing.programs import traced

Result = TypeVar("Result")


def when(flag: Any, make: Callable[[], Result], *, differentiable: bool = False) -> Any:
    """`make()` if `flag` is true. If not, None, or zeros of the same type for a traced flag.

    `vmap` runs both sides of a `cond`, but skips a loop that no lane needs. So this is a loop of at
    most one step, unless reverse mode must pass through it.
    """
    if not is_traced(flag):
        return make() if flag else None
    once = traced(lambda: varying_like(make(), flag))
    if differentiable:
        return jax.lax.cond(flag, once, lambda: zeros_of_result(once))
    start = flag, zeros_of_result(once)
    return jax.lax.while_loop(lambda loop: loop[0], lambda loop: (~loop[0], once()), start)[1]


def either(flag: Any, if_true: Any, if_false: Any) -> Any:
    """For two results of `when`."""
    if not is_traced(flag):
        return if_true if flag else if_false
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), if_true, if_false)


@jax.custom_jvp
def derivative_alone(x: jax.Array) -> jax.Array:
    """0, with the derivative of x. Unless that is taken, the compiler drops all that makes x."""
    return jnp.zeros_like(x)


derivative_alone.defjvp(lambda primals, tangents: (derivative_alone(*primals), tangents[0]))
