"""Optimizers that use curvature, beside AdamW, on a convolutional network and a small transformer.

Each gets the same search, over five learning rates half a decade apart, and the same schedule and
weight decay. The rate with the lowest validation loss is then run from three new seeds, and timed.
The curvature is refreshed every tenth step.
"""

import dataclasses
import sys
import time
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from matplotlib import pyplot
from tqdm import tqdm

import jaxdiag as jd
from examples import digits, figures
from examples.decoder import Decoder

INTERVAL = 10
DECAY = 0.01  # Of the weights over a whole run, whatever the learning rate.
CHECKS = 10


@dataclasses.dataclass(frozen=True)
class Task:
    network: Callable[[nnx.Rngs], nnx.Module]
    logits: Callable[[Any, jax.Array], jax.Array]
    draw: Callable[[jax.Array], digits.Batch]
    validation: digits.Batch
    test: digits.Batch
    steps: int
    average_axes: Any = None


class Convolutional(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.first = nnx.Conv(1, 8, (3, 3), rngs=rngs)
        self.second = nnx.Conv(8, 16, (3, 3), strides=2, rngs=rngs)
        self.head = nnx.Linear(16 * 16, 10, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        h = nnx.gelu(self.second(nnx.gelu(self.first(x.reshape(-1, 8, 8, 1)))))
        return self.head(h.reshape(len(x), -1))


def images(steps: int = 600) -> Task:
    training, test = digits.load()
    validation, (x, y) = digits.split(training, 237)

    def draw(key: jax.Array) -> digits.Batch:
        chosen = jax.random.randint(key, (64,), 0, len(x))
        return x[chosen], y[chosen]

    axes = jd.optim.flax_spatial_axes
    return Task(Convolutional, Convolutional.__call__, draw, validation, test, steps, axes)


def text(steps: int = 1000, length: int = 48) -> Task:
    """Predicts the next byte of Python's reference manual."""
    words = " ".join(" ".join(topics.values()).split())
    data = np.frombuffer(words.encode(), np.uint8).astype(np.int32)
    windows = data[: len(data) // (length + 1) * (length + 1)].reshape(-1, length + 1)
    windows = jnp.asarray(np.random.default_rng(0).permutation(np.unique(windows, axis=0)))

    def pairs(rows: jax.Array) -> digits.Batch:
        return rows[:, :-1], rows[:, 1:]

    return Task(
        lambda rngs: Decoder(2, 48, length, rngs),
        lambda model, tokens: model(tokens, scanned=False),
        lambda key: pairs(windows[jax.random.randint(key, (16,), 512, len(windows))]),
        pairs(windows[:256]),
        pairs(windows[256:512]),
        steps,
    )


class Setting(NamedTuple):
    """What an optimizer may need."""

    rate: Any  # A schedule.
    decay: Any
    key: jax.Array
    model: Callable[[Any, jax.Array], jax.Array]  # Of one example.
    average_axes: Any


def adahessian(s: Setting, method: Any = jd.Rademacher()) -> Any:
    return jd.optim.adahessian(
        s.rate,
        key=s.key,
        weight_decay=s.decay,
        update_interval=INTERVAL,
        average_axes=s.average_axes,
        method=method,
    )


def sophia(s: Setting, estimator: Any) -> Any:
    return optax.contrib.sophia(
        s.rate, weight_decay=s.decay, update_interval=INTERVAL, hessian_diagonal_fn=estimator
    )


# Each with the middle of its search.
OPTIMIZERS: dict[str, tuple[Callable[[Setting], Any], float]] = {
    "AdamW": (lambda s: optax.adamw(s.rate, weight_decay=s.decay), 0.01),
    "AdaHessian": (adahessian, 0.1),
    "AdaHessian, `LocalCurvature`": (lambda s: adahessian(s, jd.LocalCurvature()), 0.01),
    "Sophia": (lambda s: sophia(s, jd.optim.hessian_diagonal_fn(s.key)), 0.003),
    "Sophia, Gauss-Newton": (
        lambda s: sophia(
            s, jd.optim.gauss_newton_diagonal_fn(s.key, s.model, "softmax_cross_entropy")
        ),
        0.003,
    ),
}


class Run(NamedTuple):
    rate: float
    losses: list[float]  # At even intervals.
    seconds: float


def trainer(
    task: Task, make: Callable[[Setting], Any]
) -> Callable[[float, int, digits.Batch], Run]:
    graph, _ = nnx.split(task.network(nnx.Rngs(0)))
    shape = optax.warmup_cosine_decay_schedule(0, 1, task.steps // 20, task.steps)
    stretch = task.steps // CHECKS

    def logits(params: Any, x: jax.Array) -> jax.Array:
        return task.logits(nnx.merge(graph, params), x)

    @jax.jit
    def loss(params: Any, batch: digits.Batch) -> jax.Array:
        return digits.cross_entropy(logits(params, batch[0]), batch[1])

    def optimizer(rate: Any, key: jax.Array) -> Any:
        def model(params: Any, x: jax.Array) -> jax.Array:
            return logits(params, x[None])[0]

        decay = 2 * DECAY / (rate * task.steps)
        setting = Setting(lambda count: rate * shape(count), decay, key, model, task.average_axes)
        return optax.with_extra_args_support(make(setting))

    @jax.jit
    def step(params: Any, state: Any, rate: float, key: jax.Array, number: int) -> tuple[Any, Any]:
        batch = task.draw(jax.random.fold_in(key, number))
        per_label = jnp.full(batch[1].shape, 1 / batch[1][0].size)
        extra = {"obj_fn": lambda p: loss(p, batch), "batch": batch, "weights": per_label}
        updates, state = optimizer(rate, key).update(
            jax.grad(loss)(params, batch), state, params, **extra
        )
        return optax.apply_updates(params, updates), state

    def train(rate: float, seed: int, held_out: digits.Batch) -> Run:
        key = jax.random.key(seed)
        params = nnx.state(task.network(nnx.Rngs(seed)))
        state = optimizer(rate, jax.random.fold_in(key, task.steps)).init(params)
        losses, seconds = [], 0.0
        for first in range(0, task.steps, stretch):
            began = time.perf_counter()
            for number in range(first, first + stretch):
                params, state = step(params, state, rate, key, number)
            jax.block_until_ready(params)
            seconds += time.perf_counter() - began
            losses.append(float(jnp.nan_to_num(loss(params, held_out), nan=jnp.inf)))
        return Run(rate, losses, seconds)

    return train


def tuned_runs(
    task: Task, name: str, exponents: tuple[int, ...] = (-2, -1, 0, 1, 2), seeds: int = 3
) -> list[Run]:
    make, middle = OPTIMIZERS[name]
    train = trainer(task, make)
    rates = [middle * 10 ** (n / 2) for n in exponents]
    tried = [train(rate, 0, task.validation) for rate in tqdm(rates, name, leave=False)]
    best = min(tried, key=lambda run: run.losses[-1])
    if len(rates) > 1 and best.rate in (rates[0], rates[-1]):
        print(f"{name} did best at an end of its search.", file=sys.stderr)
    return [train(best.rate, seed, task.test) for seed in range(1, seeds + 1)]


def main() -> None:
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for panel, (title, task) in zip(
        panels, {"Digits": images(), "Text": text()}.items(), strict=True
    ):
        print(
            f"\n| {title} | Learning rate | Test loss | Range over seeds | Seconds |\n"
            + "|---" * 5
            + "|"
        )
        for name in OPTIMIZERS:
            runs = tuned_runs(task, name)
            losses = np.array([run.losses for run in runs])
            final, seconds = losses[:, -1], np.median([run.seconds for run in runs])
            cells = (
                f"{runs[0].rate:.2g} | {final.mean():.3f} | {final.min():.3f} to {final.max():.3f}"
            )
            print(f"| {name} | {cells} | {seconds:.1f} |", flush=True)
            steps = np.linspace(0, task.steps, CHECKS + 1)[1:]
            panel.plot(steps, losses.mean(0), label=name.replace("`", ""))
        panel.set(title=title, xlabel="steps", ylabel="test loss")
    panels[1].legend(fontsize="small")
    figures.save(figure, "training")


if __name__ == "__main__":
    main()
