import functools
import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxdiag as jd
from benchmarks import fits
from examples.fitting import stepper
from tests.helpers import KEY, RNG, assert_close, flat, slow, sweep, thinned

X, Y = RNG.normal(size=(40, 6)), RNG.integers(2, size=40)


def logistic(w, x=X):
    return optax.sigmoid_binary_cross_entropy(x @ w, Y.astype(w.dtype)).mean()


def path(optimizer, loss, start, steps, state=None):
    """Each step's parameters and loss, and the last state."""
    step = stepper(optimizer, loss)

    def record(carry, _):
        params, state = step(*carry)
        return (params, state), (params, loss(params))

    state = optimizer.init(start) if state is None else state
    (_, state), (points, losses) = jax.lax.scan(record, (start, state), length=steps)
    return points, losses, state


def test_it_finds_scipys_minimum_whatever_the_units(x64):
    best = scipy.optimize.minimize(logistic, np.zeros(6), jac=jax.grad(logistic), tol=1e-12).x
    optimizer = jd.optim.lbfgs(key=KEY, method=jd.Exact())

    @jax.jit
    def in_units(units):
        points, *_ = path(optimizer, lambda w: logistic(w * units), jnp.zeros(6), 12)
        return points * units

    first, second = (in_units(10 ** RNG.uniform(-8, 8, 6)) for _ in range(2))
    assert_close(first[-1], best, 1e-6)
    assert_close(second, first, 1e-8)


@slow
def test_with_a_constant_diagonal_it_follows_optax(x64):
    A = (3 * np.eye(8) + np.corrcoef(RNG.normal(size=(8, 12)))) / 4

    def loss(x):
        return x @ A @ x / 2

    # Optax's first step is the gradient, if that is shorter than 1. So is ours, unless it
    # overshoots.
    start, fixed = jnp.linspace(-0.1, 0.2, 8), {"memory_size": 3}
    ours, *_ = path(jd.optim.lbfgs(key=KEY, method=jd.Exact(), **fixed), loss, start, 9)
    theirs, *_ = path(optax.lbfgs(**fixed), loss, start, 9)
    assert_close(ours, theirs, 1e-9)


def with_curvature(loss, factors):
    """The same values and gradients, with each row of the Hessian times a factor."""

    @jax.custom_jvp
    def gradient(w):
        return jax.grad(loss)(w)

    gradient.defjvp(lambda w, t: (gradient(*w), factors * jax.jvp(jax.grad(loss), w, t)[1]))
    same = jax.custom_jvp(loss)
    same.defjvp(lambda w, t: (loss(*w), gradient(*w) @ t[0]))
    return same


@slow
def test_it_descends_on_any_curvature_and_at_worst_is_plain(x64):
    optimizer = jd.optim.lbfgs(key=KEY, method=jd.Rademacher(), num_probes=1)
    run = jax.jit(
        lambda x: path(optimizer, with_curvature(lambda w: logistic(w), x), jnp.zeros(6), 40)
    )
    _, plain, _ = path(optax.lbfgs(), logistic, jnp.zeros(6), 40)
    wrong = [0, -1, np.nan, np.inf, [1e-30, 1, 1, 0, np.nan, -1], 1e-200, RNG.normal(size=6) ** 3]
    for factors in wrong:
        _, losses, state = run(jnp.ones(6) * np.asarray(factors))
        assert np.all(np.diff(losses, prepend=np.log(2)) < 1e-12), factors
        assert abs(losses[-1] - plain[-1]) < 1e-7, factors
        assert np.all(state[0].diagonal > 0)
    assert_close(run(jnp.full(6, np.nan))[1], plain, 1e-6)


@slow
@pytest.mark.parametrize("name", ["saturated", "zero start", "concave", "linear"])
def test_flat_or_concave_starts_in_float32(name):
    loss, start, least = {
        "saturated": (lambda w: jnp.logaddexp(w, -w).sum(), jnp.array([30.0, 0.5]), 2 * np.log(2)),
        "zero start": (lambda w: (w[0] * w[1] - 1) ** 2 + (w[1] - 2) ** 2, jnp.zeros(2), 0),
        "concave": (lambda w: jnp.sum((w**2 - 1) ** 2), jnp.array([0.1, -0.2]), 0),
        "linear": (lambda w: optax.huber_loss(w).sum(), jnp.array([50.0, -20.0]), 0),
    }[name]
    _, losses, _ = path(jd.optim.lbfgs(key=KEY), loss, start, 25)
    assert abs(losses[-1] - least) < 1e-5


@slow
def test_raw_features_take_far_fewer_steps(x64):
    loss, start, _ = fits.wine()
    _, ours, state = path(jd.optim.lbfgs(key=KEY), loss, start, 100)
    _, theirs, _ = path(optax.lbfgs(), loss, start, 1000)
    assert ours[-1] < theirs[-1]
    assert optax.tree.get(state, "count") == 100 and state[0].refreshes == 3


