"""Calling the host from a program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def call_host(function: Callable[..., Any], like: Any, *args: Any, vmap_method: str | None) -> Any:
    """`jax.pure_callback` on NumPy arrays, whose results are cast to the types of `like`.

    A callback may run on a thread that does not see `jax.enable_x64`, where JAX would narrow its
    arguments and results. So they cross as 32-bit words, and the function gets the setting.
    """
    is_wide = jax.config.values["jax_enable_x64"]
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, args))
    dtypes = [x.dtype for x in leaves]
    specs, result = jax.tree.flatten(like)

    def visit(*words: Any) -> list[np.ndarray]:
        given = [_from_words(np.array(x), dtype) for x, dtype in zip(words, dtypes, strict=True)]
        with jax.enable_x64(is_wide):
            found = jax.tree.leaves(function(*jax.tree.unflatten(structure, given)))
        with np.errstate(over="ignore"):
            return [_as_words(np.array(x, s.dtype)) for x, s in zip(found, specs, strict=True)]

    shapes = jax.eval_shape(lambda: [_as_words(jnp.zeros(s.shape, s.dtype)) for s in specs])
    words = jax.pure_callback(visit, shapes, *map(_as_words, leaves), vmap_method=vmap_method)
    pairs = zip(words, specs, strict=True)
    return jax.tree.unflatten(result, [_from_words(x, spec.dtype) for x, spec in pairs])


def _as_words(x: Any) -> Any:
    return x[..., None].view(np.uint32) if x.dtype.itemsize > 4 else x


def _from_words(x: Any, dtype: np.dtype) -> Any:
    return x.view(dtype)[..., 0] if dtype.itemsize > 4 else x
