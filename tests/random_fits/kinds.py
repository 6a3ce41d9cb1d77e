"""Each kind has a loss of the parameters and the data, and draws a start and data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax


class Kind(NamedTuple):
    loss: Callable
    draw: Callable
    is_convex: bool = True


def decades(rng, count, number):
    return 10 ** rng.uniform(-number / 2, number / 2, count)


def quadratic(condition, units):
    """The decades of its eigenvalues in a random basis, and those of its parameters' units."""

    def draw(rng):
        basis, scales = np.linalg.qr(rng.normal(size=(40, 40)))[0], decades(rng, 40, units)
        A = basis * decades(rng, 40, condition) @ basis.T * np.outer(scales, scales)
        start = rng.normal(size=40) / scales * 10.0 ** rng.choice([0, -3, -8, -20])
        return start, (A, scales * rng.normal(size=40))

    return Kind(lambda x, A, b: x @ A @ x / 2 - b @ x, draw)


def regression(each, targets, units, is_convex=True):
    """Its features are correlated, and those with `units` are not centred either."""

    def draw(rng):
        x = rng.normal(size=(200, 12)) @ (
            np.eye(12) + rng.uniform(0, 0.5) * rng.normal(size=(12, 12))
        )
        x, scales = x / x.std(0) + (units > 0) * rng.normal(size=12), decades(rng, 12, units)
        y = targets(rng, x @ rng.normal(size=12) / 3)
        return rng.choice([0, 0.1, 1]) * rng.normal(size=12) / scales, (x * scales, y)

    return Kind(lambda w, x, y: each(x @ w, y).mean(), draw, is_convex)


def labels(rng, z):
    return 1.0 * (z + rng.logistic(size=len(z)) > 0)


def counts(rng, z):
    return 1.0 * rng.poisson(np.exp(np.minimum(z, 5)))


def outliers(rng, z):
    return 5 * z + rng.standard_t(2, len(z))


def kernel(x, lengths):
    return jnp.exp(-jnp.sum(((x[:, None] - x) / lengths) ** 2, -1) / 2)


def evidence(logs, x, y):
    """A Gaussian process's three log-lengthscales, its log-amplitude and its log-noise."""
    K = jnp.exp(2 * logs[3]) * kernel(x, jnp.exp(logs[:3]))
    L = jnp.linalg.cholesky(K + (jnp.exp(2 * logs[4]) + 1e-6) * jnp.eye(len(x)))
    return (
        jnp.sum(jax.scipy.linalg.solve_triangular(L, y, lower=True) ** 2) / 2
        + jnp.log(L.diagonal()).sum()
    )


def draw_evidence(rng):
    x = rng.uniform(-2, 2, (60, 3))
    return rng.normal(size=5), (x, np.sin(x @ [1.5, 0.7, 0.3]) + 0.1 * rng.normal(size=60))


def draw_latent(rng):
    x = np.sort(rng.uniform(0, 10, 200))[:, None]
    K = np.asarray(kernel(x, rng.uniform(0.5, 2))) + 10 ** rng.uniform(-4, -2) * np.eye(200)
    y = counts(rng, np.linalg.cholesky(K) @ rng.normal(size=200))
    return np.zeros(200), (np.linalg.inv(K), y)


def rosenbrock(x, scales):
    x = x * scales
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def draw_rosenbrock(rng):
    scales = decades(rng, 10, rng.choice([0, 3]))
    return rng.normal(size=10) / scales, (scales,)


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def draw_decay(rng):
    size, rate = decades(rng, 2, 4)
    t, true = np.linspace(0, 5 / rate, 50), np.array([size, rate, size / 3])
    return true * decades(rng, 3, 1.5), (t, decay(true, t) + 0.02 * size * rng.normal(size=50))


def network(w, x, y):
    hidden = jnp.tanh(x @ w[:24].reshape(4, 6) + w[24:30])
    return jnp.mean((hidden @ w[30:] - y) ** 2) + 1e-2 * w @ w


def draw_network(rng):
    x = rng.normal(size=(100, 4))
    return rng.normal(size=36) / 2, (x, np.sin(x @ rng.normal(size=4)))


def factorization(w, weights, table):
    u, v = w[:240].reshape(80, 3), w[240:].reshape(60, 3)
    return jnp.sum(weights * (u @ v.T - table) ** 2) + w @ w / 10


def draw_factorization(rng):
    seen = rng.random((80, 60)) < np.outer(decades(rng, 80, 1), decades(rng, 60, 1)) / 4
    table = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=(80, 60)) / 4
    return rng.normal(size=420) / 10, (1.0 * seen, table)


KINDS = {
    "quadratic": quadratic(0.5, 0),
    "quadratic, badly scaled": quadratic(1, 3),
    "quadratic, badly conditioned": quadratic(3, 0),
    "quadratic, both": quadratic(2.5, 1),
    "logistic": regression(optax.sigmoid_binary_cross_entropy, labels, 0),
    "logistic, raw": regression(optax.sigmoid_binary_cross_entropy, labels, 3),
    "Poisson, raw": regression(lambda z, y: jnp.exp(z) - y * z, counts, 3),
    "Huber": regression(optax.huber_loss, outliers, 0),
    "log-cosh, raw": regression(optax.log_cosh, outliers, 2),
    "latent process": Kind(
        lambda f, P, y: f @ P @ f / 2 + jnp.sum(jnp.exp(f) - y * f), draw_latent
    ),
    "Cauchy": regression(lambda z, y: jnp.log1p((z - y) ** 2), outliers, 1, is_convex=False),
    "hyperparameters": Kind(evidence, draw_evidence, False),
    "Rosenbrock": Kind(rosenbrock, draw_rosenbrock, False),
    "decay": Kind(lambda p, t, y: jnp.sum((decay(p, t) - y) ** 2), draw_decay, False),
    "network": Kind(network, draw_network, False),
    "factorization": Kind(factorization, draw_factorization, False),
}