@sweep("dtype", [jnp.float32, jnp.bfloat16], quick=[])
def test_a_pytree_extra_arguments_and_a_bare_loop(dtype):
    def loss(p, target, scale=1.0):
        return scale * jnp.sum((100 * p["a"] - target) ** 2) + jnp.sum((p["b"][0] - 2) ** 2)

    search = optax.scale_by_backtracking_linesearch(15, store_grad=True)
    optimizer = jd.optim.lbfgs(key=KEY, linesearch=search if dtype == jnp.float32 else None)
    params = {"a": jnp.zeros(3, dtype), "b": (jnp.zeros((), dtype), None)}
    state, extra = optimizer.init(params), {"target": 25.0, "scale": 3.0}
    for _ in range(2):
        value, grad = jax.value_and_grad(loss)(params, **extra)
        given = {"value": value, "grad": grad, "value_fn": loss, **extra}
        updates, state = optimizer.update(grad, state, params, **given)
        params = optax.apply_updates(params, updates)
    assert params["a"].dtype == dtype
    assert_close(jax.tree.map(np.float32, params), [0.25] * 3 + [2], 1e-2)


@slow
def test_vmap_over_while_loops_and_resuming(x64):
    optimizer = jd.optim.lbfgs(key=KEY)

    def solve(x):
        def goes_on(carry):
            state = carry[1]
            is_first = optax.tree.get(state, "count") == 0
            return is_first | (optax.tree.norm(optax.tree.get(state, "grad")) > 1e-9)

        step, start = stepper(optimizer, functools.partial(logistic, x=x)), jnp.zeros(6)
        return jax.lax.while_loop(goes_on, lambda c: step(*c), (start, optimizer.init(start)))[0]

    first, second = jax.vmap(solve)(jnp.stack([X, 1000 * X]))
    assert_close(1000 * second, first, 1e-6)
    run = jax.jit(lambda start, state: path(optimizer, logistic, start, 3, state))
    points, _, state = run(jnp.zeros(6), optimizer.init(jnp.zeros(6)))
    restored = pickle.loads(pickle.dumps(jax.device_get(state)))
    assert flat(run(points[-1], restored)).tolist() == flat(run(points[-1], state)).tolist()


def test_mistakes():
    optimizer, w = jd.optim.lbfgs(key=KEY), jnp.ones(6)
    with pytest.raises(ValueError, match="needs `value_fn`"):
        optimizer.update(w, optimizer.init(w), w)
    with pytest.raises(ValueError, match="`memory_size`"):
        jd.optim.lbfgs(memory_size=0, key=KEY)


def test_a_constant_in_the_loss_changes_nothing(x64):
    A = np.eye(20) + np.corrcoef(RNG.normal(size=(20, 200)))
    b, normal = RNG.normal(size=(2, 20))

    @functools.partial(jax.jit, static_argnums=0)
    def run(optimizer, size, constant):
        return path(optimizer, lambda x: x @ A @ x / 2 - b @ x + constant, size * normal, 7)[0]

    ours, best = jd.optim.lbfgs(key=KEY), np.linalg.solve(A, b)
    for size in (1e-3, 1e-8, 1e-20):
        points = run(ours, size, 0.0)
        assert_close(points[-1], best, 1e-5)
        for constant in (1.0, -1e3, 1e-9):
            assert_close(run(ours, size, constant), points, 1e-9)


def through_the_host(w):
    @jax.custom_vjp
    def on_host(w):
        return jax.pure_callback(np.cosh, w, w)

    on_host.defvjp(lambda w: (on_host(w), w), lambda w, g: (g * jax.pure_callback(np.sinh, w, w),))
    return on_host(w - jnp.array([0.5, 1.5])).sum()


def through_diffrax(w):
    term = diffrax.ODETerm(lambda t, y, _: -w * y)
    ends = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.2, jnp.ones(2), max_steps=8).ys[0]
    return jnp.sum((ends - jnp.exp(-jnp.array([0.5, 1.5]))) ** 2)


def iterated(step, start):
    return jax.lax.while_loop(lambda x: jnp.abs(step(x) - x).max() > 1e-6, step, start)


@jax.custom_vjp
def fixed_point(w):
    return iterated(lambda x: w + jnp.sin(x) / 2, w)


fixed_point.defvjp(
    lambda w: (fixed_point(w),) * 2, lambda x, g: (iterated(lambda u: g + u * jnp.cos(x) / 2, g),)
)


def through_a_fixed_point(w):
    return jnp.sum((fixed_point(w) - fixed_point(jnp.array([0.5, 1.5]))) ** 2)


