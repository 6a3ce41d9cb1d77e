"""DGSM of the circuit model: speed beside jaxgsa and SALib, and Sobol against random sampling."""

import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from SALib.analyze import dgsm as salib_dgsm
from SALib.sample import finite_diff

import jaxdiag as jd
from benchmarks.harness import header, interleaved, race, row, speed_header, speed_row
from examples import circuit

KEY = jax.random.key(0)
LOW, HIGH = np.array(list(circuit.RANGES.values()), np.float32).T


def voltage(x: Any) -> Any:
    return circuit.voltage(dict(zip(circuit.RANGES, x, strict=True)))


def beside_jaxgsa(count: int) -> None:
    import jaxgsa

    problem = jaxgsa.Problem.from_dict(circuit.RANGES)

    def peer(key: jax.Array) -> Any:
        # Its own sampler runs on the host. Sampling in JAX lets the whole call be jitted.
        points = jax.random.uniform(key, (count, 6), minval=LOW, maxval=HIGH)
        return jaxgsa.dgsm.indices(problem, points, fn=voltage)

    def named(key: jax.Array) -> Any:
        return jd.dgsm(circuit.voltage, circuit.INPUTS, key, num_samples=count)

    def one_array(key: jax.Array) -> Any:
        return jd.dgsm(voltage, jd.Uniform(LOW, HIGH), key, num_samples=count)

    *ours, theirs = race([named, one_array, peer], KEY, rounds=15)
    speed_header("DGSM of the circuit model, 2²⁰ random samples")
    for name, timing in zip(["Six named inputs", "One array of six"], ours, strict=True):
        speed_row(name, "jaxgsa", timing, theirs)


def beside_salib(count: int) -> None:
    problem = {
        "num_vars": 6,
        "names": list(circuit.RANGES),
        "bounds": list(circuit.RANGES.values()),
    }

    def peer() -> Any:
        points = finite_diff.sample(problem, count, seed=1)
        return salib_dgsm.analyze(problem, points, voltage(points.T), num_resamples=2)

    run = jax.jit(lambda key: jd.dgsm(circuit.voltage, circuit.INPUTS, key, num_samples=count))
    ours, theirs = interleaved([lambda: run(KEY), peer], 3)
    header(f"The same, {count:,} samples", "ms", "SALib's ms", "Speed-up")
    row(f"{ours * 1e3:.2f}", f"{theirs * 1e3:.0f}", f"{theirs / ours:.0f}×")


def accuracy(count: int, runs: int = 400) -> None:
    exact = np.array([measure for _, measure in sorted(circuit.quadrature().items())])
    header(
        f"Normwise error at {count} samples, {runs} keys",
        "Sampling",
        "Median",
        "RMS",
        "Reported/true error",
        "95% coverage",
    )
    for sampling in ("random", "sobol"):

        def run(key: jax.Array, sampling: str = sampling) -> Any:
            result = jd.dgsm(
                circuit.voltage,
                circuit.INPUTS,
                key,
                num_samples=count,
                sampling=sampling,
                rescale=True,
            )
            fields = result.value, result.stderr, *result.interval(0.05)
            return [jnp.stack(jax.tree.leaves(field)) for field in fields]

        value, stderr, low, high = map(np.asarray, jax.lax.map(run, jax.random.split(KEY, runs)))
        errors = np.abs(value - exact).max(1) / exact.max()
        ratios = np.sqrt((stderr**2).mean(0) / ((value - exact) ** 2).mean(0))
        row(
            sampling,
            f"{np.median(errors):.1e}",
            f"{np.sqrt(np.mean(errors**2)):.1e}",
            f"{ratios.min():.2f}–{ratios.max():.2f}",
            f"{np.mean((low <= exact) & (exact <= high)):.1%}",
        )


def main() -> None:
    if importlib.util.find_spec("jaxgsa"):
        beside_jaxgsa(2**20)
    else:
        print("\njaxgsa is not installed: it needs Python 3.12 or later.")
    beside_salib(2**14)
    accuracy(4096)


if __name__ == "__main__":
    main()
