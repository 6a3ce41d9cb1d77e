"""What `proven` assumes, and what is said when that is in doubt."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax.scipy.sparse import linalg
from matfree import decomp, funm

import jaxdiag as jd
from tests.helpers import KEY, M, assert_close, keys, matvec_of, slow, sweep, thinned

X = jnp.array([2.0, 3.0, 1.0])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def scanned(x):
    return jax.lax.scan(lambda h, _: (jnp.tanh(M @ h), None), x, length=3)[0].sum()


NONLINEAR = {
    "gradient": jax.grad(lambda x: jnp.sum(x**4)),
    "gradient of least squares": jax.grad(lambda x: jnp.sum((M @ x - X) ** 2)),
    "gradient of a softmax": jax.jit(jax.grad(jax.nn.logsumexp)),
    "gradient of a scan": jax.grad(scanned),
    "gradient of a norm": jax.grad(jnp.linalg.norm),
    "relu": lambda v: jax.nn.relu(M @ v),
    "product": lambda v: v * (X @ v),
}


def unrolled_cg(b):
    x, r, p = jnp.zeros(3), b, b
    for _ in range(3):
        step = (r @ r) / (p @ M @ p + 1e-30)
        x, last, r = x + step * p, r @ r, r - step * (M @ p)
        p = r + (r @ r) / (last + 1e-30) * p
    return x


def lanczos(v):
    exponential = funm.funm_lanczos_sym(funm.dense_funm_sym_eigh(jnp.exp), decomp.tridiag_sym(3))
    return exponential(matvec_of(M), v)


def by_ode(v):
    term, control = diffrax.ODETerm(lambda t, y, _: -M @ y), diffrax.PIDController(1e-5, 1e-5)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, None, v, stepsize_controller=control
    ).ys[0]


LINEAR = {
    "cg": lambda v: linalg.cg(matvec_of(M), v)[0],
    "gmres": lambda v: linalg.gmres(matvec_of(M), v)[0],
    "unrolled cg": unrolled_cg,
    "lineax": lambda v: lineax.linear_solve(lineax.MatrixLinearOperator(jnp.asarray(M)), v).value,
    "lanczos": lanczos,
    "ode": by_ode,
    "rescaled": lambda v: M @ (v / jnp.abs(v).max()) * jnp.abs(v).max(),
    "masked and padded": lambda v: (
        jnp.where(X > 1, jnp.pad(v[1:], (0, 1)), 0) + jnp.zeros(3).at[0].set(v[1])
    ),
    "fft": lambda v: jnp.fft.ifft(X * jnp.fft.fft(v)).real,
    "tiny": lambda v: 1e-12 * v + v,
    "gradient of a quadratic form": jax.grad(lambda x: x @ M @ x),
    "hessian": jd.hessian_matvec(scanned, X),
    "hessian by jvp": lambda v: jax.jvp(
        jax.grad(lambda x: jnp.max(jax.nn.relu(x) ** 3)), (X,), (v,)
    )[1],
}


@sweep("name", NONLINEAR)
def test_a_map_that_is_not_linear_gives_nan(name):
    def run():
        return jd.diagonal(NONLINEAR[name], X, KEY, num_probes=8)

    with pytest.warns(UserWarning, match="hessian_matvec") as caught:
        assert np.isnan(run().value).all()
    assert caught[0].filename == __file__
    assert np.isnan(jax.jit(run)().interval()).all()


@sweep("name", LINEAR, quick=["cg", "rescaled"])
def test_linear_maps_with_nonlinear_steps_pass_and_only_solvers_are_not_proven(name):
    found = jd.diagonal(LINEAR[name], X)
    assert_close(found.value, np.diag(jax.lax.map(LINEAR[name], jnp.eye(3))))
    assert found.proven == (name not in ("cg", "gmres", "lineax", "ode"))


def test_doubt_outlasts_stopping_and_merging():
    with pytest.warns(UserWarning, match="not a linear"):
        doubted = jd.adaptive_diagonal(NONLINEAR["gradient"], X, KEY, rtol=0.1, max_probes=8)
    assert not doubted.converged
    assert np.isnan(jd.merge(jd.diagonal(matvec_of(M), X, KEY, num_probes=8), doubted).value).all()


@sweep("method", [jd.Exact(), jd.Rademacher(), jd.NormalizedGaussian()])
def test_product_error_covers_the_worst_that_products_can_do(method):
    """Each entry of a product is off by 0.1, in the direction that moves the estimate most."""
    found = jd.diagonal(lambda v: X * v + 0.1 * jnp.sign(v), X, KEY, num_probes=400, method=method)
    found = found._noise_alone()  # As if the check had seen nothing.
    assert np.all(found.interval()[0] > X)
    low, high = found.interval(product_error=0.1)
    assert np.all(low <= X)
    assert np.all(high - found.value < 0.13)


@slow
def test_a_loose_solver_shows_in_a_spot_check_and_product_error_covers_it():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 50)))[0]
    A = np.float32((basis * np.geomspace(1, 100, 50)) @ basis.T)

    def solve(v):
        return linalg.cg(matvec_of(A), v, tol=1e-3)[0]

    found, exact = jd.diagonal(solve, 50, KEY, method=jd.Exact()), np.diag(np.linalg.inv(A))
    assert not found.proven and "above rounding" in str(jd.spot_check(found, solve, KEY))
    # The residual is at most 1e-3·‖z‖, and the least eigenvalue is 1.
    low, high = found.interval(product_error=1e-3)
    assert np.all((low < exact) & (exact < high))


def test_product_error_is_refused_for_a_sum():
    with pytest.raises(ValueError, match="n times"):
        jd.trace(matvec_of(M), 3, KEY, num_probes=8).interval(product_error=0.1)


def test_a_dense_matrix_is_multiplied_in_the_highest_precision():
    matvec, like = jd.as_operator(M)
    assert "HIGHEST" in str(jax.make_jaxpr(matvec)(like))


@thinned
@sweep("method", [jd.Rademacher(), jd.NormalizedGaussian()])
@slow
def test_many_adaptive_runs_merge_into_a_narrower_interval(method):
    @jax.jit
    def run(key):
        return jd.adaptive_diagonal(matvec_of(M), 3, key, rtol=0.1, max_probes=10**6, method=method)

    runs = [run(key) for key in keys(48)]
    merged = jd.merge(jd.merge(*runs[:24]), jd.merge(*runs[24:]))
    low, high = merged.interval()
    assert np.all((low < np.diag(M)) & (np.diag(M) < high))
    assert np.all(high - low < np.diff(runs[0].interval(), axis=0))
    if method == jd.Rademacher():  # Hoeffding's quantile, at δ over every combination of stops.
        q2 = 2 * (np.log(2 / 0.05) + 48 * np.log(float(runs[0]._looks)))
        count = int(merged.num_probes)
        assert_close(
            (high - low) / 2, merged.stderr * np.sqrt(q2 * (count - 1) / (count - q2)), 2e-3
        )


def test_merging_a_run_with_itself_is_warned_of():
    def run(key=KEY, **options):
        return jd.diagonal(matvec_of(M), 3, key, num_probes=64, **options)

    for repeat in (
        lambda: jd.merge(run(), run(keys(1)[0]), run()),
        lambda: jd.merge(run(), run(), weights=[1, 2]),
        lambda: jax.jit(lambda est: jd.merge(est, est))(run()),
    ):
        with pytest.warns(UserWarning, match="same run more than once"):
            repeat()
    assert jd.merge(run(method=jd.Exact()), run(method=jd.Exact())).proven


@sweep("method", [jd.Gaussian(), jd.SparseRademacher(3), jd.LowRank()])
def test_a_simultaneous_interval_that_is_not_proven_is_warned_of(method):
    found = jd.diagonal(lambda v: v + v[::-1], 20, KEY, num_probes=8, method=method)
    found.interval()
    with pytest.warns(UserWarning, match="far tails"):
        found.interval(simultaneous=True)


def test_a_confidence_passed_as_delta_is_warned_of():
    found = jd.diagonal(matvec_of(M), 3, KEY, num_probes=64)
    with pytest.warns(UserWarning, match=r"chance of a miss.*`delta=0.05`"):
        narrow = found.interval(0.95)
    assert_close(narrow, jax.jit(found.interval)(0.95))
