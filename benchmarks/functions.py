"""Functions of a graph Laplacian, beside matfree's route through Lanczos's method."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import networkx
import numpy as np
from matfree import decomp, funm, stochtrace

import jaxdiag as jd
from benchmarks.harness import header, race, row

NODES = 4000
PROBES = 64
KEYS = jax.random.split(jax.random.key(0), 3)
FUNCTIONS = {
    "exp(−L)": lambda x: jnp.exp(-x),
    "(L + 0.1·I)⁻¹": lambda x: 1 / (x + 0.1),
    "log(L + 0.1·I)": lambda x: jnp.log(x + 0.1),
}
Estimator = Callable[[jax.Array], jax.Array]


def error(estimator: Estimator, exact: np.ndarray) -> float:
    found = np.asarray(jax.lax.map(estimator, KEYS))
    return float(np.sqrt(np.mean((found - exact) ** 2) / np.mean(exact**2)))


def peer(f: Any, matvec: Any, depth: int, key: jax.Array) -> jax.Array:
    # Reorthogonalizing is slower, and gives no more accuracy here.
    apply = funm.funm_lanczos_sym(
        funm.dense_funm_sym_eigh(f), decomp.tridiag_sym(depth, reortho="none")
    )
    sampler = stochtrace.sampler_signs(jnp.zeros(NODES), num=PROBES)
    estimate = stochtrace.estimator_monte_carlo(stochtrace.monte_carlo_diagonal(), sampler)
    return estimate(lambda v: apply(matvec, v), key)


def main() -> None:
    graph = networkx.connected_watts_strogatz_graph(NODES, 6, 0.1, seed=0)
    laplacian = networkx.laplacian_matrix(graph).astype(np.float32)
    eigenvalues, vectors = np.linalg.eigh(laplacian.toarray().astype(float))
    matvec, like = jd.as_operator(laplacian)
    # Anderson and Morley's bound: no eigenvalue exceeds the degrees of an edge's ends together.
    top = max(graph.degree(u) + graph.degree(v) for u, v in graph.edges)
    header(
        f"A small-world graph of {NODES:,} nodes, {PROBES} probes",
        *("Function", "Spectrum", "Error", "Peer's error", "Its steps", "ms", "Peer's ms"),
        *("Speed-up", "MiB", "Compile, s"),
    )
    for name, f in FUNCTIONS.items():
        exact = vectors**2 @ np.asarray(f(eigenvalues))

        def ours(spectrum: Any, key: jax.Array, f: Any = f) -> jd.Estimate:
            return jd.function_diagonal(f, matvec, like, key, spectrum=spectrum, num_probes=PROBES)

        runs = {"given": functools.partial(ours, (0, top)), "found": functools.partial(ours, None)}
        errors = [error(lambda key, run=run: run(key).value, exact) for run in runs.values()]
        # The peer gets the fewest steps that bring it within 2% of our error.
        for depth in (3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 32):
            theirs = functools.partial(peer, f, matvec, depth)
            if (their_error := error(theirs, exact)) <= 1.02 * errors[0]:
                break
        *timings, their_time = race([*runs.values(), theirs], KEYS[0])
        for spectrum, our_error, time in zip(runs, errors, timings, strict=True):
            row(
                *(name, spectrum, f"{our_error:.3g}", f"{their_error:.3g}", depth),
                f"{time.seconds * 1e3:.0f}",
                f"{their_time.seconds * 1e3:.0f}",
                f"{their_time.seconds / time.seconds:.2f}×",
                f"{time.mebibytes:.1f} / {their_time.mebibytes:.1f}",
                f"{time.compile_seconds:.1f} / {their_time.compile_seconds:.1f}",
            )


if __name__ == "__main__":
    main()
