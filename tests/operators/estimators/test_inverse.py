import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import (
    KEY,
    RNG,
    M,
    assert_close,
    assert_within_errors,
    matvec_of,
    slow,
    sweep,
    thinned,
)

FACTOR = RNG.normal(size=(40, 120))
A = (FACTOR @ FACTOR.T / 120).astype("f4")
EXACT = np.diag(np.linalg.inv(A.astype(float)))
UNITS = 10 ** RNG.uniform(-6, 6, 40).astype("f4")


def test_the_unknowns_units_change_nothing(strict):
    plain = jd.inverse_diagonal(matvec_of(A), 40, KEY, num_probes=1000)
    assert_within_errors(plain, EXACT)
    assert plain.converged and plain.proven and "1,000 solves" in str(plain)
    found = jd.inverse_diagonal(matvec_of(UNITS[:, None] * A * UNITS), 40, KEY, num_probes=1000)
    assert_close(
        [found.value * UNITS**2, found.stderr * UNITS**2], [plain.value, plain.stderr], 1e-3
    )


@slow
def test_a_large_matrix_is_scaled_without_its_exact_diagonal():
    units = 10 ** RNG.uniform(-5, 5, 3000).astype("f4")

    def matvec(v):
        x = units * v
        return units * (2.5 * x - jnp.roll(x, 1) - jnp.roll(x, -1))

    found = jd.inverse_diagonal(matvec, 3000, KEY)
    low, high = found.interval()
    assert_close(found.value * units**2, np.full(3000, 1 / 1.5), 1e-3)
    assert np.all((low * units**2 < 1 / 1.5) & (high * units**2 > 1 / 1.5))


@slow
def test_a_hermitian_pytree_and_the_users_own_solver():
    H = M + 1j * np.float32([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    like, inverse = {"a": jnp.zeros(2, "c8"), "b": jnp.zeros((), "c8")}, np.linalg.inv(H)

    def on_tree(matrix):
        def matvec(v):
            y = matrix @ jnp.append(v["a"], v["b"])
            return {"a": y[:2], "b": y[2]}

        return matvec

    for options in ({}, {"solve": on_tree(inverse)}):
        assert_close(jd.inverse_diagonal(on_tree(H), like, **options).value, np.diag(inverse))


@slow
def test_its_gradient_is_that_of_the_inverse():
    def total(shift):
        found = jd.inverse_diagonal(lambda v, t: A @ v + t * v, 40, args=(shift,), reduce=jnp.sum)
        return found.value

    eigenvalues = np.linalg.eigvalsh(A) + 0.5
    value, slope = jax.jit(jax.value_and_grad(total))(0.5)
    assert_close([value, slope], [np.sum(1 / eigenvalues), -np.sum(eigenvalues**-2)], 1e-4)


@thinned
@sweep(
    "matrix, options, cause",
    [
        (A, {"max_steps": 2}, "residual of .* within 2 steps"),
        (A - 0.5 * np.eye(40), {}, "not positive definite"),
        (-A, {}, "not positive definite"),
        (A * (np.arange(40) > 0), {}, "not positive definite"),
        (A * np.nan, {}, "not finite"),
        (A, {"solve": lambda b: b}, "Check that `solve` inverts"),
    ],
)
def test_a_failure_is_never_a_proven_interval(matrix, options, cause):
    def run():
        return jd.inverse_diagonal(matvec_of(matrix), 40, KEY, num_probes=8, **options)

    with pytest.warns(UserWarning, match=cause):
        assert not run().proven
    found = jax.jit(run)()
    assert not found.converged and np.isnan(found.interval()).all()
    assert "interval unknown" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 2}, "between 0 and 1"),
        ({"solve": A}, "`solve` must be a function"),
        ({"solve": jnp.negative, "max_steps": 3}, "leave it out"),
    ],
)
def test_mistakes_name_the_fix(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.inverse_diagonal(matvec_of(A), 40, **options)
