"""The exact Laplacian of an MLP at a batch of points, beside folx and plain JAX."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import folx
import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from benchmarks.harness import race, speed_header, speed_row

POINTS = 64
Field = Callable[[jax.Array], jax.Array]
Model = Callable[[list[jax.Array], jax.Array], jax.Array]
NETWORKS = {  # The inputs, the width, and each layer's activation.
    **{f"tanh, {inputs} inputs": (inputs, 256, [jnp.tanh] * 4) for inputs in (2, 12, 50)},
    "tanh, sin and SiLU, 30 inputs": (30, 200, [jnp.tanh, jnp.sin, jax.nn.silu]),
}


def mlp(activations: list[Field], params: list[jax.Array], x: jax.Array) -> jax.Array:
    for activation, w in zip(activations, params, strict=False):
        x = activation(x @ w + 0.1)
    return (x @ params[-1])[0]


def ours(f: Field, x: jax.Array) -> jax.Array:
    return jd.laplacian(f, x).value


def by_folx(f: Field, x: jax.Array) -> jax.Array:
    return folx.forward_laplacian(f)(x).laplacian


def by_hessian(f: Field, x: jax.Array) -> jax.Array:
    return jnp.trace(jax.hessian(f)(x))


def at_points(
    laplacian: Any, model: Model, params: list[jax.Array], points: jax.Array
) -> jax.Array:
    return jax.vmap(functools.partial(laplacian, functools.partial(model, params)))(points)


def loss_gradient(
    laplacian: Any, model: Model, params: list[jax.Array], points: jax.Array
) -> list[jax.Array]:
    return jax.grad(lambda w: jnp.mean(at_points(laplacian, model, w, points) ** 2))(params)


def main() -> None:
    speed_header(f"The Laplacian of an MLP at {POINTS} points")
    rng = np.random.default_rng(0)
    for network, (inputs, width, activations) in NETWORKS.items():
        model, sizes = functools.partial(mlp, activations), [inputs, *[width] * len(activations), 1]
        params = [rng.normal(size=(m, n)) / m**0.5 for m, n in itertools.pairwise(sizes)]
        arguments = jax.tree.map(jnp.float32, (params, rng.normal(size=(POINTS, inputs))))
        for name, work in {"": at_points, ", and a loss's gradient": loss_gradient}.items():
            runs = [functools.partial(work, each, model) for each in (ours, by_folx, by_hessian)]
            timing, peer = race(runs[:2], *arguments, rounds=61)
            found, exact = (jax.tree.leaves(jax.jit(run)(*arguments))[0] for run in runs[::2])
            np.testing.assert_allclose(found, exact, atol=1e-4 * np.abs(exact).max())
            speed_row(network + name, "folx", timing, peer)


if __name__ == "__main__":
    main()