@thinned
@sweep("loss", [through_the_host, through_diffrax, through_a_fixed_point], quick=[])
def test_a_loss_with_one_derivative_takes_optaxs_steps(loss):
    with pytest.warns(UserWarning, match="no second derivative"):
        ours, *_ = path(jd.optim.lbfgs(key=KEY), loss, jnp.ones(2), 10)
    assert_close(ours, path(optax.lbfgs(), loss, jnp.ones(2), 10)[0], 1e-3)
    with pytest.warns(UserWarning, match="no second derivative"):
        fit = jd.optim.minimize(loss, jnp.ones(2), KEY)
    assert fit.converged and np.isnan(fit.diagonal).all()
    assert_close(fit.params, [0.5, 1.5], 1e-3)


@slow
def test_complex_parameters_are_pairs_of_real_ones(x64):
    A = (RNG.normal(size=(9, 3)) + 1j * RNG.normal(size=(9, 3))) * [1, 100, 1e4]
    b = RNG.normal(size=9) + 1j * RNG.normal(size=9)

    def loss(z):
        return jnp.sum(jnp.abs(A @ z - b) ** 2)

    optimizer, z = jd.optim.lbfgs(key=KEY), jnp.zeros(3, complex)

    def step(_, carry):
        z, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(z, state=state)
        given = {"value": value, "grad": grad, "value_fn": loss}
        updates, state = optimizer.update(grad.conj(), state, z, **given)  # As optax asks.
        return z + updates, state

    found, state = jax.lax.fori_loop(0, 12, step, (z, optimizer.init(z)))
    best, fit = np.linalg.lstsq(A, b)[0], jd.optim.minimize(loss, z, KEY)
    np.testing.assert_allclose(found, best, rtol=1e-5)
    np.testing.assert_allclose(fit.params, best, rtol=1e-7)
    assert_close(state[0].diagonal, (2 + 2j) * np.sum(np.abs(A) ** 2, 0))


def with_a_frozen_part(p):
    return jnp.sum(jnp.cosh(jnp.array([1, 100]) * p["free"] - p["frozen"]))


@slow
@pytest.mark.parametrize("kind", ["masked", "partition"])
def test_frozen_parameters(kind):
    ours, labels = jd.optim.lbfgs(key=KEY), {"free": "free", "frozen": "frozen"}
    optimizer = optax.partition({"free": ours, "frozen": optax.set_to_zero()}, labels)
    if kind == "masked":
        parts = optax.masked(ours, {"free": True, "frozen": False})
        optimizer = optax.chain(
            parts, optax.masked(optax.set_to_zero(), {"free": False, "frozen": True})
        )

    def step(_, carry):
        p, state = carry
        value, grad = jax.value_and_grad(with_a_frozen_part)(p)
        given = {"value": value, "grad": grad, "value_fn": with_a_frozen_part, "all_params": p}
        updates, state = optimizer.update(grad, state, p, **given)
        return optax.apply_updates(p, updates), state

    p = {"free": jnp.zeros(2), "frozen": jnp.float32(1)}
    assert_close(flat(jax.lax.fori_loop(0, 6, step, (p, optimizer.init(p)))[0]), [1, 0.01, 1], 1e-4)


@slow
def test_a_mask_with_no_line_search_needs_no_more_than_optax_does():
    p = {"free": jnp.zeros(2), "frozen": jnp.float32(1)}

    def first_step(optimizer):
        masked = optax.masked(optimizer, {"free": True, "frozen": False})
        grad = jax.grad(with_a_frozen_part)(p)
        return masked.update(grad, masked.init(p), p, value_fn=with_a_frozen_part)[0]

    with pytest.warns(UserWarning, match="all_params=params"):
        ours = first_step(jd.optim.lbfgs(0.1, key=KEY, linesearch=None))
    assert_close(ours, flat(first_step(optax.lbfgs(0.1, linesearch=None))))


@sweep("method", [None, jd.CurvaturePropagation()], quick=[])
def test_injected_hyperparameters(method):
    options = {"learning_rate": 1.0, "key": KEY, "method": method}
    injected = optax.inject_hyperparams(jd.optim.lbfgs, static_args=["memory_size"])(**options)
    ours, plain = (
        jax.jit(lambda w, each=each: path(each, logistic, w, 3)[0])(jnp.zeros(6))
        for each in (injected, jd.optim.lbfgs(**options))
    )
    assert_close(ours, plain, 1e-3)
    with pytest.raises(TypeError, match="static_args"):
        jax.jit(optax.inject_hyperparams(jd.optim.lbfgs)(**options).init)(jnp.zeros(6))


def test_without_scale_init_precond_its_steps_are_optaxs():
    def loss(x):
        return jnp.sum(jnp.cosh(jnp.array([0.5, 1.0, 2.0]) * x - 1)) + x[0] * x[1] / 9

    def path(optimizer):
        def step(carried, _):
            x, state = carried
            value, grad = jax.value_and_grad(loss)(x)
            updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return (x + updates, state), x

        return jax.lax.scan(step, (jnp.zeros(3), optimizer.init(jnp.zeros(3))), length=5)[1]

    arguments = 0.2, 10, False, None
    assert_close(path(jd.optim.lbfgs(*arguments, key=KEY)), path(optax.lbfgs(*arguments)), 1e-4)
