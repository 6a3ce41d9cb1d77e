"""How time and memory grow with ten times the size, and ten times the probes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxdiag as jd
from benchmarks.harness import header, race, row
from benchmarks.speed import KEY, mlp_loss, mlp_problem, stencil
from examples import circuit

Workload = tuple[Callable[[Any], Any], Any]  # A function, and the arrays that it takes.


def on_stencil(size: int, probes: int) -> Workload:
    return lambda key: jd.diagonal(stencil, size, key, num_probes=probes), KEY


def bare_stencil(size: int, products: int) -> Workload:
    def run(v: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, products, lambda _, v: stencil(v) / 4, v)

    return run, jax.random.normal(KEY, (size,))


def on_network(width: int, probes: int, method: Any = jd.Rademacher()) -> Workload:
    def run(data: Any) -> jd.Estimate:
        (params, batch), key = data
        return jd.hessian_diagonal(
            mlp_loss, params, key, num_probes=probes, method=method, args=(batch,)
        )

    return run, (mlp_problem((784, width, 10)), KEY)


def on_examples(examples: int, probes: int) -> Workload:
    def model(params: Any, x: jax.Array) -> jax.Array:
        (w, b), (v, c) = params
        return jnp.tanh(x @ w + b) @ v + c

    def run(data: Any) -> jd.Estimate:
        (params, batch), key = data
        loss = "softmax_cross_entropy"
        return jd.gauss_newton_diagonal(model, loss, params, batch, key, num_probes=probes)

    return run, (mlp_problem((784, 256, 10), examples), KEY)


def on_inputs(size: int, samples: int) -> Workload:
    def run(key: jax.Array) -> jd.Sensitivity:
        inputs = jd.Uniform(jnp.zeros(size), 1)
        return jd.dgsm(lambda x: jnp.sum(x[1:] * jnp.sin(x[:-1])), inputs, key, num_samples=samples)

    return run, KEY


def on_circuit(samples: int) -> Workload:
    return lambda key: jd.dgsm(circuit.voltage, circuit.INPUTS, key, num_samples=samples), KEY


def compare(name: str, *workloads: Workload) -> None:
    functions = [lambda data, i=i, run=run: run(data[i]) for i, (run, _) in enumerate(workloads)]
    base, *grown = race(functions, [data for _, data in workloads], rounds=5)
    cells = [
        f"{each.seconds / base.seconds:.1f}× / {each.mebibytes / base.mebibytes:.1f}×"
        for each in grown
    ]
    row(
        name,
        f"{base.seconds * 1e3:.0f}",
        f"{base.mebibytes:.1f}",
        *["–"] * (2 - len(cells)),
        *cells,
    )


def main() -> None:
    title = "Growth of time / memory, with standard errors"
    header(title, "Workload", "ms", "MiB", "10× the size", "10× the probes")
    propagated = functools.partial(on_network, method=jd.CurvaturePropagation())
    for name, make, size, probes in [
        ("Stencil, n = 10⁵, 128 probes", on_stencil, 10**5, 128),
        ("Stencil, n = 10⁶, 128 probes", on_stencil, 10**6, 128),
        ("Its 128 products alone, with no jaxdiag", bare_stencil, 10**6, 128),
        ("Hessian of a 784-256-10 MLP, 16 probes", on_network, 256, 16),
        ("The same by curvature propagation", propagated, 256, 16),
        ("Its Gauss-Newton diagonal, 1,024 examples, 8 probes", on_examples, 1024, 8),
        ("DGSM, 1,000 inputs, 2,048 samples", on_inputs, 1000, 2048),
    ]:
        compare(name, make(size, probes), make(10 * size, probes), make(size, 10 * probes))
    compare("DGSM of the circuit, 2²⁰ samples", on_circuit(2**20), on_circuit(10 * 2**20))


if __name__ == "__main__":
    main()
