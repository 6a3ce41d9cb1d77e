"""A diagonal Laplace approximation on digits, against the trained weights alone.

The posterior is normal around the trained weights, with precision N·G + λ for the Gauss-Newton
diagonal G of N examples. Predictions average the softmax of the linearized network over it. The
prior's precision λ is chosen on held-out training images.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxdiag as jd
from examples import digits

KEY = jax.random.key(0)
PRECISIONS = [10 ** (n / 2) for n in range(9)]
HELD_OUT, SAMPLES = 237, 256


@jax.jit
def predictions(params: Any, variances: Any, x: jax.Array) -> jax.Array:
    """The log of each class's probability."""
    logits, linearized = jax.linearize(lambda p: digits.mlp(p, x), params)

    def one(key: jax.Array) -> jax.Array:
        noise = optax.tree.random_like(key, params)
        step = jax.tree.map(lambda z, variance: z * jnp.sqrt(variance), noise, variances)
        return jax.nn.log_softmax(logits + linearized(step))

    return jax.nn.logsumexp(jax.lax.map(one, jax.random.split(KEY, SAMPLES)), 0) - jnp.log(SAMPLES)


def log_likelihoods(count: int, hidden: int = 64) -> tuple[float, float]:
    """The mean for a test image after training on `count`: without the posterior, and with it."""
    data, test = digits.load()
    held_out, rest = digits.split(data, HELD_OUT)
    train, _ = digits.split(rest, count)
    params = digits.fit(
        lambda p: digits.cross_entropy(digits.mlp(p, train[0]), train[1]),
        digits.init_mlp(KEY, (64, hidden, 10)),
        1000,
        1e-2,
    )
    estimator = functools.partial(
        jd.gauss_newton_diagonal, digits.mlp, "softmax_cross_entropy", method=jd.Exact()
    )
    curvature = jd.over_batches(estimator, params, digits.batches(train, 128), KEY).value

    def score(precision: float, batch: digits.Batch) -> float:
        variances = jax.tree.map(lambda g: 1 / (count * g + precision), curvature)
        return -float(digits.cross_entropy(predictions(params, variances, batch[0]), batch[1]))

    best = max(PRECISIONS, key=lambda precision: score(precision, held_out))
    return score(jnp.inf, test), score(best, test)


def main() -> None:
    print("training images  trained weights  Laplace")
    for count in (100, 1200):
        print("{:>15}{:>17.3f}{:>9.3f}".format(count, *log_likelihoods(count)))


if __name__ == "__main__":
    main()
