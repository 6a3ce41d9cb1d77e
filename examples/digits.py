"""scikit-learn's handwritten digits, and a small network for them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

Batch = tuple[jax.Array, jax.Array]


def load() -> tuple[Batch, Batch]:
    """1,437 training and 360 test images of 64 pixels in [0, 1], with their labels."""
    images, labels = load_digits(return_X_y=True)
    parts = train_test_split(images / 16, labels, test_size=0.2, random_state=0, stratify=labels)
    x_train, x_test, y_train, y_test = map(jnp.asarray, parts)
    return (x_train, y_train), (x_test, y_test)


def split(data: Batch, count: int) -> tuple[Batch, Batch]:
    """The first `count` examples, and the rest."""
    return (data[0][:count], data[1][:count]), (data[0][count:], data[1][count:])


def batches(data: Batch, size: int) -> Iterator[Batch]:
    return ((data[0][i : i + size], data[1][i : i + size]) for i in range(0, len(data[0]), size))


def init_mlp(key: jax.Array, widths: Sequence[int]) -> list[dict[str, jax.Array]]:
    return [
        {"w": jax.random.normal(jax.random.fold_in(key, i), (m, n)) / m**0.5, "b": jnp.zeros(n)}
        for i, (m, n) in enumerate(itertools.pairwise(widths))
    ]


def mlp(params: Any, x: jax.Array, activation: Callable[..., Any] = jnp.tanh) -> jax.Array:
    for layer in params[:-1]:
        x = activation(x @ layer["w"] + layer["b"])
    return x @ params[-1]["w"] + params[-1]["b"]


def cross_entropy(logits: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def accuracy(logits: jax.Array, labels: jax.Array) -> float:
    return float(jnp.mean(logits.argmax(-1) == labels))


def fit(loss: Callable[[Any], jax.Array], params: Any, steps: int, rate: float) -> Any:
    """Full-batch Adam."""
    adam = optax.adam(rate)

    def step(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        params, state = carry
        updates, state = adam.update(jax.grad(loss)(params), state)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (params, adam.init(params)))[0]
