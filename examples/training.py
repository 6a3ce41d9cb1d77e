"""A Flax NNX convolutional network on digits: AdaHessian beside Adam and Sophia.

Each optimizer gets the same search: five learning rates, half a decade apart, around its usual
one. The rate with the lowest loss on held-out training images is run again, and timed.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from matplotlib import pyplot
from tqdm import tqdm

import jaxdiag as jd
from examples import digits, figures

KEY = jax.random.key(0)
BATCH, HELD_OUT, CHECK_EVERY = 64, 237, 20


class Network(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.first = nnx.Conv(1, 8, (3, 3), rngs=rngs)
        self.second = nnx.Conv(8, 16, (3, 3), strides=2, rngs=rngs)
        self.head = nnx.Linear(16 * 16, 10, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        h = nnx.gelu(self.second(nnx.gelu(self.first(x.reshape(-1, 8, 8, 1)))))
        return self.head(h.reshape(len(x), -1))


def adahessian(rate: Any) -> Any:
    return jd.optim.adahessian(rate, key=KEY, average_axes=jd.optim.flax_spatial_axes)


OPTIMIZERS: dict[str, tuple[Callable[[Any], Any], float]] = {
    "AdaHessian": (adahessian, 0.1),
    "Adam": (optax.adam, 0.01),
    "Sophia": (optax.contrib.sophia, 0.003),
}


@dataclasses.dataclass
class Run:
    rate: float
    seconds: list[float]
    accuracies: list[float]
    loss: float


def trainer(make: Callable[[Any], Any], data: digits.Batch, steps: int) -> Callable[..., Run]:
    structure, start = nnx.split(Network(nnx.Rngs(0)))

    def logits(params: Any, x: jax.Array) -> jax.Array:
        return nnx.merge(structure, params)(x)

    def optimizer(rate: Any) -> Any:
        decay = optax.cosine_decay_schedule(1.0, steps)
        return optax.with_extra_args_support(make(lambda count: rate * decay(count)))

    @jax.jit
    def step(params: Any, state: Any, rate: float, number: int) -> tuple[Any, Any]:
        chosen = jax.random.randint(jax.random.fold_in(KEY, number), (BATCH,), 0, len(data[0]))

        def loss(params: Any) -> jax.Array:
            return digits.cross_entropy(logits(params, data[0][chosen]), data[1][chosen])

        updates, state = optimizer(rate).update(jax.grad(loss)(params), state, params, obj_fn=loss)
        return optax.apply_updates(params, updates), state

    def train(rate: float, check: digits.Batch) -> Run:
        params, state, run = start, optimizer(rate).init(start), Run(rate, [0.0], [], 0.0)
        for first in range(0, steps + 1, CHECK_EVERY):
            found = logits(params, check[0])
            run.accuracies.append(digits.accuracy(found, check[1]))
            run.loss = float(jnp.nan_to_num(digits.cross_entropy(found, check[1]), nan=jnp.inf))
            if first < steps:
                began = time.perf_counter()
                for number in range(first, first + CHECK_EVERY):
                    params, state = step(params, state, rate, number)
                jax.block_until_ready(params)
                run.seconds.append(run.seconds[-1] + time.perf_counter() - began)
        return run

    return train


def best_run(name: str, steps: int = 600, exponents: tuple[int, ...] = (-2, -1, 0, 1, 2)) -> Run:
    (x, y), test = digits.load()
    make, usual = OPTIMIZERS[name]
    train = trainer(make, (x[HELD_OUT:], y[HELD_OUT:]), steps)
    held_out = x[:HELD_OUT], y[:HELD_OUT]
    tried = [train(usual * 10 ** (n / 2), held_out) for n in tqdm(exponents, name, leave=False)]
    return train(min(tried, key=lambda run: run.loss).rate, test)


def main() -> None:
    figure, (by_step, by_time) = pyplot.subplots(
        1, 2, figsize=(9, 3.2), sharey=True, layout="constrained"
    )
    print("optimizer   rate    test accuracy  steps to 95%  seconds to 95%  seconds in all")
    for name in OPTIMIZERS:
        run = best_run(name)
        steps = [CHECK_EVERY * i for i in range(len(run.seconds))]
        reached = [(steps[i], run.seconds[i]) for i, a in enumerate(run.accuracies) if a >= 0.95]
        step, second = reached[0] if reached else (jnp.inf, jnp.inf)
        print(
            f"{name:<12}{run.rate:<8.2g}{run.accuracies[-1]:>13.1%}{step:>14}{second:>16.2f}"
            f"{run.seconds[-1]:>16.2f}"
        )
        by_step.plot(steps, run.accuracies, label=name)
        by_time.plot(run.seconds, run.accuracies)
    by_step.set(xlabel="steps", ylabel="test accuracy", ylim=(0.85, 1))
    by_time.set(xlabel="seconds, after compilation")
    by_step.legend()
    figures.save(figure, "training")


if __name__ == "__main__":
    main()
