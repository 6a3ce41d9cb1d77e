"""The default call on operators, beside 256 plain probes and asdex."""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from benchmarks import harness
from benchmarks.operators import PROBLEMS, Problem

KEYS = 10


def accuracy() -> None:
    columns = "Way", "Products", "Error", "That of plain probes", "Coverage"
    harness.header(f"The default call, over {KEYS} keys", "Operator", *columns)
    for name, make in PROBLEMS.items():
        problem, keys = make(), [jax.random.key(seed) for seed in range(KEYS)]
        exact, runs = problem.exact(), [problem.estimate(key) for key in keys]
        plain = [problem.estimate(key, num_probes=256) for key in keys]
        errors = [
            np.sqrt(np.mean([(np.ravel(x.value) - exact) ** 2 for x in each]) / np.mean(exact**2))
            for each in (runs, plain)
        ]
        low, high = np.moveaxis([[np.ravel(end) for end in x.interval()] for x in runs], 1, 0)
        ways = {str(x).split(":")[0].removeprefix("Estimate by Auto, with ") for x in runs}
        counts = [int(x.num_probes) for x in runs]
        harness.row(
            name,
            "; ".join(sorted(ways)),
            f"{min(counts)} to {max(counts)}",
            *(f"{error:.2g}" for error in errors),
            f"{np.mean((low <= exact) & (exact <= high)):.3f}",
        )


def by_asdex(problem: Problem) -> tuple[jax.Array, int]:
    """The diagonal of its sparse matrix, and the number of colours."""
    import asdex

    x = problem.like
    if not problem.is_loss:
        x = jnp.zeros(getattr(x, "shape", x))
    find = asdex.hessian_coloring if problem.is_loss else asdex.jacobian_coloring
    build = asdex.hessian_from_coloring if problem.is_loss else asdex.jacobian_from_coloring

    def function(flat: jax.Array) -> jax.Array:
        return problem.function(flat.reshape(x.shape))

    coloring = find(function, x.ravel())
    matrix = jax.jit(build(function, coloring))(x.ravel())
    rows, columns = np.asarray(matrix.indices).T
    return np.bincount(rows, np.asarray(matrix.data) * (rows == columns)), coloring.num_colors


def one_first_answer(name: str, way: str) -> None:
    """In a new process. JAX has started, and has compiled a program, before the clock does."""
    problem, key = PROBLEMS[name](), jax.block_until_ready(jax.random.key(0))
    options = {"num_probes": 256} if way.startswith("plain") else {}

    def call(key: jax.Array) -> jd.Estimate:
        return problem.estimate(key, **options)

    start = time.process_time()
    if way == "asdex":
        value, colors = by_asdex(problem)
    else:
        value = jax.block_until_ready((jax.jit(call) if way.endswith("jit") else call)(key).value)
    seconds = f"{time.process_time() - start:.1f}"
    is_right = way != "asdex" or np.allclose(value, problem.exact(), 1e-3, 1e-3)
    print(seconds + (f", with {colors} colours" if way == "asdex" else "") if is_right else "wrong")


def first_answers() -> None:
    ways = ["default", "plain", "default under jit", "plain under jit"]
    imports = subprocess.run([sys.executable, "-c", "import asdex"], capture_output=True)
    ways += ["asdex"] * (imports.returncode == 0)
    harness.header("CPU seconds to the first answer, in a new process", "Operator", *ways)

    def seconds(name: str, way: str) -> str:
        command = [sys.executable, "-m", "benchmarks.default_call", name, way]
        try:
            return (
                subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.strip()
                or "fails"
            )
        except subprocess.TimeoutExpired:
            return "over a minute"

    for name in [*list(PROBLEMS)[::2], "Gaussian kernel, 2,000 points"]:
        harness.row(name, *(seconds(name, way) for way in ways))


def standard_errors() -> None:
    """A logistic fit's Hessian, on 400 correlated features whose units span three decades."""
    rng = np.random.default_rng(0)
    correlation = 0.7 ** np.abs(np.arange(400)[:, None] - np.arange(400))
    scales = 10 ** rng.uniform(-1.5, 1.5, 400)
    X = (rng.multivariate_normal(np.zeros(400), correlation, 4000) * scales).astype("f4")
    w = (rng.normal(size=400) / 20 / scales).astype("f4")
    chances = 1 / (1 + np.exp(-X.astype(float) @ w))
    exact = np.diag(np.linalg.inv(X.T * (chances * (1 - chances)) @ X))
    matvec = jd.hessian_matvec(lambda w: jnp.sum(jax.nn.softplus(X @ w)), w)
    harness.header(
        "`inverse_diagonal` of a logistic fit", "Call", "Solves", "Median / 2-norm error"
    )
    for name, options in {"num_probes=64": {"num_probes": 64}, "default": {}}.items():
        runs = [jd.inverse_diagonal(matvec, w, jax.random.key(k), **options) for k in range(3)]
        errors = harness.relative_errors(np.array([x.value for x in runs]), exact)
        harness.row(name, int(runs[0].num_probes), errors)


if __name__ == "__main__":
    if sys.argv[1:]:
        one_first_answer(*sys.argv[1:])
    else:
        accuracy()
        standard_errors()
        first_answers()
