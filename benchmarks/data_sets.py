"""Curvature over a data set: what the loop and the Fisher diagonals cost, and errors of sums."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from benchmarks.harness import header, interleaved, race, row
from examples import digits

KEY = jax.random.key(0)
LOSS = "softmax_cross_entropy"


def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
    return digits.cross_entropy(digits.mlp(params, x), y)


def sample(params: Any, x: jax.Array, key: jax.Array) -> jax.Array:
    return jax.random.categorical(key, digits.mlp(params, x))


def random_batch(seed: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    return rng.normal(size=(size, 784)).astype(np.float32), rng.integers(10, size=size)


def loop(params: Any, size: int, probes: int) -> None:
    """The bare calls are jitted ahead, and their results dropped."""
    batches = [random_batch(seed, size) for seed in range(100)]
    estimator = functools.partial(jd.gauss_newton_diagonal, digits.mlp, LOSS, num_probes=probes)
    jitted = jax.jit(estimator)

    def bare() -> None:
        for batch in batches:
            jax.block_until_ready(jitted(params, batch, KEY))

    calls = [
        bare,
        lambda: jd.over_batches(jitted, params, batches, KEY),
        lambda: jd.over_batches(estimator, params, batches, KEY),
    ]
    theirs, *ours = interleaved(calls, 3)
    row(size, probes, f"{theirs:.2f}", *(f"{seconds / theirs:.2f}×" for seconds in ours))


def fisher(params: Any) -> None:
    works = {
        "The gradient": lambda p, batch: jax.grad(loss)(p, *batch),
        "`empirical_fisher_diagonal`": lambda p, b: jd.empirical_fisher_diagonal(loss, p, b).value,
        "`fisher_diagonal`": lambda p, b: jd.fisher_diagonal(loss, sample, p, b, KEY).value,
    }
    timings = race(list(works.values()), params, random_batch(0, 256), rounds=31)
    header("The same MLP, 256 examples", "Work", "ms", "Gradients")
    for name, timing in zip(works, timings, strict=True):
        row(name, f"{timing.seconds * 1e3:.1f}", f"{timing.seconds / timings[0].seconds:.2f}")


def layer_traces(runs: int = 500) -> None:
    batch, _ = digits.split(digits.load()[0], 128)
    start = digits.init_mlp(KEY, (64, 32, 32, 10))
    params = digits.fit(lambda p: loss(p, *batch), start, 60, 1e-3)

    def traces(diagonal: Any) -> jax.Array:
        return jnp.stack([layer["w"].sum() + layer["b"].sum() for layer in diagonal])

    hessian = functools.partial(jd.hessian_diagonal, loss, params, args=batch, reduce=traces)
    squares = functools.partial(
        jd.gauss_newton_diagonal, digits.mlp, LOSS, params, batch, reduce=traces
    )
    cases = {
        "Hessian, `Rademacher`": (hessian, jd.Rademacher()),
        "Hessian, `CurvaturePropagation`": (hessian, jd.CurvaturePropagation()),
        "Gauss-Newton": (squares, jd.Rademacher()),
    }
    title = f"Each layer's trace of a 64-32-32-10 MLP, 16 probes, {runs} keys"
    header(title, "Estimate", "Relative error", "95% coverage")
    for name, (estimator, method) in cases.items():
        exact = estimator(KEY, method=jd.Exact()).value
        run = functools.partial(estimator, num_probes=16, method=method)
        found = jax.lax.map(run, jax.random.split(KEY, runs))
        low, high = found.interval(0.05)
        errors = np.sqrt(np.mean((found.value / exact - 1) ** 2, 0))
        covered = np.mean((low <= exact) & (exact <= high), 0)
        row(name, ", ".join(f"{x:.2g}" for x in errors), ", ".join(f"{x:.0%}" for x in covered))


def main() -> None:
    params = digits.init_mlp(KEY, (784, 512, 256, 10))
    columns = "Examples", "Probes", "Bare calls, s", "Jitted estimator", "Plain estimator"
    header("100 batches of a 784-512-256-10 MLP, and `over_batches` against that", *columns)
    for size, probes in [(128, 1), (512, 1), (512, 8)]:
        loop(params, size, probes)
    fisher(params)
    layer_traces()


if __name__ == "__main__":
    main()
