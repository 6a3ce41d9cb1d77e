"""Dense linear algebra that is safe under `vmap`."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxdiag._runtime.sharding import on_cpu

Factors = TypeVar("Factors")

dot = functools.partial(jnp.matmul, precision="highest")


def factorized(factorize: Callable[[jax.Array], Factors], matrix: jax.Array) -> Factors:
    """`factorize(matrix)`, held fixed under autodiff.

    On the CPU a batch is factorized in a loop. jaxlib's batched LAPACK calls wait on the thread
    pool that they run in, so two of them at once can deadlock a machine with two cores.
    """
    fixed = jax.lax.stop_gradient(matrix)
    if not on_cpu():
        return factorize(fixed)
    return jax.custom_batching.sequential_vmap(lambda one: factorize(one))(fixed)
