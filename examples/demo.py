"""The Hessian diagonal of a network trained on digits, with error bars, beside the exact one."""

import time

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from examples import digits

RUNS = [(jd.Rademacher(), 64), (jd.Rademacher(), 1024), (jd.CurvaturePropagation(), 64)]


def flat(tree: object) -> jax.Array:
    return ravel_pytree(tree)[0]


def main(hidden: int = 128) -> list[tuple[float, float, float]]:
    """Prints and returns each run's true error, reported error and coverage."""
    (x, y), (x_test, y_test) = digits.load()

    def loss(params: object) -> jax.Array:
        return digits.cross_entropy(digits.mlp(params, x), y)

    params = digits.fit(loss, digits.init_mlp(jax.random.key(0), (64, hidden, 10)), 100, 1e-2)
    score = digits.accuracy(digits.mlp(params, x_test), y_test)
    print(f"A 64-{hidden}-10 network on scikit-learn's digits: {score:.1%} test accuracy.")
    print(f"The diagonal of its Hessian has {flat(params).size:,} entries.\n")

    def run(method: object, probes: int | None) -> tuple[jd.Estimate, float]:
        start = time.perf_counter()
        key = jax.random.key(1)
        estimate = jd.hessian_diagonal(loss, params, key, num_probes=probes, method=method)
        return jax.block_until_ready(estimate), time.perf_counter() - start

    def report(method: object, probes: int, seconds: float, rest: str = "") -> None:
        print(f"{type(method).__name__:<22}{probes:>7}{seconds:>9.1f}{rest}", flush=True)

    print(f"{'method':<22} probes  seconds    error  reported  in 95% interval")
    reference, seconds = run(jd.Exact(), None)
    report(jd.Exact(), int(reference.num_probes), seconds)
    exact, results = flat(reference.value), []
    for method, probes in RUNS:
        estimate, seconds = run(method, probes)
        low, high = map(flat, estimate.interval(0.05))
        error = float(jnp.linalg.norm(flat(estimate.value) - exact) / jnp.linalg.norm(exact))
        reported = float(jnp.linalg.norm(flat(estimate.stderr)) / jnp.linalg.norm(exact))
        covered = float(jnp.mean((low <= exact) & (exact <= high)))
        report(method, probes, seconds, f"{error:>9.1%}{reported:>10.1%}{covered:>17.1%}")
        results.append((error, reported, covered))
    print("\nErrors are 2-norms, relative to the exact diagonal. Times include compilation.")
    print("The last run's three largest entries:")
    value, stderr = flat(estimate.value), flat(estimate.stderr)
    for i in jnp.argsort(-value)[:3]:
        print(f"  {value[i]:.5f} ± {stderr[i]:.5f}   exact {exact[i]:.5f}")
    return results


if __name__ == "__main__":
    main()
