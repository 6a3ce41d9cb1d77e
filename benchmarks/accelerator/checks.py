"""Each public call, beside its float64 value from NumPy.

The functions multiply with a bare `@`, as users' do, and so would take the device's own precision.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg

import jaxdiag as jd

KEY = jax.random.key(0)
FULL = 2e-5  # Full precision stays below this. TF32 is ten times above it.
OWN = 5e-2  # For a training step, which may multiply in bfloat16.
LEAST_COVERAGE = 0.9


class Check(NamedTuple):
    """`call(key)` gives an `Estimate` or arrays. `allowed` is a relative error, in the 2-norm."""

    call: Callable[[jax.Array], Any]
    exact: Any
    allowed: float
    is_training: bool = False

    def outcome(self) -> tuple[float, float | None, bool]:
        """The error under `jit`, the coverage of the 95% intervals, and whether both will do."""
        found, exact, coverage = jax.jit(self.call)(KEY), _flat(self.exact), None
        if isinstance(found, jd.Estimate):
            low, high = map(_flat, found.interval())
            found, coverage = found.value, float(np.mean((low <= exact) & (exact <= high)))
        error = float(np.linalg.norm(_flat(found) - exact) / np.linalg.norm(exact))
        is_covered = coverage is None or coverage >= LEAST_COVERAGE
        return error, coverage, error <= self.allowed and is_covered


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """In float64, with values that float32 holds exactly."""
    return rng.standard_normal(shape, np.float32).astype(float)


def _times(A: np.ndarray) -> Callable[[jax.Array], jax.Array]:
    return functools.partial(jnp.matmul, A.astype(np.float32))


def of_operators(rng: np.random.Generator, n: int) -> dict[str, Check]:
    B = _normal(rng, n, n)
    A = B @ B.T / n + np.eye(n)
    d, matvec = np.diag(A), _times(A)
    large = 1400  # Too many entries for unit vectors.
    banded = sum(np.diag(_normal(rng, large - abs(k)), k) for k in (-2, -1, 0, 1, 2))
    U, V = _normal(rng, 2, large, 10)
    rank_ten, rows = B[:, :10] @ B[:, :10].T, np.arange(n)

    def probed(key: jax.Array, count: int = 1024) -> jd.Estimate:
        return jd.diagonal(matvec, n, key, num_probes=count)

    def by(method: Any) -> Callable[[jax.Array], jd.Estimate]:
        return lambda key: jd.diagonal(_times(rank_ten), n, key, num_probes=32, method=method)

    def in_bfloat16(v: jax.Array) -> jax.Array:
        return (A.astype(jnp.bfloat16) @ v.astype(jnp.bfloat16)).astype(v.dtype)

    return {
        "diagonal, by unit vectors": Check(lambda _: jd.diagonal(matvec, n), d, FULL),
        "diagonal, by a search": Check(
            lambda key: jd.diagonal(_times(banded), large, key), np.diag(banded), FULL
        ),
        "diagonal, by a low-rank fit": Check(
            lambda key: jd.diagonal(lambda v: _times(U)(_times(V.T)(v)), large, key),
            (U * V).sum(1),
            1e-4,
        ),
        "diagonal, by plain probes": Check(probed, d, 0.03),
        "diagonal, LowRank": Check(by(jd.LowRank()), np.diag(rank_ten), 1e-4),
        "diagonal, XDiag": Check(by(jd.XDiag()), np.diag(rank_ten), 1e-4),
        "diagonal, bfloat16 inside": Check(lambda _: jd.diagonal(in_bfloat16, n), d, 1e-2),
        "as_operator": Check(lambda _: jd.diagonal(*jd.as_operator(A)), d, FULL),
        "trace": Check(lambda _: jd.trace(matvec, n), d.sum(), FULL),
        "entries": Check(
            lambda _: jd.entries(matvec, n, None, rows, rows[::-1]), A[rows, rows[::-1]], FULL
        ),
        "adaptive_diagonal": Check(lambda key: jd.adaptive_diagonal(matvec, n, key), d, FULL),
        "gram_diagonal": Check(lambda _: jd.gram_diagonal(_times(B), n), (B**2).sum(1), FULL),
        "inverse_diagonal": Check(
            lambda _: jd.inverse_diagonal(matvec, n), np.diag(np.linalg.inv(A)), FULL
        ),
        "function_diagonal": Check(
            lambda key: jd.function_diagonal(jnp.log, matvec, n, key),
            np.diag(scipy.linalg.logm(A)),
            FULL,
        ),
        "merge": Check(lambda key: jd.merge(*map(probed, jax.random.split(key))), d, 0.03),
        "calibrate": Check(
            lambda key: jd.calibrate(probed(key), matvec, key, num_entries=256), d, 0.03
        ),
        "spot_check": Check(
            lambda key: jd.spot_check(probed(key), matvec, key, num_entries=n).exact, d, FULL
        ),
    }


def of_a_network(rng: np.random.Generator, width: int) -> dict[str, Check]:
    """tanh(x·U)·V under squared error, whose curvature has a closed form."""
    x, y = _normal(rng, 2, 64, 8)
    U, V = _normal(rng, 8, width) / 4, _normal(rng, width, 8) / 4
    h = np.tanh(x @ U)
    slope, residual = 1 - h**2, h @ V - y
    bend, back = -2 * h * slope, residual @ V.T
    of_v = np.outer((h**2).mean(0), np.ones(8))
    gauss_newton = [x.T**2 @ slope**2 * (V**2).sum(1) / 64, of_v]
    hessian = [gauss_newton[0] + x.T**2 @ (bend * back) / 64, of_v]
    fisher = [x.T**2 @ (slope * back) ** 2 / 64, h.T**2 @ residual**2 / 64]
    params, batch = jax.tree.map(np.float32, ([U, V], (x, y)))
    halves = [jax.tree.map(lambda a, k=k: a[k::2], batch) for k in range(2)]

    def model(p: Any, x: jax.Array) -> jax.Array:
        return jnp.tanh(jnp.matmul(x, p[0])) @ p[1]

    def of_example(p: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((model(p, x) - y) ** 2) / 2

    def loss(p: Any) -> jax.Array:
        return of_example(p, *batch) / 64

    def sample(p: Any, x: jax.Array, key: jax.Array) -> jax.Array:
        return model(p, x) + jax.random.normal(key, (8,))

    def by(method: Any) -> Callable[[jax.Array], jd.Estimate]:
        return lambda key: jd.hessian_diagonal(loss, params, key, num_probes=256, method=method)

    def exact_gauss_newton(p: Any, batch: Any, _: Any = None) -> jd.Estimate:
        return jd.gauss_newton_diagonal(model, "squared_error", p, batch, method=jd.Exact())

    def of_matvec(make: Callable[[], Any]) -> Callable[[jax.Array], jd.Estimate]:
        return lambda _: jd.diagonal(make(), params, method=jd.Exact())

    def at_each_point(call: Any) -> Callable[[jax.Array], jd.Estimate]:
        return lambda _: jax.vmap(lambda x: call(functools.partial(model, params), x))(batch[0])

    def of_estimator(make: Callable[[jax.Array], Any]) -> Callable[[jax.Array], Any]:
        def call(key: jax.Array) -> Any:
            estimator = make(key)
            state = estimator.init(params)
            return estimator.update(None, state, params, obj_fn=loss, batch=batch)[0]

        return call

    step = jd.value_grad_and_diagonal(loss, num_probes=256)
    named = model, "squared_error"
    return {
        "hessian_diagonal": Check(
            lambda key: jd.hessian_diagonal(loss, params, key), hessian, FULL
        ),
        "hessian_diagonal, CurvaturePropagation": Check(
            by(jd.CurvaturePropagation()), hessian, OWN, is_training=True
        ),
        "value_grad_and_diagonal": Check(
            lambda key: step(params, key=key)[2].value, hessian, OWN, is_training=True
        ),
        "hessian_matvec": Check(of_matvec(lambda: jd.hessian_matvec(loss, params)), hessian, FULL),
        "gauss_newton_matvec": Check(
            of_matvec(lambda: jd.gauss_newton_matvec(*named, params, batch)), gauss_newton, FULL
        ),
        "gauss_newton_diagonal": Check(
            lambda _: exact_gauss_newton(params, batch), gauss_newton, FULL
        ),
        "over_batches": Check(
            lambda _: jd.over_batches(exact_gauss_newton, params, halves), gauss_newton, FULL
        ),
        "empirical_fisher_diagonal": Check(
            lambda _: jd.empirical_fisher_diagonal(of_example, params, batch), fisher, FULL
        ),
        "fisher_diagonal": Check(
            lambda key: jd.fisher_diagonal(of_example, sample, params, batch, key, num_probes=256),
            gauss_newton,
            OWN,
            is_training=True,
        ),
        "laplacian": Check(at_each_point(jd.laplacian), bend * (U**2).sum(0) @ V, FULL),
        "divergence": Check(at_each_point(jd.divergence), slope @ (U.T * V).sum(1), FULL),
        "optim.hessian_diagonal_fn": Check(
            of_estimator(lambda key: jd.optim.hessian_diagonal_fn(key, method=jd.Exact())),
            hessian,
            OWN,
            is_training=True,
        ),
        "optim.gauss_newton_diagonal_fn": Check(
            of_estimator(
                lambda key: jd.optim.gauss_newton_diagonal_fn(key, *named, method=jd.Exact())
            ),
            gauss_newton,
            OWN,
            is_training=True,
        ),
    }


def of_fits(rng: np.random.Generator, n: int) -> dict[str, Check]:
    X, y = _normal(rng, 4 * n, n), _normal(rng, 4 * n)
    best, start = np.linalg.lstsq(X, y)[0], jnp.zeros(n)

    def loss(w: jax.Array) -> jax.Array:
        return jnp.sum((_times(X)(w) - y.astype(np.float32)) ** 2)

    def trained(make: Any, name_of_loss: str, steps: int) -> Callable[[jax.Array], jax.Array]:
        def call(key: jax.Array) -> jax.Array:
            optimizer = make(key=key)

            def step(_: int, carried: Any) -> Any:
                w, state = carried
                value, grad = jax.value_and_grad(loss)(w)
                extra = {"value": value, "grad": grad, name_of_loss: loss}
                updates, state = optimizer.update(grad, state, w, **extra)
                return optax.apply_updates(w, updates), state

            return jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start)))[0]

        return call

    lbfgs = trained(jd.optim.lbfgs, "value_fn", 30)
    adahessian = trained(functools.partial(jd.optim.adahessian, 0.15), "obj_fn", 300)
    return {
        # A fit in float32 stops where rounding hides the loss's decrease.
        "optim.minimize": Check(lambda key: jd.optim.minimize(loss, start, key).params, best, 1e-3),
        "optim.lbfgs": Check(lbfgs, best, OWN, is_training=True),
        "optim.adahessian": Check(adahessian, best, OWN, is_training=True),
    }


def of_sensitivities(rng: np.random.Generator) -> dict[str, Check]:
    """A linear model, whose every measure follows from its slopes."""
    W = _normal(rng, 16, 6)
    squares, inputs = W.sum(0) ** 2, jd.Uniform(np.zeros(6), 1)
    shares = squares / squares.sum()
    table = np.asarray(jd.sample_inputs(inputs, KEY, 256), float)
    of_table = jd.sobol_indices_from_samples(table, table @ W.sum(0), inputs).total.value

    def f(x: jax.Array) -> jax.Array:
        return _times(W)(x).sum()

    def of(call: Any, **options: Any) -> Callable[[jax.Array], Any]:
        return lambda key: call(f, inputs, key, num_samples=4096, **options)

    return {
        "dgsm": Check(lambda key: of(jd.dgsm)(key).value, squares, FULL),
        "dgsm_from_samples": Check(lambda _: jd.dgsm_from_samples(f, table).value, squares, FULL),
        "active_subspace": Check(
            lambda key: of(jd.active_subspace, rank=1)(key).eigenvalues, squares.sum(), FULL
        ),
        "sobol_indices": Check(lambda key: of(jd.sobol_indices)(key).total.value, shares, FULL),
        "total_indices": Check(lambda key: of(jd.total_indices)(key).value, shares, 0.1),
        "sobol_indices_from_samples": Check(lambda _: of_table, shares, FULL),
    }


def every_check(is_small: bool) -> dict[str, Check]:
    rng = np.random.default_rng(0)
    return (
        of_operators(rng, 48 if is_small else 256)
        | of_a_network(rng, 8 if is_small else 128)
        | of_fits(rng, 16 if is_small else 128)
        | of_sensitivities(rng)
    )
