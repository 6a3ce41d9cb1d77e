"""`sobol_indices` beside SciPy, SALib and jaxgsa at one cost, with a gradient as 3 evaluations."""

import importlib.util
import sys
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

SAMPLES, RUNS, PEER_RUNS, GRADIENT = 1024, 200, 32, 3
KEY = jax.random.key(0)
SIGMAS = np.array([1, 0.7, 0.3])
MODELS = {name: model for name, model in models.MODELS.items() if name != "OTL circuit"} | {
    "A product of 100": Model(models.product, models.uniform(*[(0, 1)] * 100)),
    "Three log-normals": Model(models.log_normal_product, [stats.lognorm(s) for s in SIGMAS]),
}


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


def exact(name: str) -> np.ndarray:
    """Closed forms where there are any, and otherwise three runs of SciPy on 2¹⁸ points."""
    if name == "Ishigami":
        a, b, ac = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
        return np.array([[a, b, 0], [a + ac, b, ac]]) / (a + b + ac)
    variances = {
        "Sobol-G": 1 / (3 * (1 + np.array([0, 1, 4.5, 9, 99, 99, 99, 99])) ** 2),
        "A product of 100": models.SLOPES**2 / 12,
        "Three log-normals": np.expm1(SIGMAS**2),
    }
    if name in variances:
        return of_product(variances[name])
    return np.median([by_scipy(MODELS[name], 2**18, seed) for seed in range(3)], 0)


def ours(model: Model) -> tuple[np.ndarray, ...]:
    """Each run's values, their intervals' two ends, and the mean cost."""
    is_long = len(model.inputs) > 20
    inputs = jd.Uniform(np.zeros(len(model.inputs)), 1) if is_long else model.inputs

    def run(key: jax.Array) -> Any:
        found = jd.sobol_indices(model.f, inputs, key, num_samples=SAMPLES)
        kinds = [(x.value, *x.interval()) for x in (found.first_order, found.total)]
        return jnp.array(kinds), GRADIENT * found.num_gradients + found.num_evaluations

    figures, costs = jax.device_get(jax.lax.map(run, jax.random.split(KEY, RUNS)))
    return *np.moveaxis(figures, 2, 0), costs.mean()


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


def accuracy(names: list[str]) -> None:
    peers = {"SciPy": by_scipy, "SALib": by_salib}
    peers |= {"jaxgsa": by_jaxgsa} if importlib.util.find_spec("jaxgsa") else {}
    title = f"First-order / total indices at {SAMPLES:,} samples; a peer's error is over ours"
    header(title, "Model", "Cost", "RMS error", *peers, "Least coverage")
    for name in names or MODELS:
        model, truth = MODELS[name], exact(name)
        value, low, high, cost = ours(model)
        own = rms(value, truth)
        ratios = [peer_errors(peer, model, truth, cost) / own for peer in peers.values()]
        covered = np.where(truth > 0.001, np.mean((low <= truth) & (truth <= high), 0), 1)
        row(
            name,
            f"{cost:,.0f}",
            " / ".join(f"{x:.1e}" for x in own),
            *(" / ".join(f"{x:.1f}" for x in each) for each in ratios),
            " / ".join(f"{x:.0%}" for x in covered.min(1)),
        )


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
    accuracy(sys.argv[1:])
    if not sys.argv[1:]:
        growth()
