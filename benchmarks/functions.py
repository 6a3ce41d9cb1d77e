"""Functions of a graph Laplacian, beside matfree's route through Lanczos's method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import networkx
import numpy as np
from matfree import decomp, funm, stochtrace

import jaxdiag as jd
from benchmarks.harness import header, race, row

PROBES = 64
KEY = jax.random.key(0)
STEPS = (2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 32)
FUNCTIONS = {
    "exp(−L)": lambda x: jnp.exp(-x),
    "log(L + 0.1·I)": lambda x: jnp.log(x + 0.1),
    "(L + 0.1·I)⁻¹": lambda x: 1 / (x + 0.1),
}


class Graph(NamedTuple):
    matvec: Callable[[jax.Array], jax.Array]
    size: int
    top: float  # No eigenvalue exceeds the degrees of an edge's two ends together.
    exact: Callable[[Any], np.ndarray]


def grid(side: int = 256) -> Graph:
    def matvec(v: jax.Array) -> jax.Array:
        u = jnp.pad(v.reshape(side, side), 1, "edge")
        return (4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]).ravel()

    values, vectors = np.linalg.eigh(networkx.laplacian_matrix(networkx.path_graph(side)).toarray())

    def exact(f: Any) -> np.ndarray:
        return (vectors**2 @ np.asarray(f(values[:, None] + values)) @ vectors.T**2).ravel()

    return Graph(matvec, side**2, 8, exact)


def small_world(size: int = 4000) -> Graph:
    graph = networkx.connected_watts_strogatz_graph(size, 6, 0.1, seed=0)
    laplacian = networkx.laplacian_matrix(graph).astype(np.float32)
    values, vectors = np.linalg.eigh(laplacian.toarray().astype(float))
    top = max(graph.degree(u) + graph.degree(v) for u, v in graph.edges)
    return Graph(
        jd.as_operator(laplacian)[0], size, top, lambda f: vectors**2 @ np.asarray(f(values))
    )


def ours(f: Any, graph: Graph, degree: int | None, key: jax.Array) -> jd.Estimate:
    options = {"spectrum": (0, graph.top), "num_probes": PROBES, "degree": degree}
    return jd.function_diagonal(f, graph.matvec, graph.size, key, **options)


def peer(f: Any, graph: Graph, steps: int, key: jax.Array) -> jax.Array:
    # Its default reorthogonalizes, which is slower.
    lanczos = decomp.tridiag_sym(steps, reortho="none")
    apply = funm.funm_lanczos_sym(funm.dense_funm_sym_eigh(f), lanczos)
    sampler = stochtrace.sampler_signs(jnp.zeros(graph.size), num=PROBES)
    estimate = stochtrace.estimator_monte_carlo(stochtrace.monte_carlo_diagonal(), sampler)
    return estimate(lambda v: apply(graph.matvec, v), key)


def error(run: Callable[[jax.Array], Any], exact: np.ndarray) -> float:
    found = jax.jit(run)(KEY)
    return float(np.linalg.norm(getattr(found, "value", found) - exact) / np.linalg.norm(exact))


def tuned(run: Callable[[int, jax.Array], Any], exact: np.ndarray) -> Callable[[jax.Array], Any]:
    """With the fewest steps that bring it within 2% of the error that more would leave."""
    least = error(functools.partial(run, 2 * STEPS[-1]), exact)
    runs = (functools.partial(run, steps) for steps in STEPS)
    return next(each for each in runs if error(each, exact) <= 1.02 * least)


def main() -> None:
    header(
        f"{PROBES} probes; default degree / tuned degree / tuned peer",
        *("Graph", "Function", "Error", "ms", "Speed-up, default / tuned", "MiB"),
    )
    for title, graph in {"Grid": grid(), "Small world": small_world()}.items():
        for name, f in FUNCTIONS.items():
            exact = graph.exact(f)
            runs = [functools.partial(ours, f, graph, None)]
            runs += [tuned(functools.partial(run, f, graph), exact) for run in (ours, peer)]
            timings = race(runs, KEY, rounds=5)
            row(
                title,
                name,
                " / ".join(f"{error(run, exact):.2g}" for run in runs),
                " / ".join(f"{timing.seconds * 1e3:.0f}" for timing in timings),
                " / ".join(f"{timings[2].seconds / timing.seconds:.1f}×" for timing in timings[:2]),
                " / ".join(f"{timing.mebibytes:.0f}" for timing in timings),
            )


if __name__ == "__main__":
    main()
