"""Dense linear algebra that is safe under `vmap`."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import by_platform

Factors = TypeVar("Factors")

dot = functools.partial(jnp.matmul, precision="highest")


def factorized(factorize: Callable[[jax.Array], Factors], matrix: jax.Array) -> Factors:
    """`factorize(matrix)`, held fixed under autodiff.

    On the CPU a batch is factorized in a loop. jaxlib's batched LAPACK calls wait on the thread
    pool that they run in, so two of them at once can deadlock a machine with two cores.
    """
    fixed = jax.lax.stop_gradient(matrix)
    in_a_loop = jax.custom_batching.sequential_vmap(lambda one: factorize(one))
    return by_platform(lambda: in_a_loop(fixed), lambda: factorize(fixed))
