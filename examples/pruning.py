"""Pruning an Equinox network by curvature saliency, against pruning by magnitude.

Near a minimum, zeroing a weight w raises the loss by about G·w²/2, where G is its entry of the
Gauss-Newton diagonal. That holds only for small changes, so pruning goes in steps of 2.5%, with G
estimated again after each. Nothing is retrained.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from matplotlib import pyplot
from tqdm import tqdm

import jaxdiag as jd
from examples import digits, figures

SHARES = [step / 40 for step in range(39)]


def accuracies(width: int = 128, steps: int = 300) -> dict[str, list[float]]:
    train, test = digits.load()
    network = eqx.nn.MLP(64, 10, width, 2, key=jax.random.key(0))
    params, rest = eqx.partition(network, eqx.is_array)

    def model(params: Any, x: jax.Array) -> jax.Array:
        return eqx.combine(params, rest)(x)

    logits = jax.jit(jax.vmap(model, (None, 0)))
    params = digits.fit(
        lambda p: digits.cross_entropy(logits(p, train[0]), train[1]), params, steps, 3e-3
    )
    trained, unravel = ravel_pytree(params)

    @jax.jit
    def saliency(weights: jax.Array) -> jax.Array:
        curvature = jd.gauss_newton_diagonal(
            model, "softmax_cross_entropy", unravel(weights), train, jax.random.key(1), num_probes=4
        )
        return ravel_pytree(curvature.value)[0] * weights**2

    found: dict[str, list[float]] = {}
    for name, score in {"curvature": saliency, "magnitude": jnp.abs}.items():
        weights, found[name] = trained, []
        for share in tqdm(SHARES, name, leave=False):
            ranks = jnp.argsort(jnp.argsort(jnp.where(weights == 0, -1, score(weights))))
            weights = jnp.where(ranks < share * weights.size, 0, weights)
            found[name].append(digits.accuracy(logits(unravel(weights), test[0]), test[1]))
    return found


def main() -> None:
    figure, ax = pyplot.subplots(figsize=(5.5, 3.2), layout="constrained")
    print("pruned    " + "".join(f"{share:>7.0%}" for share in SHARES[::4]))
    for name, found in accuracies().items():
        print(f"{name:<10}" + "".join(f"{accuracy:>7.1%}" for accuracy in found[::4]))
        ax.plot(SHARES, found, label=f"by {name}")
    ax.set(xlabel="share of parameters set to zero", ylabel="test accuracy")
    ax.legend()
    figures.save(figure, "pruning")


if __name__ == "__main__":
    main()
