"""Error for a number of products, beside matfree's three estimators, and what it costs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import scipy.linalg
import scipy.spatial
from matfree import stochtrace
from matplotlib import pyplot
from sklearn.datasets import load_breast_cancer, load_digits

import jaxdiag as jd
from benchmarks.harness import header, race, row, speed_header, speed_row
from examples import figures, paper

KEYS = 9
Estimator = Callable[[Any, Any, jax.Array, int], jax.Array]


def matrices(n: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    basis, i = np.linalg.qr(rng.normal(size=(n, n)))[0], np.arange(1.0, n + 1)

    def spectrum(eigenvalues: np.ndarray) -> np.ndarray:
        return (basis * eigenvalues) @ basis.T

    pixels = load_digits().data[:n] / 16
    kernel = np.exp(-scipy.spatial.distance.cdist(pixels, pixels, "sqeuclidean") / 20)
    graph = networkx.to_numpy_array(networkx.barabasi_albert_graph(n, 3, seed=0))
    return {
        "I + 0.05·ones": paper.matrix(1, 0.05, n),
        "Test matrix 2, θ = 0.5": paper.matrix(2, 0.5, n),
        "Test matrix 3, θ = 0.5": paper.matrix(3, 0.5, n),
        "Eigenvalues 3 down to 1": spectrum(np.linspace(3, 1, n)),
        "Eigenvalues i⁻²": spectrum(i**-2),
        "Eigenvalues 0.7ⁱ": spectrum(0.7**i),
        "30 eigenvalues 1, the rest 10⁻³": spectrum(np.where(i <= 30, 1, 1e-3)),
        "Eigenvalues (−1)ⁱ·i⁻²": spectrum((-1) ** i * i**-2),
        "Diagonal plus rank 10": np.diag(rng.uniform(0.1, 10, n)) + spectrum(300.0 * (i <= 10)),
        "Kernel on digits": kernel,
        "Inverse of kernel + 0.1·I": np.linalg.inv(kernel + 0.1 * np.eye(n)),
        "exp of a Barabási–Albert graph": scipy.linalg.expm(graph),
        "Eigenvalues 0.9ⁱ": spectrum(0.9**i),
        "Eigenvalues (−0.8)ⁱ": spectrum((-0.8) ** i),
        "Eigenvalues −1/i": spectrum(-1 / i),
    }


def fresh_matrices(n: int) -> dict[str, np.ndarray]:
    """The margins of the intervals were set on other matrices. The processes are seen on a part
    of their range, so their variances span many decades."""
    rng = np.random.default_rng(1)
    t, seen = np.linspace(0, 1, n)[:, None], rng.uniform(0, 0.6, (40, 1))

    def smooth(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.exp(-((a - b.T) ** 2) / (2 * 0.05**2))

    def posterior(kernel: Callable[..., np.ndarray]) -> np.ndarray:
        noisy = kernel(seen, seen) + 0.01 * np.eye(len(seen))
        return kernel(t, t) - kernel(t, seen) @ np.linalg.solve(noisy, kernel(seen, t))

    def rough(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (1 + np.abs(a - b.T) / 0.1) * np.exp(-np.abs(a - b.T) / 0.1)

    features = load_breast_cancer().data[:n]
    world = networkx.connected_watts_strogatz_graph(n, 6, 0.1, seed=1)
    laplacian = networkx.laplacian_matrix(world).toarray()
    loadings = rng.standard_t(3, (n, 8))
    wide = rng.normal(size=(n, 60))
    return {
        "A Gaussian process's posterior": posterior(smooth),
        "The same, Matérn": posterior(rough),
        "Brownian covariance": np.minimum(t, t.T),
        "Hilbert's matrix": scipy.linalg.hilbert(n),
        "Hat matrix of raw features": features @ np.linalg.pinv(features),
        "A graph's resistances": np.linalg.pinv(laplacian),
        "A graph's heat kernel": scipy.linalg.expm(-3 * laplacian),
        "Heavy-tailed factor model": loadings @ loadings.T + np.diag(rng.lognormal(0, 1, n)),
        "Wishart, rank 60": wide @ wide.T,
        "An oscillating kernel": np.cos(40 * np.abs(t - t.T) ** 0.5),
    }


def ours(method: Any) -> Estimator:
    return lambda matvec, like, key, products: (
        jd.diagonal(matvec, like, key, num_probes=products, method=method).value
    )


def peer(estimator: Any, integrand: Any, cost: int = 1) -> Estimator:
    return lambda matvec, like, key, products: estimator(
        integrand(), stochtrace.sampler_signs(like, num=products // cost)
    )(matvec, key)


ESTIMATORS = {
    "matfree plain": peer(stochtrace.estimator_monte_carlo, stochtrace.monte_carlo_diagonal),
    "matfree XDiag": peer(stochtrace.estimator_leave_one_out, stochtrace.leave_one_out_xdiag, 2),
    "matfree XNysDiag": peer(stochtrace.estimator_leave_one_out, stochtrace.leave_one_out_xnysdiag),
    "XDiag": ours(jd.XDiag()),
    "LowRank": ours(jd.LowRank()),
}


@functools.partial(jax.jit, static_argnums=(0, 2))
def errors(name: str, A: jax.Array, products: int) -> jax.Array:
    def error(key: jax.Array) -> jax.Array:
        found = ESTIMATORS[name](lambda v: A @ v, A[0], key, products)
        return jnp.linalg.norm(found - jnp.diag(A)) / jnp.linalg.norm(jnp.diag(A))

    return jax.lax.map(error, jax.random.split(jax.random.key(0), KEYS))


def medians(A: np.ndarray, products: int) -> list[float]:
    return [float(np.median(errors(name, jnp.asarray(A), products))) for name in ESTIMATORS]


def table(n: int, products: int) -> None:
    title = f"Relative error, n = {n}, {products} products, {jnp.result_type(float)}"
    header(title, "Matrix", *ESTIMATORS, "LowRank / best peer")
    for name, A in matrices(n).items():
        found = medians(A, products)
        row(name, *(f"{x:.1e}" for x in found), f"{found[-1] / np.nanmin(found[:3]):.2g}")


def calibration(n: int = 300, products: int = 40, runs: int = 200) -> None:
    methods = {"XDiag": jd.XDiag(), "LowRank": jd.LowRank(), "Coloring": jd.Coloring.banded(n, 4)}

    @functools.partial(jax.jit, static_argnums=(1, 2))
    def repeat(A: jax.Array, method: Any, verb: Any) -> jd.Estimate:
        def run(key: jax.Array) -> jd.Estimate:
            return verb(lambda v: A @ v, n, key, num_probes=products, method=method)

        return jax.lax.map(run, jax.random.split(jax.random.key(0), runs))

    title = f"Reported / true error, coverage at 95%, bias; n = {n}, {products} products"
    header(title, "Matrix", *methods, "XDiag, trace", "LowRank, trace")
    for name, A in matrices(n).items():
        cells = [judge(repeat(A, method, jd.diagonal), np.diag(A)) for method in methods.values()]
        traces = [judge(repeat(A, m, jd.trace), np.trace(A)) for m in (jd.XDiag(), jd.LowRank())]
        row(name, *cells, *traces)


def fresh_calibration(n: int = 300, runs: int = 20) -> None:
    budgets = (20, 40, 100)

    @functools.partial(jax.jit, static_argnums=1)
    def repeat(A: jax.Array, products: int) -> jd.Estimate:
        def run(key: jax.Array) -> jd.Estimate:
            return jd.diagonal(lambda v: A @ v, n, key, num_probes=products, method=jd.LowRank())

        return jax.lax.map(run, jax.random.split(jax.random.key(0), runs))

    title = f"`LowRank` on other matrices, {jnp.result_type(float)}"
    header(title, "Matrix", *(f"{products} products" for products in budgets))
    for name, A in fresh_matrices(n).items():
        row(name, *(judge(repeat(A, products), np.diag(A)) for products in budgets))


def judge(runs: jd.Estimate, truth: np.ndarray) -> str:
    """Bias is the RMS of each entry's mean error, less its sampling noise, over the RMS error."""
    error, (low, high) = np.asarray(runs.value) - truth, runs.interval(0.05)
    size = np.mean(error**2)
    covered = np.mean((low <= truth) & (truth <= high))
    if size < 1e-24 * np.mean(truth**2):
        return f"exact, {covered:.0%}"
    bias = max(np.mean(error.mean(0) ** 2 - error.var(0, ddof=1) / len(error)) / size, 0) ** 0.5
    return f"{(np.mean(runs.stderr**2) / size) ** 0.5:.2f}, {covered:.0%}, {bias:.2f}"


