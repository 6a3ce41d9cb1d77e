"""The five experiments of Hallman, Ipsen and Saibaba at their own settings, with our bounds."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxdiag as jd
from examples import circuit, figures

SIZE = 100
THETAS = {1: (0.01, 0.04, 0.1), 2: (0.1, 0.5, 1.0), 3: (0.1, 0.5, 1.0)}
ESTIMATORS = {
    "Rademacher": jd.Rademacher(),
    "normalized Gaussian": jd.NormalizedGaussian(),
    "Gaussian": jd.Gaussian(),
    "sparse, s = 3": jd.SparseRademacher(3),
}
SPARSITIES = {f"s = {s}": jd.SparseRademacher(s) for s in (1, 3, 10, 50)}
COUNTS = 8 * 2 ** np.arange(10)
DECAY = np.exp(-10 * np.arange(1, SIZE + 1) / SIZE)


def matrix(number: int, theta: float, n: int = SIZE) -> np.ndarray:
    """I + θ·ones; xxᵀ/‖x‖² with xⱼ = exp(−j(1 − θ)); tridiagonal with θ beside ones."""
    if number == 1:
        return np.eye(n) + theta
    if number == 2:
        x = np.exp(-np.arange(1, n + 1) * (1 - theta))
        return np.outer(x, x) / (x @ x)
    return np.eye(n) + theta * (np.eye(n, k=1) + np.eye(n, k=-1))


def error_curves(run: Callable[[jax.Array], Any], exact: Any, runs: int) -> np.ndarray:
    """Each run's normwise relative error at each of `COUNTS`, by merging runs of the first."""

    def grow(total: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        return jd.merge(total, run(key)), jnp.abs(
            jnp.hstack(jax.tree.leaves(total.value)) - exact
        ).max()

    def curve(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, COUNTS[-1] // COUNTS[0] + 1)
        return jax.lax.scan(grow, run(keys[0]), keys[1:])[1][COUNTS // COUNTS[0] - 1]

    return np.asarray(jax.vmap(curve)(jax.random.split(jax.random.key(0), runs))) / np.max(exact)


def probing_errors(A: np.ndarray, method: Any, runs: int) -> np.ndarray:
    run = functools.partial(jd.diagonal, *jd.as_operator(A), num_probes=COUNTS[0], method=method)
    return error_curves(run, np.diag(A), runs)


def quadratic_errors(runs: int) -> np.ndarray:
    """f = xᵀSx/2 with diagonal S on [−1, 1]ⁿ has measures s²/3."""
    inputs = jd.Uniform(-np.ones(SIZE), 1)
    run = functools.partial(jd.dgsm, lambda x: DECAY @ x**2 / 2, inputs, num_samples=COUNTS[0])
    return error_curves(run, DECAY**2 / 3, runs)


def band(ax: Any, errors: np.ndarray, label: str) -> str:
    """The mean, between the 2.5% and 97.5% quantiles."""
    colour = ax.loglog(COUNTS, errors.mean(0), label=label)[0].get_color()
    ax.fill_between(
        COUNTS, *np.quantile(errors, [0.025, 0.975], axis=0), color=colour, alpha=0.2, lw=0
    )
    ax.set(xlabel="samples", ylabel="normwise relative error")
    return colour


def bound_line(ax: Any, bound: jd.bounds.Bound, delta: float, style: str, **options: Any) -> None:
    ax.loglog(COUNTS, [bound.error(count, delta) for count in COUNTS], style, **options)


def experiment_1() -> None:
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 4), layout="constrained")
    figure.suptitle(
        "Rademacher probes, 10 runs. Bounds at δ = 1e-16: the paper's dotted, sharp dashed"
    )
    for ax, (number, thetas) in zip(axes, THETAS.items(), strict=True):
        for theta in thetas:
            A = matrix(number, theta)
            colour = band(ax, probing_errors(A, jd.Rademacher(), 10), f"θ = {theta}")
            bound_line(ax, jd.bounds.normwise(A), 1e-16, ":", color=colour)
            bound_line(ax, jd.bounds.normwise(A, sharp=True), 1e-16, "--", color=colour, lw=0.8)
        ax.set_title(f"Test matrix {number}")
        ax.legend()
    figures.save(figure, "paper-1")


def experiments_2_and_3() -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    figure.suptitle("Test matrix 1, θ = 0.01, 100 runs. Dashed: sharp bounds at δ = 0.025")
    A = matrix(1, 0.01)
    for ax, methods in zip(axes, (ESTIMATORS, SPARSITIES), strict=True):
        for label, method in methods.items():
            colour = band(ax, probing_errors(A, method, 100), label)
            bound_line(
                ax, jd.bounds.normwise(A, method, sharp=True), 0.025, "--", color=colour, lw=0.8
            )
        ax.legend()
    figures.save(figure, "paper-2-3")


def experiments_4_and_5() -> None:
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    exact = np.array(jax.tree.leaves(circuit.quadrature()))
    run = functools.partial(
        jd.dgsm, circuit.voltage, circuit.INPUTS, num_samples=COUNTS[0], rescale=True
    )
    panels = {
        "Quadratic, n = 100": (quadratic_errors(100), jd.bounds.dgsm(DECAY**2 / 3, DECAY.max())),
        "Circuit, against 15⁶-point quadrature": (
            error_curves(run, exact, 100),
            jd.bounds.dgsm(exact, 3),
        ),
    }
    for ax, (title, (errors, bound)) in zip(axes, panels.items(), strict=True):
        band(ax, errors, "DGSM, 100 runs")
        for delta in (1e-16, 1e-8, 1e-1):
            bound_line(ax, bound, delta, ":", label=f"bound, δ = {delta:g}")
        ax.set_title(title)
        ax.legend()
    figures.save(figure, "paper-4-5")


def illustrative_examples() -> None:
    """The constants of the DGSM bound for f = hᵀx and f = xᵀSx/2, from estimated measures."""
    inputs, key = jd.Uniform(-np.ones(SIZE), 1), jax.random.key(0)
    models = {"linear": (lambda x: DECAY @ x, 1), "quadratic": (lambda x: DECAY @ x**2 / 2, 1 / 3)}
    for name, (f, factor) in models.items():
        measures = jd.dgsm(f, inputs, key, num_samples=4096, sampling="sobol").value
        for source, c in (("estimated", measures), ("exact", factor * DECAY**2)):
            constants = jd.bounds.dgsm(c, DECAY.max()).constants
            print(f"{name}, {source}:", ", ".join(f"{k} = {x:.4f}" for k, x in constants.items()))


def main() -> None:
    experiment_1()
    experiments_2_and_3()
    illustrative_examples()
    experiments_4_and_5()


if __name__ == "__main__":
    main()
