import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import KEY, RNG, assert_close, assert_within_errors, slow, sweep

W = RNG.normal(size=(4, 4)).astype("f4") / 2
X = jnp.asarray(RNG.normal(size=4), "float32")


def field(x, w=W):
    return jnp.tanh(w @ x) * jnp.sum(x**2)


def wave(x):
    return jnp.exp(1j * jnp.sum(W[0] * x))


def dense_laplacian(f, x):
    return np.asarray(jnp.trace(jax.jacfwd(jax.jacfwd(f))(x), axis1=-2, axis2=-1))


def test_exact_for_real_vector_and_complex_outputs():
    found = jd.laplacian(lambda x: {"field": field(x), "wave": wave(x)}, X)
    assert_close(found.value["field"], dense_laplacian(field, X))
    assert_close(found.value["wave"], -np.sum(W[0] ** 2) * wave(X))
    assert found.proven and found.num_probes == 4
    assert_close(jd.divergence(field, X).value, np.trace(jax.jacobian(field)(X)))


@sweep("method", [None, jd.Gaussian(), jd.NormalizedGaussian(), jd.SparseRademacher(2)])
def test_sampled(method):
    def both(x):
        return field(x) * wave(x)

    options = {"num_probes": 20_000, "method": method}
    assert_within_errors(jd.laplacian(both, X, KEY, **options), dense_laplacian(both, X))
    assert_within_errors(jd.divergence(both, X, KEY, **options), np.trace(jax.jacfwd(both)(X)))


@slow
def test_methods_that_take_each_output_in_turn():
    found = jd.laplacian(field, X, KEY, num_probes=2000, method=jd.CurvaturePropagation())
    assert_within_errors(found, dense_laplacian(field, X))
    found = jd.divergence(field, X, KEY, num_probes=4, method=jd.LowRank())
    assert_close(found.value, np.trace(jax.jacobian(field)(X)))


def test_training_through_it_on_many_points():
    points = jnp.asarray(RNG.normal(size=(5, 4)), "float32")

    def residual(w):
        def at(x):
            return (
                jd.laplacian(field, x, args=(w,)).value + jd.divergence(field, x, args=(w,)).value
            )

        return jnp.mean(jax.vmap(at)(points) ** 2)

    def reference(w):
        def at(x):
            second = jnp.trace(jax.hessian(field)(x, w), axis1=1, axis2=2)
            return second + jnp.trace(jax.jacobian(field)(x, w))

        return jnp.mean(jax.vmap(at)(points) ** 2)

    assert_close(jax.jit(jax.grad(residual))(W), jax.jit(jax.grad(reference))(W), 1e-4)


def test_the_divergence_of_a_tensor_and_of_a_pytree():
    found = jd.divergence(lambda x: jnp.outer(field(x), x), X)
    assert_close(found.value, jax.jacobian(field)(X) @ X + 4 * field(X))
    found = jd.divergence(lambda s: {"p": s["p"] * s["q"], "q": s["q"] ** 2}, {"p": 2.0, "q": 3.0})
    assert_close(found.value, 9)


def test_a_function_with_only_a_reverse_rule():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    assert_close(jd.laplacian(cube, X).value, 6 * X)
    assert_close(jd.divergence(cube, X).value, 3 * jnp.sum(X**2))


def test_mistakes():
    with pytest.raises(TypeError, match="`key` is needed"):
        jd.laplacian(field, X, num_probes=3)
    with pytest.raises(ValueError, match="shapes of `x`"):
        jd.divergence(lambda x: x[:2], X)


def straight_through(x):
    @jax.custom_jvp
    def coarse(x):
        return jnp.round(x)

    coarse.defjvp(lambda x, t: (jnp.round(x[0]), t[0]))
    return coarse(x)


COLLAPSED = {
    "products": lambda x, w: jnp.prod(jnp.sin(w @ x)) / (1 + x @ x),
    "attention": lambda x, w: jax.nn.softmax(jnp.outer(w @ x, x)) @ jnp.abs(x) ** 1.5,
    "loop": lambda x, w: jax.lax.scan(lambda h, r: (jnp.tanh(h * r + x), h), x * x, w)[1].max(0),
    "rule": lambda x, w: jnp.sum(jnp.sin(w @ straight_through(x * x) + w @ x) ** 2),
    "linear": lambda x, w: (w @ x, jnp.ones(2)),
}


@pytest.mark.parametrize("name", COLLAPSED)
def test_collapsed_sums_match_nested_derivatives(name):
    x, w = jnp.array([0.4, -1.3, 0.9]), jax.random.normal(KEY, (4, 3))

    def f(x):
        return jnp.concatenate([jnp.ravel(y) for y in jax.tree.leaves(COLLAPSED[name](x, w))])

    exact = jnp.trace(jax.jit(jax.jacfwd(jax.jacfwd(f)))(x), axis1=1, axis2=2)
    np.testing.assert_allclose(jd.laplacian(f, x, batch_size=2).value, exact, 1e-4, 1e-5)