def stopping(n: int = 1000, runs: int = 20) -> None:
    A = jnp.asarray(matrices(n)["Eigenvalues i⁻²"], jnp.float32)
    title = f"A proven stop at rtol = 0.05, eigenvalues i⁻², n = {n}, {runs} keys"
    header(title, "`fit_probes`", "Products, median", "Most", "Largest error / max Aᵢᵢ")
    for count in (25, 50, 100):

        def run(key: jax.Array, count: int = count) -> jd.Estimate:
            options = {"rtol": 0.05, "max_probes": 10**6, "method": jd.LowRank(count)}
            return jd.adaptive_diagonal(lambda v: A @ v, A[0], key, **options)

        found = jax.lax.map(run, jax.random.split(jax.random.key(0), runs))
        error = np.abs(found.value - np.diag(A)).max() / np.diag(A).max()
        row(count, int(np.median(found.num_probes)), found.num_probes.max(), f"{error:.2g}")


def plot() -> None:
    budgets, chosen = [25, 50, 100, 200], matrices(1000)
    names = ["Eigenvalues 3 down to 1", "Kernel on digits", "Diagonal plus rank 10"]
    figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    for ax, name in zip(axes, names, strict=True):
        curves = np.transpose([medians(chosen[name], products) for products in budgets])
        for label, curve in zip(ESTIMATORS, curves, strict=True):
            if label != "XDiag":
                style = "o-" if label == "LowRank" else ".--"
                ax.loglog(budgets, curve, style, label=label.replace("LowRank", "jaxdiag LowRank"))
        ax.set(title=name, xlabel="products")
        ax.set_xticks(budgets, map(str, budgets))
        ax.set_xticks([], minor=True)
    axes[0].set_ylabel("relative error of the diagonal")
    axes[1].legend(loc="center right", bbox_to_anchor=(1, 0.58), fontsize="small")
    figures.save(figure, "accuracy")


def arithmetic(n: int = 100_000) -> None:
    """The products are nearly free here, so the time is the method's own."""
    speed_header(f"Own arithmetic, n = {n:,}, 100 products, {jnp.result_type(float)}")
    key = jax.random.key(0)
    d, u = jnp.linspace(1, 2, n), jax.random.normal(key, (n,))
    operators = {
        "stencil": lambda v: d * v + jnp.roll(v, 1) + jnp.roll(v, -1),
        "diagonal plus rank 1": lambda v: d * v + u * (u @ v),
    }
    for label, matvec in operators.items():
        names = ["LowRank", "XDiag", "matfree XDiag"]
        runs = [functools.partial(ESTIMATORS[name], matvec, d, products=100) for name in names]
        *timings, theirs = race(runs, key, rounds=3)
        for name, timing in zip(names, timings, strict=False):
            speed_row(f"{name}, {label}", "matfree XDiag", timing, theirs)


def main() -> None:
    table(500, 40)
    arithmetic()
    stopping()
    fresh_calibration()
    with jax.enable_x64():
        table(1000, 100)
        calibration()
        plot()


if __name__ == "__main__":
    main()
