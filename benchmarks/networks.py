"""Small networks on scikit-learn's digits. Each model takes one image or a batch of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from flax import linen as nn

from examples import digits

KEY = jax.random.key(0)


@dataclasses.dataclass
class Network:
    params: Any
    model: Callable[[Any, jax.Array], jax.Array]
    decay: float = 0.0

    def loss(self, params: Any, batch: Any) -> jax.Array:
        loss = digits.cross_entropy(self.model(params, batch[0]), batch[1])
        if not self.decay:
            return loss
        return loss + self.decay * sum(jnp.sum(w**2) for w in jax.tree.leaves(params))


def mlp(activation: Callable[..., Any]) -> Network:
    model = functools.partial(digits.mlp, activation=activation)
    return Network(digits.init_mlp(KEY, (64, 256, 256, 10)), model)


class Convolutional(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        h = x.reshape(-1, 8, 8, 1)
        for channels in (16, 32):
            h = nn.gelu(nn.Conv(channels, (3, 3))(h))
        return nn.Dense(10)(h.reshape(*x.shape[:-1], -1))


class Transformer(nn.Module):
    """Each row of the image is a token."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        positions = self.param("positions", nn.initializers.normal(0.1), (8, 48))
        h = nn.Dense(48)(x.reshape(*x.shape[:-1], 8, 8)) + positions
        for _ in range(2):
            h = h + nn.MultiHeadDotProductAttention(num_heads=4)(nn.LayerNorm()(h))
            h = h + nn.Dense(48)(nn.gelu(nn.Dense(96)(nn.LayerNorm()(h))))
        return nn.Dense(10)(nn.LayerNorm()(h).mean(-2))


class Residual(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        h = nn.Dense(128)(x)
        for _ in range(3):
            h = h + nn.Dense(128)(nn.silu(nn.Dense(128)(nn.LayerNorm()(h))))
        return nn.Dense(10)(h)


class Recurrent(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        states = nn.RNN(nn.GRUCell(64))(x.reshape(-1, 8, 8))
        return nn.Dense(10)(states[:, -1].reshape(*x.shape[:-1], -1))


class Embedded(nn.Module):
    """Each pixel's position and shade pick one row of a table."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        rows = jnp.round(16 * x).astype(int) + 17 * jnp.broadcast_to(jnp.arange(64), x.shape)
        return nn.Dense(10)(jnp.tanh(nn.Embed(64 * 17, 64)(rows).sum(-2)))


def flax(module: nn.Module, decay: float = 0.0) -> Network:
    return Network(jax.jit(module.init)(KEY, jnp.zeros((1, 64))), module.apply, decay)


def equinox() -> Network:
    whole = eqx.nn.MLP(64, 10, 200, 3, activation=jax.nn.softplus, key=KEY)
    params, rest = eqx.partition(whole, eqx.is_array)

    def model(params: Any, x: jax.Array) -> jax.Array:
        return jnp.vectorize(eqx.combine(params, rest), signature="(n)->(k)")(x)

    return Network(params, model)


def rematerialized() -> Network:
    network = mlp(jnp.tanh)
    return Network(network.params, jax.checkpoint(network.model))


NETWORKS: dict[str, Callable[[], Network]] = {
    "MLP, tanh": lambda: mlp(jnp.tanh),
    "MLP, ReLU": lambda: mlp(jax.nn.relu),
    "Convolutional": lambda: flax(Convolutional()),
    "Transformer": lambda: flax(Transformer()),
    "MLP, softplus (Equinox)": equinox,
    "Residual, layer norm, weight decay": lambda: flax(Residual(), 1e-4),
    "Embedding table": lambda: flax(Embedded()),
    "GRU under scan": lambda: flax(Recurrent()),
    "MLP, tanh, all inside remat": rematerialized,
}
