"""Sensitivity analysis: speed beside jaxgsa and SALib, accuracy, and coverage."""

import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from SALib.analyze import dgsm as salib_dgsm
from SALib.analyze import sobol as salib_indices
from SALib.sample import finite_diff
from SALib.sample import sobol as salib_design

import jaxdiag as jd
from benchmarks.harness import header, interleaved, race, row, speed_header, speed_row
from benchmarks.models import MODELS, exact_indices
from examples import circuit

KEY = jax.random.key(0)
LOW, HIGH = np.array(list(circuit.RANGES.values()), np.float32).T
PROBLEM = {"num_vars": 6, "names": list(circuit.RANGES), "bounds": list(circuit.RANGES.values())}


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
    def peer() -> Any:
        points = finite_diff.sample(PROBLEM, count, seed=1)
        return salib_dgsm.analyze(PROBLEM, points, voltage(points.T), num_resamples=2)

    run = jax.jit(lambda key: jd.dgsm(circuit.voltage, circuit.INPUTS, key, num_samples=count))
    ours, theirs = interleaved([lambda: run(KEY), peer], 3)
    header(f"The same, {count:,} samples", "ms", "SALib's ms", "Speed-up")
    row(f"{ours * 1e3:.2f}", f"{theirs * 1e3:.0f}", f"{theirs / ours:.0f}×")


def total_indices(count: int) -> None:
    """All take count·(6 + 2) evaluations at Sobol points, but `sobol_indices` count·1.5, with a
    gradient as three. Only jaxdiag's errors are computed."""
    import jaxgsa

    exact = exact_indices(MODELS["OTL circuit"], 21)
    problem = jaxgsa.Problem.from_dict(circuit.RANGES)
    inputs = jd.from_salib(PROBLEM)

    @jax.jit
    def ours(key: jax.Array) -> Any:
        found = jd.total_indices(voltage, inputs, key, num_samples=count, sampling="sobol")
        return found.value, found.stderr

    @jax.jit
    def with_gradients(key: jax.Array) -> Any:
        found = jd.sobol_indices(voltage, inputs, key, num_samples=count // 2).total
        return found.value, found.stderr

    def design() -> Any:
        options = {"calc_second_order": False, "seed": 0, "verbose": False}
        return jaxgsa.sobol.sample(problem, base_n=count, **options)

    made = design()
    points = jnp.asarray(made.samples)
    analyse = jax.jit(lambda x: jaxgsa.sobol.indices(made, jax.vmap(voltage)(x))[1])

    def salib() -> Any:
        x = salib_design.sample(PROBLEM, count, calc_second_order=False, seed=1)
        options = {"calc_second_order": False, "num_resamples": 2}
        return salib_indices.analyze(PROBLEM, voltage(x.T), **options)["ST"]

    calls = {
        "`total_indices`": lambda: ours(KEY)[0],
        "`sobol_indices`": lambda: with_gradients(KEY)[0],
        "jaxgsa": lambda: analyse(jnp.asarray(design().samples)),
        "jaxgsa, with its points made beforehand": lambda: analyse(points),
        "SALib": salib,
    }
    seconds = interleaved(list(calls.values()), 5)
    header(f"Total indices, {count:,} samples", "Library", "ms", "Over the first", "Largest error")
    for (name, call), time in zip(calls.items(), seconds, strict=True):
        error = np.abs(np.ravel(call()) - exact).max()
        row(name, f"{time * 1e3:.1f}", f"{time / seconds[0]:.1f}×", f"{error:.0e}")


def coverage(count: int = 1024, runs: int = 400) -> None:
    """The least over the inputs whose index is above 0.001."""
    header(
        f"Coverage at 95%, {count:,} samples, {runs} keys; random / Sobol points",
        *(
            "Model",
            "`sobol_interval`",
            "Its mean width",
            "Runs with a jump flagged",
        ),
    )
    for name, model in MODELS.items():
        exact = exact_indices(model)
        counted = exact > 0.001
        cells = []
        for sampling in ("random", "sobol"):

            def run(key: jax.Array, model: Any = model, sampling: str = sampling) -> Any:
                options = {"num_samples": count, "sampling": sampling}
                result = jd.dgsm(model.f, model.inputs, key, **options)
                fields = *result.sobol_interval(), result.flags["jump"]
                return [jnp.stack(field) for field in fields]

            low, high, jump = jax.device_get(jax.lax.map(run, jax.random.split(KEY, runs)))
            cells.append([
                f"{((low <= exact) & (exact <= high)).mean(0)[counted].min():.0%}",
                f"{(high - low)[:, counted].mean():.2f}",
                f"{jump.any(1).sum()}",
            ])  # fmt: skip
        row(name, *(" / ".join(pair) for pair in zip(*cells, strict=True)))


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
        total_indices(2**16)
    else:
        print("\njaxgsa is not installed: it needs Python 3.12 or later.")
    beside_salib(2**14)
    accuracy(4096)
    coverage()


if __name__ == "__main__":
    main()
