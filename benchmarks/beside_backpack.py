"""Curvature diagonals beside BackPACK: `python -m benchmarks.beside_backpack PYTHON`.

PYTHON is an interpreter that has PyTorch and BackPACK. Both sides get the same weights, after 60
Adam steps on enlarged digits, and a held-out batch. They take turns. Errors are against BackPACK's
exact values, for every entry.
"""

import dataclasses
import itertools
import pathlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdiag as jd
from benchmarks.harness import header, relative_errors, row
from examples import digits

KEY = jax.random.key(0)
LOSS = "softmax_cross_entropy"
SHAPES = {
    "MLP": [(512, 784), (256, 512), (10, 256)],
    "LeNet": [(6, 1, 5, 5), (16, 6, 5, 5), (120, 256), (84, 120), (10, 84)],
}
EXAMPLES = {"MLP": 128, "LeNet": 32}

Layers = list[tuple[jax.Array, jax.Array]]
Work = Callable[[Layers, digits.Batch, jax.Array], jd.Estimate]


def model(layers: Layers, x: jax.Array) -> jax.Array:
    """One image's logits. The weights are in PyTorch's layout."""
    for weight, bias in layers[:-1]:
        if weight.ndim == 2:
            x = jnp.tanh(weight @ x.ravel() + bias)
        else:
            x = jnp.tanh(jax.lax.conv(x[None], weight, (1, 1), "VALID")[0] + bias[:, None, None])
            x = jax.lax.reduce_window(x, 0.0, jax.lax.add, (1, 2, 2), (1, 2, 2), "VALID") / 4
    weight, bias = layers[-1]
    return weight @ x + bias


def loss(layers: Layers, batch: digits.Batch) -> jax.Array:
    return digits.cross_entropy(jax.vmap(model, (None, 0))(layers, batch[0]), batch[1])


def enlarged(batch: digits.Batch, count: int) -> digits.Batch:
    images = batch[0][:count].reshape(-1, 1, 8, 8)
    return jax.image.resize(images, (count, 1, 28, 28), "linear"), batch[1][:count]


def trained(name: str) -> tuple[Layers, digits.Batch]:
    training, held_out = digits.load()
    layers = [
        (jax.random.normal(key, shape) / np.prod(shape[1:]) ** 0.5, jnp.zeros(shape[0]))
        for key, shape in zip(jax.random.split(KEY, 5), SHAPES[name], strict=False)
    ]
    batch = enlarged(training, 256)
    adam = optax.adam(1e-3)

    @jax.jit
    def step(layers: Layers, state: Any) -> tuple[Layers, Any]:
        updates, state = adam.update(jax.grad(loss)(layers, batch), state)
        return optax.apply_updates(layers, updates), state

    state = adam.init(layers)
    for _ in range(60):
        layers, state = step(layers, state)
    return layers, enlarged(held_out, EXAMPLES[name])


def exact(layers: Layers, batch: digits.Batch, key: jax.Array) -> jd.Estimate:
    return jd.gauss_newton_diagonal(model, LOSS, layers, batch, key, method=jd.Exact())


def sampled(layers: Layers, batch: digits.Batch, key: jax.Array) -> jd.Estimate:
    return jd.gauss_newton_diagonal(model, LOSS, layers, batch, key, num_probes=8)


def fisher(layers: Layers, batch: digits.Batch, key: jax.Array) -> jd.Estimate:
    def one_loss(layers: Layers, x: jax.Array, y: jax.Array) -> jax.Array:
        return digits.cross_entropy(model(layers, x), y)

    return jd.empirical_fisher_diagonal(one_loss, layers, batch)


def hessian(method: Any, probes: int = 8) -> Work:
    return lambda layers, batch, key: jd.hessian_diagonal(
        loss, layers, key, num_probes=probes, method=method, args=(batch,)
    )


# The work, the network, our way, BackPACK's way, and its way to the exact value.
ROWS = [
    ("Exact Gauss-Newton", "MLP", exact, "exact", "exact"),
    ("Exact Gauss-Newton", "LeNet", exact, "exact", "exact"),
    ("Gauss-Newton, 8 probes or samples", "MLP", sampled, "sampled", "exact"),
    ("Gauss-Newton, 8 probes or samples", "LeNet", sampled, "sampled", "exact"),
    ("Empirical Fisher", "MLP", fisher, "fisher", "fisher"),
    *(
        (
            f"Hessian, 8 probes of `{type(method).__name__}`",
            name,
            hessian(method),
            "hessian",
            "hessian",
        )
        for name, method in itertools.product(
            SHAPES, [jd.LocalCurvature(), jd.CurvaturePropagation()]
        )
    ),
    (
        "Hessian, 32 probes of `LocalCurvature`",
        "MLP",
        hessian(jd.LocalCurvature(), 32),
        "hessian",
        "hessian",
    ),
]


@dataclasses.dataclass
class Peer:
    process: subprocess.Popen[str]
    folder: pathlib.Path

    def run(self, name: str, quantity: str) -> tuple[float, np.ndarray]:
        print(name, quantity, file=self.process.stdin, flush=True)
        seconds = float(self.process.stdout.readline())
        # Its squared gradients are those of the mean loss.
        factor = EXAMPLES[name] if quantity == "fisher" else 1
        return seconds, factor * np.load(self.folder / "result.npy")


def timed(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def compare(peer: Peer, problem: tuple[Layers, digits.Batch], case: tuple[Any, ...]) -> None:
    title, name, work, quantity, exact_quantity = case
    start = time.perf_counter()
    program = jax.jit(work).lower(*problem, KEY).compile()
    compile_seconds = time.perf_counter() - start
    ours, theirs = [], []
    turns, runs = (2, 1) if quantity == "hessian" else (7, 12)
    for _ in range(turns):
        # Each side runs many times in a row, once the other's threads have gone to sleep. The
        # first runs of a turn warm it up.
        time.sleep(0.2)
        ours += [timed(lambda: program(*problem, KEY)) for _ in range(12)][6:]
        time.sleep(0.2)
        answers = [peer.run(name, quantity) for _ in range(runs)]
        theirs += [seconds for seconds, _ in answers[runs // 2 :]]
    estimate = program(*problem, KEY)
    their_value = answers[-1][1]
    truth = their_value if quantity == exact_quantity else peer.run(name, exact_quantity)[1]
    value = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(estimate.value)])
    row(
        title,
        name,
        f"{statistics.median(ours) * 1e3:.1f}",
        f"{statistics.median(theirs) * 1e3:,.1f}",
        f"{statistics.median(theirs) / statistics.median(ours):.1f}×",
        relative_errors(value, truth),
        "exact" if truth is their_value else relative_errors(their_value, truth),
        f"{compile_seconds:.1f}",
    )


def main(python: str, only: str = "") -> None:
    problems = {name: trained(name) for name in SHAPES}
    with tempfile.TemporaryDirectory() as scratch:
        folder = pathlib.Path(scratch)
        for name, (layers, batch) in problems.items():
            np.savez(folder / name, *batch, *jax.tree.leaves(layers))
        command = [python, str(pathlib.Path(__file__).with_name("backpack_peer.py")), scratch]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, text=True, **pipes) as process:
            columns = "Work", "Network", "ms", "BackPACK's ms", "Speed-up", "Error", "Its error"
            header("Beside BackPACK", *columns, "Compile, s")
            for case in ROWS:
                if only in case[0]:
                    compare(Peer(process, folder), problems[case[1]], case)


if __name__ == "__main__":
    main(*sys.argv[1:])
