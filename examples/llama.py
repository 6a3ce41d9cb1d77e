"""A Llama, written as large JAX models are: a `scan` over checkpointed layers, stacked weights."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

Params = dict[str, jax.Array]
BY_LAYER = ("q", "k", "v", "o", "gate", "up", "down", "norm 1", "norm 2")


def rotated(x: jax.Array, base: float) -> jax.Array:
    """Rotary position embeddings. `x` has the shape (…, tokens, heads, features)."""
    tokens, _, size = x.shape[-3:]
    frequencies = base ** (-np.arange(0, size, 2) / size)
    angles = np.arange(tokens)[:, None, None] * np.tile(frequencies, 2)
    first, second = jnp.split(x, 2, -1)
    return x * np.cos(angles) + jnp.concatenate([-second, first], -1) * np.sin(angles)


def norm(x: jax.Array, scale: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt(jnp.mean(x**2, -1, keepdims=True) + 1e-5) * scale


@dataclasses.dataclass(frozen=True)
class Llama:
    layers: int
    width: int
    hidden: int
    head_size: int
    key_heads: int
    vocabulary: int
    rotary_base: float = 100_000
    tied: bool = True

    def shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        width, keys = self.width, self.key_heads * self.head_size
        shapes = dict.fromkeys("qo", (width, width)) | dict.fromkeys("kv", (width, keys))
        shapes |= dict.fromkeys(["gate", "up"], (width, self.hidden))
        shapes |= {"down": (self.hidden, width), "norm 1": (width,), "norm 2": (width,)}
        shapes = {kind: (self.layers, *shape) for kind, shape in shapes.items()}
        tables = ["table"] if self.tied else ["table", "head"]
        shapes |= dict.fromkeys(tables, (self.vocabulary, width)) | {"last norm": (width,)}
        return {kind: jax.ShapeDtypeStruct(shape, jnp.float32) for kind, shape in shapes.items()}

    def layer(self, h: jax.Array, w: Params) -> tuple[jax.Array, None]:
        x = norm(h, w["norm 1"])
        q, k, v = ((x @ w[kind]).reshape(len(h), -1, self.head_size) for kind in "qkv")
        q, k = rotated(q, self.rotary_base), rotated(k, self.rotary_base)
        attended = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        h = h + attended.reshape(h.shape) @ w["o"]
        x = norm(h, w["norm 2"])
        return h + (jax.nn.silu(x @ w["gate"]) * (x @ w["up"])) @ w["down"], None

    def logits(self, params: Params, tokens: jax.Array) -> jax.Array:
        """For one sequence."""
        stacked = {kind: params[kind] for kind in BY_LAYER}
        h, _ = jax.lax.scan(jax.checkpoint(self.layer), params["table"][tokens], stacked)
        head = params["table" if self.tied else "head"]
        return jnp.einsum("td,vd->tv", norm(h, params["last norm"]), head)


SMOLLM2 = Llama(layers=30, width=576, hidden=1536, head_size=64, key_heads=3, vocabulary=49_152)
