"""Rotary position embeddings, as in Llama."""

import jax
import jax.numpy as jnp
import numpy as np


def rotated(x: jax.Array, base: float) -> jax.Array:
    """`x` has the shape (…, tokens, heads, features)."""
    tokens, _, size = x.shape[-3:]
    frequencies = base ** (-np.arange(0, size, 2) / size)
    angles = np.arange(tokens)[:, None, None] * np.tile(frequencies, 2)
    first, second = jnp.split(x, 2, -1)
    return x * np.cos(angles) + jnp.concatenate([-second, first], -1) * np.sin(angles)
