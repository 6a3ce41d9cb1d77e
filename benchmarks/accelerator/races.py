"""Four calls, each beside the loop that a user would write in its place."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

import jaxdiag as jd

KEY = jax.random.key(0)

Race = tuple[Callable[..., Any], Callable[..., Any], tuple[Any, ...]]
"""Our call, the loop by hand, and the arguments of both."""


def _diffusion(u: jax.Array, conductivity: jax.Array) -> jax.Array:
    flows = [conductivity * (u - jnp.roll(u, 1, axis)) for axis in (0, 1)]
    return sum(flow - jnp.roll(flow, -1, axis) for axis, flow in enumerate(flows))


def _hutchinson(conductivity: jax.Array, key: jax.Array) -> jax.Array:
    signs = jax.random.rademacher(key, (256, *conductivity.shape), conductivity.dtype)
    return jax.vmap(lambda z: z * _diffusion(z, conductivity))(signs).mean(0)


def _on_a_grid(is_small: bool, **options: Any) -> Race:
    def ours(conductivity: jax.Array, key: jax.Array) -> jax.Array:
        return jd.diagonal(_diffusion, conductivity, key, args=(conductivity,), **options).value

    side = 64 if is_small else 512
    return ours, _hutchinson, (jnp.exp(jax.random.normal(KEY, (side, side))), KEY)


def _mlp(widths: list[int]) -> list[tuple[jax.Array, jax.Array]]:
    layers = zip(jax.random.split(KEY, len(widths) - 1), itertools.pairwise(widths), strict=True)
    return [(jax.random.normal(key, (m, n)) / m**0.5, jnp.zeros(n)) for key, (m, n) in layers]


def _outputs(params: Any, x: jax.Array) -> jax.Array:
    for w, b in params[:-1]:
        x = jax.nn.gelu(x @ w + b)
    return x @ params[-1][0] + params[-1][1]


def training_step(is_small: bool) -> Race:
    def loss(params: Any, x: jax.Array) -> jax.Array:
        labels = jnp.arange(len(x)) % 10
        return optax.softmax_cross_entropy_with_integer_labels(_outputs(params, x), labels).mean()

    def ours(params: Any, x: jax.Array, key: jax.Array) -> Any:
        value, gradient, estimate = jd.value_grad_and_diagonal(loss)(params, x, key=key)
        return value, gradient, estimate.value

    def by_hand(params: Any, x: jax.Array, key: jax.Array) -> Any:
        flat, unravel = ravel_pytree(params)
        z = unravel(jax.random.rademacher(key, flat.shape, flat.dtype))
        found, (_, image) = jax.jvp(lambda p: jax.value_and_grad(loss)(p, x), (params,), (z,))
        return *found, jax.tree.map(jnp.multiply, z, image)

    width = 64 if is_small else 2048
    inputs = jax.random.normal(KEY, (width // 2, width))
    return ours, by_hand, (_mlp([width] * 4 + [10]), inputs, KEY)


def sensitivity(is_small: bool) -> Race:
    count, size = 2**10 if is_small else 2**18, 64

    def ours(params: Any, key: jax.Array) -> jax.Array:
        inputs = jd.Uniform(jnp.zeros(size), 1)
        return jd.dgsm(lambda x: _outputs(params, x)[0], inputs, key, num_samples=count).value

    def by_hand(params: Any, key: jax.Array) -> jax.Array:
        points = jax.random.uniform(key, (count, size))
        return jnp.mean(jax.vmap(jax.grad(lambda x: _outputs(params, x)[0]))(points) ** 2, 0)

    return ours, by_hand, (_mlp([size, 128, 128, 1]), KEY)


RACES: dict[str, Callable[[bool], Race]] = {
    "Time of 256 plain probes on a grid": lambda is_small: _on_a_grid(is_small, num_probes=256),
    "Time of the default call, beside those": _on_a_grid,
    "Time of a training step, beside one plain probe": training_step,
    "Time of dgsm": sensitivity,
}
