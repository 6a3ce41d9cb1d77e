"""Sobol indices beside SciPy, SALib and jaxgsa.

`python -m benchmarks.sobol PART …` prints some of the tables: simulators, gradients, tables,
epidemic, first_answers or growth.
"""

import functools
import importlib.util
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from SALib.analyze import sobol as salib_indices
from SALib.sample import sobol as salib_design
from scipy import stats

import jaxdiag as jd
from benchmarks import models
from benchmarks.harness import header, race, row
from benchmarks.models import Model

SAMPLES, ROWS, RUNS, PEER_RUNS, GRADIENT = 1024, 500, 12, 24, 3
KEY = jax.random.key(0)
SIGMAS = np.array([1, 0.7, 0.3])
PISTON = (30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)
MODELS = models.MODELS | {
    "Piston": Model(models.piston, models.uniform(*PISTON)),
    "A product of steps": Model(models.steps, models.uniform(*[(0, 1)] * 4)),
    "A product of 100": Model(models.product, models.uniform(*[(0, 1)] * 100)),
    "Three log-normals": Model(models.log_normal_product, [stats.lognorm(s) for s in SIGMAS]),
}
SMOOTH = ["Ishigami", "Sobol-G", "Borehole", "Wing weight", "Piston", "OTL circuit"]


def of_product(relative_variances: np.ndarray) -> np.ndarray:
    whole = np.prod(1 + relative_variances)
    totals = relative_variances * whole / (1 + relative_variances)
    return np.stack([relative_variances, totals]) / (whole - 1)


