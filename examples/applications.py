"""Five uses of a matrix's diagonal, on real data, each beside an independent exact answer."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax
import networkx
import numpy as np
from jax.scipy.sparse.linalg import cg
from matfree import decomp, funm
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits

import jaxdiag as jd

KEY = jax.random.key(0)


def error(estimate: jd.Estimate, exact: np.ndarray) -> float:
    found = float(np.linalg.norm(estimate.value - exact) / np.linalg.norm(exact))
    reported = np.linalg.norm(estimate.stderr) / np.linalg.norm(exact)
    print(
        f"  {estimate.num_probes} products for {len(exact)} entries: error {found:.1e}, "
        f"reported {reported:.1e}"
    )
    return found


def subgraph_centrality() -> float:
    """diag(exp A) for the characters of Les Misérables, by Lanczos, against NetworkX."""
    graph = networkx.les_miserables_graph()
    matvec, like = jd.as_operator(networkx.to_scipy_sparse_array(graph, weight=None))
    exp = funm.funm_lanczos_sym(funm.dense_funm_sym_eigh(jnp.exp), decomp.tridiag_sym(20))
    estimate = jd.diagonal(lambda v: exp(matvec, v), like, KEY, num_probes=20, method=jd.LowRank())
    exact = networkx.subgraph_centrality(graph)
    return error(estimate, np.array([exact[name] for name in graph]))


def leverage_scores() -> float:
    """diag(X(XᵀX)⁻¹Xᵀ) for the diabetes regression, by conjugate gradients, against QR."""
    X = jnp.asarray(load_diabetes().data)

    def hat(v: jax.Array) -> jax.Array:
        return X @ cg(lambda w: X.T @ (X @ w), X.T @ v, tol=1e-10)[0]

    estimate = jd.diagonal(hat, len(X), KEY, num_probes=16, method=jd.LowRank())
    return error(estimate, (np.linalg.qr(X)[0] ** 2).sum(1))


def posterior_covariance() -> tuple[Callable[[jax.Array], jax.Array], np.ndarray]:
    """A Gaussian process at 500 digits: products by conjugate gradients, and the exact diagonal."""
    pixels = load_digits().data[:500] / 16
    K = jnp.exp(-((pixels[:, None] - pixels[None]) ** 2).sum(-1) / 200)

    def covariance(v: jax.Array) -> jax.Array:
        return K @ (v - cg(lambda w: K @ w + w, K @ v, tol=1e-8)[0])

    return covariance, np.diag(K - K @ np.linalg.solve(K + np.eye(len(K)), K))


def posterior_variances() -> float:
    """A Gaussian process's variance at 500 digits, by conjugate gradients, against a solve."""
    covariance, exact = posterior_covariance()
    return error(
        jd.diagonal(covariance, len(exact), KEY, num_probes=100, method=jd.LowRank()), exact
    )


def jacobi_preconditioner() -> float:
    """Ridge regression on the unscaled breast cancer data: conjugate gradients' steps."""
    X, y = map(jnp.asarray, load_breast_cancer(return_X_y=True))
    X, ridge = X - X.mean(0), 1e-3
    estimate = jd.gram_diagonal(lambda v: X.T @ v, len(X), KEY, num_probes=16)
    error(estimate, np.sum(np.square(X), 0))
    definite, rhs = lineax.positive_semidefinite_tag, X.T @ y
    normal = lineax.FunctionLinearOperator(lambda w: X.T @ (X @ w) + ridge * w, rhs, definite)
    inverse = lineax.FunctionLinearOperator(lambda w: w / (estimate.value + ridge), rhs, definite)
    solver = lineax.CG(rtol=1e-6, atol=1e-6, max_steps=10_000, stabilise_every=None)
    plain, scaled = (
        lineax.linear_solve(normal, rhs, solver, options=options).stats["num_steps"]
        for options in ({}, {"preconditioner": inverse})
    )
    print(f"  {plain} steps without a preconditioner, {scaled} with it")
    return float(scaled / plain)


def spectral_projector() -> float:
    """Each node's weight in the top 3 modes of Zachary's karate club, against `eigh`."""
    A = networkx.to_numpy_array(networkx.karate_club_graph(), weight=None)
    # The cut at 2.6 lies between the third eigenvalue, 2.92, and the fourth, 2.31.
    step = funm.dense_funm_sym_eigh(lambda x: jnp.where(x > 2.6, 1.0, 0.0))
    project = funm.funm_lanczos_sym(step, decomp.tridiag_sym(20))
    estimate = jd.diagonal(
        lambda v: project(lambda w: A @ w, v), len(A), KEY, num_probes=8, method=jd.LowRank()
    )
    return error(estimate, (np.linalg.eigh(A)[1][:, -3:] ** 2).sum(1))


def main() -> None:
    with jax.enable_x64():
        for example in (
            subgraph_centrality,
            leverage_scores,
            posterior_variances,
            jacobi_preconditioner,
            spectral_projector,
        ):
            print(example.__doc__)
            example()


if __name__ == "__main__":
    main()
