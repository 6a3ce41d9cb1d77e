"""A byte-level decoder in Flax NNX, with pre-norm attention and gated feed-forward layers."""

import dataclasses
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from examples import digits


class Layer(nnx.Module):
    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.attention_norm = nnx.RMSNorm(width, rngs=rngs)
        self.attention = nnx.MultiHeadAttention(4, width, decode=False, use_bias=False, rngs=rngs)
        self.feed_norm = nnx.RMSNorm(width, rngs=rngs)
        self.gate = nnx.Linear(width, 2 * width, use_bias=False, rngs=rngs)
        self.up = nnx.Linear(width, 2 * width, use_bias=False, rngs=rngs)
        self.down = nnx.Linear(2 * width, width, use_bias=False, rngs=rngs)

    def __call__(self, h: jax.Array) -> jax.Array:
        h += self.attention(self.attention_norm(h), mask=nnx.make_causal_mask(h[..., 0]))
        x = self.feed_norm(h)
        return h + self.down(nnx.silu(self.gate(x)) * self.up(x))


class Decoder(nnx.Module):
    """Its layers' weights are stacked. They run under `scan` and `remat`, or one by one."""

    def __init__(self, depth: int, width: int, length: int, rngs: nnx.Rngs) -> None:
        self.tokens = nnx.Embed(256, width, rngs=rngs)
        self.places = nnx.Embed(length, width, rngs=rngs)
        self.layers = nnx.vmap(lambda key: Layer(width, nnx.Rngs(key)))(
            jax.random.split(rngs(), depth)
        )
        self.norm = nnx.RMSNorm(width, rngs=rngs)
        self.head = nnx.Linear(width, 256, rngs=rngs)
        self.depth = depth

    def __call__(self, tokens: jax.Array, scanned: bool) -> jax.Array:
        h = self.tokens(tokens) + self.places(jnp.arange(tokens.shape[-1]))
        if scanned:
            step = nnx.remat(lambda h, layer: layer(h))
            h = nnx.scan(step, in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)(h, self.layers)
        else:
            graph, stacked = nnx.split(self.layers)
            for n in range(self.depth):
                h = nnx.merge(graph, jax.tree.map(lambda x, n=n: x[n], stacked))(h)
        return self.head(self.norm(h))


@dataclasses.dataclass
class Problem:
    graph: Any
    params: Any
    batch: digits.Batch

    @classmethod
    def of(cls, depth: int, width: int, sequences: int, length: int) -> "Problem":
        text = " ".join(topics["types"].split()).encode()[: sequences * (length + 1)]
        tokens = jnp.asarray(np.frombuffer(text, np.uint8).reshape(sequences, -1), int)
        graph, params = nnx.split(Decoder(depth, width, length, nnx.Rngs(0)))
        return cls(graph, params, (tokens[:, :-1], tokens[:, 1:]))

    def model(self, params: Any, tokens: jax.Array, scanned: bool = True) -> jax.Array:
        return nnx.merge(self.graph, params)(tokens, scanned)

    def loss(self, scanned: bool = True) -> Callable[[Any, digits.Batch], jax.Array]:
        return lambda p, batch: digits.cross_entropy(self.model(p, batch[0], scanned), batch[1])
