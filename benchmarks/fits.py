"""Full-batch fits."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from numpyro import distributions
from numpyro.infer.util import potential_energy
from sklearn import datasets


class Fit(NamedTuple):
    loss: Callable[[Any], jax.Array]
    start: Any
    is_badly_scaled: bool = True


def standardized(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1)


def classifier(x: np.ndarray, y: np.ndarray, ridge: float) -> Callable[[Any], jax.Array]:
    def loss(p: Any) -> jax.Array:
        logits = x @ p["w"] + p["b"]
        two = logits.ndim == 1
        each = (
            optax.sigmoid_binary_cross_entropy
            if two
            else optax.softmax_cross_entropy_with_integer_labels
        )
        return each(logits, y).mean() + ridge * jnp.sum(p["w"] ** 2) / 2

    return loss


def logistic() -> Fit:
    x, y = datasets.load_breast_cancer(return_X_y=True)
    return Fit(classifier(x, y, 1 / len(x)), {"w": jnp.zeros(30), "b": jnp.zeros(())})


def scaled_logistic() -> Fit:
    x, y = datasets.load_breast_cancer(return_X_y=True)
    return Fit(classifier(standardized(x), y, 1 / len(x)), logistic().start, False)


def factorization() -> Fit:
    rng = np.random.default_rng(0)
    users, items = (
        rng.choice(n, 5000, p=(p := 1 / np.arange(1, n + 1)) / p.sum()) for n in (300, 200)
    )
    u, v = rng.normal(size=(300, 4)), rng.normal(size=(200, 4))
    ratings = np.sum(u[users] * v[items], 1) + 0.3 * rng.normal(size=5000)

    def loss(p: Any) -> jax.Array:
        errors = jnp.sum(p["u"][users] * p["v"][items], 1) - ratings
        return jnp.sum(errors**2) / 2 + (jnp.sum(p["u"] ** 2) + jnp.sum(p["v"] ** 2)) / 2

    start = {"u": 0.1 * rng.normal(size=u.shape), "v": 0.1 * rng.normal(size=v.shape)}
    return Fit(loss, jax.tree.map(jnp.asarray, start))


def total_variation() -> Fit:
    rng = np.random.default_rng(0)
    image = datasets.load_sample_image("china.jpg")[100:228:2, 100:228:2].mean(-1) / 255
    weights = 10 ** rng.uniform(-1, 3, image.shape)
    noisy = image + 0.3 * rng.normal(size=image.shape) / np.sqrt(weights)

    def loss(u: jax.Array) -> jax.Array:
        edges = sum(jnp.sum(jnp.sqrt(jnp.diff(u, axis=axis) ** 2 + 1e-2)) for axis in (0, 1))
        return jnp.sum(weights * (u - noisy) ** 2) / 2 + 0.1 * edges

    return Fit(loss, jnp.zeros(image.shape))


def mlp(params: Any, x: jax.Array) -> jax.Array:
    for w, b in params[:-1]:
        x = jnp.tanh(x @ w + b)
    return (x @ params[-1][0] + params[-1][1])[..., 0]


def layers(*sizes: int, scale: float = 1) -> Any:
    rng = np.random.default_rng(0)
    return [
        (jnp.asarray(scale * rng.normal(size=(m, n)) / m**0.5), jnp.zeros(n))
        for m, n in itertools.pairwise(sizes)
    ]


def physics_informed() -> Fit:
    """u″ = −π²·sin(πx), with u = 0 at both ends."""
    x = jnp.linspace(-1, 1, 64)

    def loss(params: Any) -> jax.Array:
        def u(x: jax.Array) -> jax.Array:
            return mlp(params, x[None])

        residuals = jax.vmap(jax.grad(jax.grad(u)))(x) + np.pi**2 * jnp.sin(np.pi * x)
        return jnp.mean(residuals**2) + u(x[0]) ** 2 + u(x[-1]) ** 2

    return Fit(loss, layers(1, 16, 16, 1), False)


def regression_network() -> Fit:
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)

    def loss(params: Any) -> jax.Array:
        decay = sum(jnp.sum(w**2) for w, _ in params)
        return jnp.mean((mlp(params, x) - y / 100) ** 2) + 1e-3 * decay

    return Fit(loss, layers(10, 8, 1, scale=0.01))


def poisson() -> Fit:
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)

    def loss(p: Any) -> jax.Array:
        log_rate = x @ p["w"] + p["b"]
        return jnp.mean(jnp.exp(log_rate) - y * log_rate)

    return Fit(loss, {"w": jnp.zeros(10), "b": jnp.zeros(())})


def wine() -> Fit:
    x, y = datasets.load_wine(return_X_y=True)
    return Fit(classifier(x, y, 1 / len(x)), {"w": jnp.zeros((13, 3)), "b": jnp.zeros(3)})


def digits() -> Fit:
    x, y = datasets.load_digits(return_X_y=True)
    start = {"w": jnp.zeros((64, 10)), "b": jnp.zeros(10)}
    return Fit(classifier(standardized(x), y, 1e-2), start, False)


def hierarchical() -> Fit:
    """Counts in groups of very different sizes, with raw covariates and a learned dispersion."""
    rng = np.random.default_rng(0)
    group = np.minimum(rng.zipf(1.5, 2000), 50) - 1
    x = rng.normal(size=(2000, 3)) * [0.01, 1, 100]
    mean = np.exp(1 + x @ [20, 0.3, -0.002] + 0.5 * rng.normal(size=50)[group])
    counts = rng.negative_binomial(5, 5 / (5 + mean))

    def model() -> None:
        slopes = numpyro.sample("slopes", distributions.Normal(0, 100).expand([3]))
        level = numpyro.sample("level", distributions.Normal(0, 10))
        effects = numpyro.sample("effects", distributions.Normal(0, 0.5).expand([50]))
        dispersion = numpyro.sample("dispersion", distributions.Gamma(2, 0.2))
        rate = jnp.exp(level + x @ slopes + effects[group])
        numpyro.sample("counts", distributions.NegativeBinomial2(rate, dispersion), obs=counts)

    shapes = {"slopes": 3, "level": (), "effects": 50, "dispersion": ()}
    start = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    return Fit(lambda params: potential_energy(model, (), {}, params), start)


def rosenbrock() -> Fit:
    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Fit(loss, jnp.zeros(50), False)


FITS = {
    "Logistic regression, raw breast-cancer features": logistic,
    "Rank-4 factorization, Zipf counts": factorization,
    "Smoothed total variation, weights over four decades": total_variation,
    "Logistic regression, standardized": scaled_logistic,
    "A physics-informed network": physics_informed,
    "A tanh MLP, raw diabetes features": regression_network,
    "Poisson regression, raw diabetes features": poisson,
    "Softmax regression, raw wine features": wine,
    "A NumPyro model's MAP estimate": hierarchical,
    "Softmax regression, standardized digits": digits,
    "Rosenbrock's function of 50": rosenbrock,
}
