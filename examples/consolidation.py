"""Elastic weight consolidation on split digits, against plain training and a uniform penalty.

One network with five outputs learns the digits 0 to 4, and then 5 to 9. Consolidation adds
λ·Σ Fᵢ(θᵢ − θ*ᵢ)² to the second loss, for the first task's weights θ* and Fisher diagonal F. Each
penalty gets the λ with the best mean accuracy on held-out training images.
"""

import functools
from typing import Any

import jax
import optax

import jaxdiag as jd
from examples import digits

KEY = jax.random.key(0)
STRENGTHS = [10 ** (n / 2) for n in range(-6, 7)]
HELD_OUT, STEPS, RATE = 237, 300, 3e-3


def tasks(data: digits.Batch) -> list[digits.Batch]:
    x, y = data
    return [(x[y // 5 == task], y[y // 5 == task] % 5) for task in range(2)]


def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return digits.cross_entropy(digits.mlp(params, x), y)


def sample(params: Any, x: jax.Array, key: jax.Array) -> jax.Array:
    return jax.random.categorical(key, digits.mlp(params, x))


@jax.jit
def train_on(start: Any, task: digits.Batch, stiffness: Any, strength: float) -> Any:
    def penalized(params: Any) -> jax.Array:
        terms = jax.tree.map(lambda k, new, old: k * (new - old) ** 2, stiffness, params, start)
        return loss(params, *task) + strength * optax.tree.sum(terms)

    return digits.fit(penalized, start, STEPS, RATE)


def scores(params: Any, data: digits.Batch) -> list[float]:
    return [digits.accuracy(digits.mlp(params, x), y) for x, y in tasks(data)]


def accuracies(hidden: int = 128) -> dict[str, list[float]]:
    """The test accuracy on each task, after the first and after each way of learning the second."""
    data, test = digits.load()
    held_out, train = digits.split(data, HELD_OUT)
    first, second = tasks(train)
    start = digits.init_mlp(KEY, (64, hidden, 5))
    uniform = optax.tree.ones_like(start)
    learnt = train_on(start, first, uniform, 0.0)
    estimator = functools.partial(jd.fisher_diagonal, loss, sample, num_probes=64)
    fisher = jd.over_batches(estimator, learnt, digits.batches(first, 128), KEY).value
    # With a mean of 1, both penalties search the same range of strengths.
    fisher = optax.tree.scale(optax.tree.size(fisher) / optax.tree.sum(fisher), fisher)

    def tuned(stiffness: Any) -> Any:
        tried = [train_on(learnt, second, stiffness, strength) for strength in STRENGTHS]
        return max(tried, key=lambda params: sum(scores(params, held_out)))

    networks = {
        "before the second task": learnt,
        "no penalty": train_on(learnt, second, uniform, 0.0),
        "uniform penalty": tuned(uniform),
        "consolidation": tuned(fisher),
    }
    return {name: scores(params, test) for name, params in networks.items()}


def main() -> None:
    print(f"{'test accuracy':<24}  0 to 4  5 to 9")
    for name, (first, second) in accuracies().items():
        print(f"{name:<24}{first:>8.1%}{second:>8.1%}")


if __name__ == "__main__":
    main()