def of_levels(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    quantiles = [law.ppf if hasattr(law, "ppf") else law.icdf for law in model.inputs]
    return lambda u: model.f([q(x) for q, x in zip(quantiles, u, strict=True)], np)


def by_scipy(model: Model, count: int, seed: int) -> np.ndarray:
    cube = [stats.uniform()] * len(model.inputs)
    found = stats.sobol_indices(func=of_levels(model), n=count, dists=cube, rng=seed)
    return np.stack([found.first_order, found.total_order])


def by_salib(model: Model, count: int, seed: int) -> np.ndarray:
    size = len(model.inputs)
    problem = {"num_vars": size, "names": list(map(str, range(size))), "bounds": [[0, 1]] * size}
    u = salib_design.sample(problem, count, calc_second_order=False, seed=seed)
    options = {"calc_second_order": False, "num_resamples": 2}
    found = salib_indices.analyze(problem, of_levels(model)(u.T), **options)
    return np.stack([found["S1"], found["ST"]])


def by_jaxgsa(model: Model, count: int, seed: int) -> np.ndarray:
    import jaxgsa

    problem = jaxgsa.Problem.from_dict({f"x{i}": (0, 1) for i in range(len(model.inputs))})
    options = {"calc_second_order": False, "seed": seed, "verbose": False}
    design = jaxgsa.sobol.sample(problem, base_n=count, **options)
    y = jnp.asarray(of_levels(model)(np.asarray(design.samples, float).T))
    return np.stack([np.ravel(x) for x in jaxgsa.sobol.indices(design, y)[:2]])


def by_quadrature(model: Model, degree: int) -> np.ndarray:
    """By the tensor Gauss-Legendre rule, for a smooth model of uniform inputs."""
    (nodes, weights), size = np.polynomial.legendre.leggauss(degree), len(model.inputs)
    y = of_levels(model)(np.ix_(*[(nodes + 1) / 2] * size))

    def mean(x: np.ndarray, axes: Any) -> np.ndarray:
        for axis in axes:
            x = np.expand_dims(np.tensordot(x, weights / 2, (axis, 0)), axis)
        return x

    y, every = y - mean(y, range(size)), set(range(size))
    first = [mean(mean(y, every - {i}) ** 2, [i]).item() for i in range(size)]
    total = [mean((y - mean(y, [i])) ** 2, every).item() for i in range(size)]
    return np.array([first, total]) / mean(y**2, every).item()


@functools.cache
def exact(name: str) -> np.ndarray:
    """Closed forms where there are any, or else quadrature, or else SciPy on 2¹⁸ points."""
    if degree := {"Borehole": 8, "Wing weight": 5, "Piston": 11, "OTL circuit": 14}.get(name):
        return by_quadrature(MODELS[name], degree)
    if name == "Ishigami":
        a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
        return np.array([[a, b, 0], [a + ac, b, ac]]) / (a + b + ac)
    variances = {
        "Sobol-G": 1 / (3 * (1 + np.array([0, 1, 4.5, 9, 99, 99, 99, 99])) ** 2),
        "A product of 100": models.SLOPES**2 / 12,
        "A product of steps": models.THRESHOLDS
        * (1 - models.THRESHOLDS)
        / (2 - models.THRESHOLDS) ** 2,
        "Three log-normals": np.expm1(SIGMAS**2),
    }
    if name in variances:
        return of_product(variances[name])
    return np.median([by_scipy(MODELS[name], 2**18, seed) for seed in range(3)], 0)


def indices(found: jd.SobolIndices) -> np.ndarray:
    return np.array([found.first_order.value, found.total.value])


def ours(f: Any, model: Model, runs: int = RUNS, **options: Any) -> tuple[np.ndarray, float]:
    """Each run's indices, and the mean cost."""
    is_long = len(model.inputs) > 20
    inputs = jd.Uniform(np.zeros(len(model.inputs)), 1) if is_long else model.inputs
    keys = jax.random.split(KEY, runs)
    found = [jd.sobol_indices(f, inputs, key, num_samples=SAMPLES, **options) for key in keys]
    costs = [int(GRADIENT * x.num_gradients + x.num_evaluations) for x in found]
    return np.array([indices(x) for x in found]), float(np.mean(costs))


def pooled_rms(values: Any, truth: np.ndarray) -> str:
    return f"{np.sqrt(np.mean((np.array(values) - truth) ** 2)):.1e}"


def rms(values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For the first-order indices and for the total ones."""
    return np.sqrt(np.mean((values - truth) ** 2, (0, 2)))


def peer_errors(peer: Any, model: Model, truth: np.ndarray, cost: float) -> np.ndarray:
    """A peer takes a power of two, so its error is interpolated between the two around the cost."""
    power = np.log2(cost / (len(model.inputs) + 2))
    around = [int(power), int(power) + 1]
    runs = [np.stack([peer(model, 2**n, seed) for seed in range(PEER_RUNS)]) for n in around]
    low, high = (np.log(rms(each, truth)) for each in runs)
    return np.exp(low + (power - around[0]) * (high - low))


PEERS = {"SciPy": by_scipy, "SALib": by_salib}
PEERS |= {"jaxgsa": by_jaxgsa} if importlib.util.find_spec("jaxgsa") else {}


def simulators() -> None:
    header(f"RMS error of NumPy models, at {SAMPLES:,} × (n + 2) runs", "Model", "jaxdiag", *PEERS)
    for name in [*SMOOTH, "A product of steps"]:
        model, truth = MODELS[name], exact(name)
        options = {"mode": "finite_difference", "vectorized": True}
        runs = RUNS if name in SMOOTH else PEER_RUNS
        own, _ = ours(functools.partial(model.f, xp=np), model, runs, **options)
        others = [[peer(model, SAMPLES, k) for k in range(PEER_RUNS)] for peer in PEERS.values()]
        row(name, *(pooled_rms(each, truth) for each in (own, *others)))


def gradients() -> None:
    title = f"First-order / total indices of JAX models, with a gradient as {GRADIENT} runs"
    header(title, "Model", "Cost", "RMS error", "SciPy's at that cost")
    for name in [*SMOOTH[:4], "Flood", "A product of 100", "Three log-normals"]:
        model, truth = MODELS[name], exact(name)
        values, cost = ours(model.f, model)
        errors = rms(values, truth), peer_errors(by_scipy, model, truth, cost)
        row(name, f"{cost:,.0f}", *(" / ".join(f"{x:.1e}" for x in each) for each in errors))


def by_pce(model: Model, x: np.ndarray, y: np.ndarray, order: int) -> np.ndarray:
    import jaxgsa

    ranges = {f"x{i}": tuple(map(float, law.support())) for i, law in enumerate(model.inputs)}
    found = jaxgsa.pce.analyze(jaxgsa.Problem.from_dict(ranges), x, y, order=order, verbose=False)
    return np.stack([np.ravel(found.S1), np.ravel(found.ST)])


def tables() -> None:
    """The peer gets the order that is best against the exact indices."""
    columns = "jaxdiag", "Without `inputs`", *["jaxgsa's `pce`"] * ("jaxgsa" in PEERS)
    header(f"RMS error from {ROWS} random runs", "Model", *columns)
    for name in SMOOTH:
        model, truth, runs = MODELS[name], exact(name), []
        for rng in map(np.random.default_rng, range(4)):
            x = np.stack([law.ppf(rng.random(ROWS)) for law in model.inputs], 1)
            runs.append((x, model.f(list(x.T), np)))
        cells = [
            pooled_rms([indices(jd.sobol_indices_from_samples(*run, laws)) for run in runs], truth)
            for laws in (model.inputs, None)
        ]
        if "jaxgsa" in PEERS:
            orders = (2, 3, 4) if len(model.inputs) > 3 else (6, 8, 9)
            errors = [pooled_rms([by_pce(model, *run, k) for run in runs], truth) for k in orders]
            cells.append(min(errors, key=float))
        row(name, *cells)


def epidemic() -> None:
    """The exact indices are SciPy's on 2¹⁶ points."""
    laws = models.uniform((0.3, 0.6), (0.15, 0.4), (0.08, 0.2), (0, 0.02), (1e-3, 1e-2))
    many = jax.jit(jax.vmap(models.epidemic, 1, 1))
    model = Model(lambda x, _: np.asarray(many(np.array(x)), float), laws)
    truth = np.swapaxes(by_scipy(model, 2**16, 0), 1, 2)
    values, cost = ours(models.epidemic, model, 4)
    problem = {"num_vars": 5, "names": list("abcde"), "bounds": [[0, 1]] * 5}

    def by_time(seed: int) -> np.ndarray:
        y = of_levels(model)(
            salib_design.sample(problem, SAMPLES, calc_second_order=False, seed=seed).T
        )
        found = [salib_indices.analyze(problem, each, False, 2) for each in y]
        return np.array([[x[kind] for x in found] for kind in ("S1", "ST")]).swapaxes(1, 2)

    header("An epidemic in diffrax, with 5 inputs and 25 times", "Library", "Cost", "RMS error")
    row("jaxdiag", f"{cost:,.0f}", pooled_rms(values, truth))
    row("SALib", f"{7 * SAMPLES:,}", pooled_rms([by_time(seed) for seed in range(8)], truth))


def weighted(x: Any) -> Any:
    return jnp.prod(1 + jnp.asarray(x) / np.arange(1, 101))


CUBE = jd.Uniform(np.full(3, -np.pi), np.pi)
FIRST_CALLS = {
    "Ishigami in JAX": (models.ishigami, CUBE),
    "The same under `jit`": (models.ishigami, CUBE),
    "Ishigami in NumPy": (lambda x: models.ishigami(x, np), CUBE),
    "One array of 100 inputs": (weighted, jd.Uniform(np.full(100, -1), 1)),
    "100 named scalars": (
        lambda x: weighted(list(x.values())),
        {f"x{i}": jd.Uniform(-1, 1) for i in range(100)},
    ),
}


def one_first_answer(name: str) -> None:
    call = functools.partial(jd.sobol_indices, *FIRST_CALLS[name], num_samples=SAMPLES)
    start = time.process_time()
    jax.block_until_ready((jax.jit(call) if "jit" in name else call)(KEY))
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    row(name, f"{time.process_time() - start:.1f}", f"{resident:.1f}")


def first_answers() -> None:
    header("The first answer, in a new process", "Model", "CPU seconds", "Resident GiB")
    for name in FIRST_CALLS:
        subprocess.run([sys.executable, "-m", "benchmarks.sobol", name], check=True)


def growth() -> None:
    title = f"A product of n inputs, at {SAMPLES:,} samples"
    header(
        title,
        "n",
        "Gradients",
        "Evaluations",
        "Pick-and-freeze alone",
        "ms",
        "MiB",
        "Largest error",
    )
    for size in (10, 100, 1000, 10_000):
        slopes = 2 / np.arange(1, size + 1)

        def run(key: jax.Array, slopes: np.ndarray = slopes) -> jd.SobolIndices:
            inputs = jd.Uniform(np.full(len(slopes), -0.5), 0.5)
            return jd.sobol_indices(
                lambda u: jnp.prod(1 + slopes * u), inputs, key, num_samples=SAMPLES
            )

        (timing,) = race([run], KEY, rounds=1)
        found = jax.jit(run)(KEY)
        errors = np.abs([found.first_order.value, found.total.value] - of_product(slopes**2 / 12))
        counts = size, int(found.num_gradients), int(found.num_evaluations), SAMPLES * (size + 2)
        sizes = f"{timing.seconds * 1e3:,.0f}", f"{timing.mebibytes:.0f}"
        row(*(f"{n:,}" for n in counts), *sizes, " / ".join(f"{x:.0e}" for x in errors.max(1)))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="SALib|jaxgsa")
    parts = {
        x.__name__: x for x in (simulators, gradients, tables, epidemic, first_answers, growth)
    }
    for name in sys.argv[1:] or parts:
        parts.get(name, functools.partial(one_first_answer, name))()
