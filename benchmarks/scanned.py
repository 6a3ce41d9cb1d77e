"""Networks whose layers run under `scan` and `remat`, as large JAX models are written."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from benchmarks.harness import header, interleaved, race, relative_errors, row
from examples import digits
from examples.decoder import Problem

KEY = jax.random.key(0)
PROBES, ENTRIES, KEYS = 8, 256, 8
METHODS = [jd.Rademacher(), jd.CurvaturePropagation(), jd.LocalCurvature()]


def hessian(loss: Callable[..., jax.Array], method: Any) -> Callable[..., jd.Estimate]:
    return lambda params, batch, key: jd.hessian_diagonal(
        loss, params, key, num_probes=PROBES, method=method, args=(batch,)
    )


def compile_timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    return program, time.perf_counter() - start


def accuracy() -> None:
    problem = Problem.of(depth=4, width=64, sequences=16, length=32)
    batch = problem.batch
    params = digits.fit(lambda p: problem.loss()(p, batch), problem.params, 40, 1e-3)
    cases = [(method, scanned) for method in METHODS for scanned in (False, True)]
    compiled = [compile_timed(hessian(problem.loss(s), m), params, batch, KEY) for m, s in cases]
    seconds = interleaved([functools.partial(run, params, batch, KEY) for run, _ in compiled], 5)
    matvec = jd.hessian_matvec(problem.loss(), params, args=(batch,))
    check = jd.spot_check(compiled[0][0](params, batch, KEY), matvec, KEY, num_entries=ENTRIES)
    exact = np.asarray(check.exact, float)
    columns = "Method", "Layers", "Error", "ms", "Error² × time over unrolled", "Compile, s"
    header("A decoder of 4 layers, 8 probes", *columns)
    costs = {}
    for (method, scanned), (run, compile_seconds), taken in zip(
        cases, compiled, seconds, strict=True
    ):
        estimates = [run(params, batch, key) for key in jax.random.split(KEY, KEYS)]
        values = np.array([ravel_pytree(e.value)[0][check.entries] for e in estimates])
        costs[scanned] = np.mean((values - exact) ** 2) * taken
        row(
            f"`{type(method).__name__}`",
            "scanned" if scanned else "unrolled",
            relative_errors(values, exact),
            f"{taken * 1e3:,.0f}",
            f"{costs[True] / costs[False]:.2f}×" if scanned else "–",
            f"{compile_seconds:.1f}",
        )


def depth_and_memory() -> None:
    header(
        "The scanned decoder, 8 probes",
        "Work",
        "Memory over the gradient's, 24 layers",
        "Compile, s, at 4 / 24 layers",
    )
    problems = [Problem.of(depth, width=32, sequences=32, length=128) for depth in (4, 24)]

    def gauss_newton(problem: Problem) -> Callable[..., jd.Estimate]:
        loss = "softmax_cross_entropy"
        return functools.partial(jd.gauss_newton_diagonal, problem.model, loss, num_probes=PROBES)

    works = {
        "The gradient": lambda problem: lambda p, batch, _: jax.grad(problem.loss())(p, batch),
        **{
            f"`{type(m).__name__}`": lambda problem, m=m: hessian(problem.loss(), m)
            for m in METHODS
        },
        "`gauss_newton_diagonal`": gauss_newton,
    }
    memory = {}
    for name, work in works.items():
        (_, shallow), (program, deep) = (
            compile_timed(work(problem), problem.params, problem.batch, KEY) for problem in problems
        )
        memory[name] = program.memory_analysis().temp_size_in_bytes
        row(
            name,
            f"{memory[name] / memory['The gradient']:.1f}× ({memory[name] / 2**20:.0f} MiB)",
            f"{shallow:.1f} / {deep:.1f}",
        )


def one_probe() -> None:
    def model(params: Any, x: jax.Array) -> jax.Array:
        layer = jax.checkpoint(lambda h, wb: (jnp.tanh(h @ wb[0] + wb[1]), None))
        return jax.lax.scan(layer, x, params["layers"])[0] @ params["head"]

    def gradient(params: Any, batch: Any) -> Any:
        return jax.grad(lambda p: digits.cross_entropy(model(p, batch[0]), batch[1]))(params)

    def probe(params: Any, batch: Any) -> Any:
        return jd.gauss_newton_diagonal(model, "softmax_cross_entropy", params, batch, KEY).value

    w, head, x = (jax.random.normal(KEY, shape) for shape in [(8, 512, 512), (512, 10), (256, 512)])
    params = {"layers": (w / 512**0.5, jnp.zeros((8, 512))), "head": head / 512**0.5}
    ours, theirs = race([probe, gradient], params, (x, jnp.arange(256) % 10), rounds=15)
    header("A scanned MLP: 8 layers of width 512, 256 examples", "Work", "ms", "Gradients")
    row(
        "One Gauss-Newton probe",
        f"{ours.seconds * 1e3:.1f}",
        f"{ours.seconds / theirs.seconds:.2f}",
    )


if __name__ == "__main__":
    one_probe()
    depth_and_memory()
    accuracy()
