import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import jaxdiag as jd
from tests.helpers import KEY, M, assert_close, assert_mean, flat, keys, slow, sweep

START = {"a": jnp.array([1.0, -2.0]), "b": jnp.array(0.5)}
adahessian = functools.partial(jd.optim.adahessian, key=KEY)


def quartic(params):
    return sum(jnp.sum(x**4 / 4 + x**2 / 2) for x in jax.tree.leaves(params))


def coupled(params):
    x = jnp.append(params["a"], params["b"])
    return x @ M @ x / 2


def train(optimizer, steps, params=START, loss=quartic, state=None, extra=lambda params: {}):
    @jax.jit
    def step(params, state):
        grads = jax.grad(loss)(params)
        updates, state = optimizer.update(grads, state, params, obj_fn=loss, **extra(params))
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params) if state is None else state
    for _ in range(steps):
        params, state = step(params, state)
    return params, state


def written_out(steps, rate=lambda t: 0.15, interval=1, decay=0.0, power=1.0):
    """AdaHessian on the quartic, whose diagonal Hessian one probe recovers."""
    x, m, v, refreshes = flat(START).astype(float), 0, 0, 0
    for t in range(steps):
        m = 0.9 * m + 0.1 * (x**3 + x)
        if t % interval == 0:
            v, refreshes = 0.999 * v + 0.001 * (3 * x**2 + 1) ** 2, refreshes + 1
        size = (v / (1 - 0.999**refreshes)) ** (power / 2)
        x = x - rate(t) * (m / (1 - 0.9 ** (t + 1)) / (size + 1e-4) + decay * x)
    return x


def test_the_authors_optimizer(x64, strict):
    params, _ = train(adahessian(0.15), 10, np.array([1.0, -2.0, 0.5]))
    assert_close(params, [0.3484173505, -1.0028604802, 0.0675942184], 1e-9)


def test_schedule_interval_power_and_masked_decay():
    optimizer = adahessian(
        lambda t: 0.2 / (1 + t),
        update_interval=3,
        hessian_power=0.5,
        weight_decay=0.1,
        weight_decay_mask={"a": True, "b": False},
    )
    expected = written_out(8, lambda t: 0.2 / (1 + t), 3, np.array([0.1, 0.1, 0]), 0.5)
    assert_close(train(optimizer, 8)[0], expected)


@slow
def test_inside_other_transformations():
    chained = optax.chain(
        optax.scale(2.0), jd.optim.scale_by_adahessian(key=KEY), optax.scale(-0.1)
    )
    assert_close(train(chained, 4)[0], written_out(4, lambda t: 0.2))
    assert_close(train(optax.MultiSteps(adahessian(0.15), 3), 12)[0], written_out(4))
    injected = optax.inject_hyperparams(jd.optim.adahessian)
    found, _ = train(injected(0.15, key=KEY, update_interval=2, num_probes=3), 5)
    assert_close(found, written_out(5, interval=2), 1e-4)


@slow
def test_injected_counts_draw_the_same_probes():
    options = {"key": KEY, "num_probes": 3}
    injected = optax.inject_hyperparams(jd.optim.adahessian)(0.15, **options)
    expected, _ = train(jd.optim.adahessian(0.15, **options), 3, loss=coupled)
    assert_close(train(injected, 3, loss=coupled)[0], expected, 1e-4)


@slow
def test_masked():
    parts = {"a": adahessian(0.15), "b": optax.set_to_zero(), "unused": adahessian(1.0)}
    optimizer = optax.partition(parts, {"a": "a", "b": "b"})
    assert_close(train(optimizer, 4)[0], [*written_out(4)[:2], 0.5])
    with pytest.raises(ValueError, match="all_params"):
        train(optimizer, 1, loss=coupled)
    found, _ = train(optimizer, 4, loss=coupled, extra=lambda params: {"all_params": params})
    alone, _ = train(adahessian(0.15), 4, START["a"], lambda a: coupled({"a": a, "b": 0.5}))
    assert_close(found["a"], alone)


def test_the_refresh_interval_skips_the_work():
    probes, traces = [], []

    @jax.custom_jvp
    def gradient(x):
        return x

    @gradient.defjvp
    def _(x, v):
        jax.debug.callback(lambda v: probes.append(v.tobytes()), v[0])
        return x[0], v[0]

    @jax.custom_jvp
    def loss(x):
        return x @ x / 2

    loss.defjvp(lambda x, v: (loss(x[0]), gradient(x[0]) @ v[0]))
    optimizer = adahessian(0.01, update_interval=10)

    @jax.jit
    def step(x, state):
        traces.append(None)
        return optimizer.update(x, state, x, obj_fn=loss)[1]

    state = optimizer.init(jnp.ones(64))
    for _ in range(100):
        state = step(jnp.ones(64), state)
    jax.effects_barrier()
    assert (len(traces), len(probes), len(set(probes))) == (1, 10, 10)


SHAPES = [(), (3,), (2, 1), (2, 3, 1), (3, 1, 2, 2), (2, 2, 1, 3, 2)]


@sweep(
    "given, axes",
    [
        (jd.optim.flax_spatial_axes, [(), (), (), (0,), (0, 1), (0, 1, 2)]),
        (None, [()] * 6),
        (jd.optim.equinox_spatial_axes, [(), (), (), (2,), (2, 3), (2, 3, 4)]),
        ([None, 0, (), (-2,), (0, 3), (1,)], [(), (0,), (), (1,), (0, 3), (1,)]),
    ],
)
def test_only_the_named_axes_are_averaged(given, axes):
    rng = np.random.default_rng(0)
    curvatures = [np.asarray(rng.normal(size=shape), np.float32) for shape in SHAPES]
    params = [jnp.ones(shape) for shape in SHAPES]
    scale = jd.optim.scale_by_adahessian(key=KEY, eps=0.0, average_axes=given)

    def loss(params):
        return sum(jnp.sum(h * x**2) / 2 for h, x in zip(curvatures, params, strict=True))

    update = jax.jit(functools.partial(scale.update, obj_fn=loss))
    steps, _ = update(params, scale.init(params), params)
    for step, h, named in zip(steps, curvatures, axes, strict=True):
        assert step.shape == h.shape
        assert_close(step, np.broadcast_to(1 / abs(h).mean(named, keepdims=True), h.shape))


@slow
def test_an_equinox_module_of_axes_is_a_pytree():
    layer = eqx.nn.Linear(2, 2, key=KEY)
    optimizer = adahessian(0.1, average_axes=jax.tree.map(lambda x: (0,), layer))
    expected, _ = train(adahessian(0.1, average_axes=lambda x: (0,)), 2, layer)
    assert_close(train(optimizer, 2, layer)[0], expected)


@pytest.mark.parametrize("other_batch", [0.0, 1e-6])
def test_a_row_that_the_estimate_missed_takes_an_ordinary_step(other_batch):
    """Step 1 looks up the first rows, and the last hardly or not at all. Step 2 looks that up."""
    optimizer, table = adahessian(0.15, update_interval=10), jnp.ones((8, 2))
    state = optimizer.init(table)
    for uses in [1.0] * 7 + [other_batch], [0.0] * 7 + [1.0]:

        def loss(table, uses=uses):
            return jnp.sum(jnp.array(uses)[:, None] * (table - 3) ** 2)

        updates, state = optimizer.update(jax.grad(loss)(table), state, table, obj_fn=loss)
        table += updates
    assert np.all((table[-1] > 1.1) & (table[-1] < 1.4))


def test_a_loss_with_no_curvature_steps_by_the_learning_rate():
    params, _ = train(adahessian(0.1), 1, jnp.ones(2), lambda x: 5 * jnp.abs(x).sum())
    assert_close(params, np.full(2, 0.9), 1e-4)


@slow
def test_the_manuals_setting_trains_a_language_model():
    from examples import training

    def make(setting):
        return adahessian(0.3, update_interval=10)

    task = training.text(steps=200)
    losses = training.trainer(task, make)(0.3, 0, task.test).losses
    assert losses[-1] < 3.2 and max(losses) < np.log(256)


def test_mixed_precision_and_integer_leaves():
    params = {"half": jnp.ones(2, jnp.bfloat16), "single": jnp.ones(2), "step": jnp.int32(7)}

    def loss(p):
        return jnp.sum(p["half"].astype(jnp.float32) ** 2 + p["single"] ** 2)

    optimizer = adahessian(0.5, weight_decay=0.5, update_interval=2)
    grads = jax.grad(loss, allow_int=True)(params)
    updates, state = optimizer.update(grads, optimizer.init(params), params, obj_fn=loss)
    new = optax.apply_updates(params, updates)
    assert (updates["half"].dtype, state[0].nu["half"].dtype) == (jnp.bfloat16, jnp.float32)
    assert_close(flat(new).astype(float), [0.25] * 4 + [7], 1e-4)


@slow
def test_a_checkpoint_resumes_the_run():
    optimizer = adahessian(0.1, update_interval=2)
    params, state = train(optimizer, 3, loss=coupled)
    other = jd.optim.adahessian(0.1, key=jax.random.key(9), update_interval=2)
    for restored in (
        serialization.from_bytes(other.init(START), serialization.to_bytes(state)),
        pickle.loads(pickle.dumps(state)),
    ):
        resumed, _ = train(other, 4, params, coupled, restored)
        np.testing.assert_array_equal(flat(resumed), flat(train(optimizer, 7, loss=coupled)[0]))


def test_sophia_with_each_estimator():
    """On a separable least-squares loss every estimator is exact, so all runs agree."""
    batch = jnp.diag(jnp.array([1.0, 2.0, 3.0])), jnp.ones(3)

    def loss(w):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2

    def run(**options):
        sophia = optax.contrib.sophia(0.01, gamma=100.0, update_interval=2, **options)
        return train(sophia, 5, jnp.zeros(3), loss, extra=lambda _: {"batch": batch})[0]

    for estimator in (
        jd.optim.hessian_diagonal_fn(KEY, num_probes=2),
        jd.optim.hessian_diagonal_fn(KEY, method=jd.Exact()),
        jd.optim.gauss_newton_diagonal_fn(KEY, jnp.dot, "squared_error"),
    ):
        assert_close(run(hessian_diagonal_fn=estimator), run())


@slow
def test_the_estimator_is_unbiased_with_new_probes_each_time():
    def two(key):
        estimator = jd.optim.hessian_diagonal_fn(key, num_probes=2)
        first, state = estimator.update(None, estimator.init(START), START, obj_fn=coupled)
        return first["a"], estimator.update(None, state, START, obj_fn=coupled)[0]["a"]

    first, second = jax.vmap(two)(keys(2000))
    assert_mean(second, np.array([2, 3]))
    assert_mean((first - second) ** 2, np.array([1, 2]))


def test_mistakes():
    def update(optimizer, *params, **extra):
        return optimizer.update(START, optimizer.init(START), *params, **extra)

    for optimizer in (adahessian(0.1), jd.optim.hessian_diagonal_fn(KEY)):
        with pytest.raises(ValueError, match="needs `obj_fn`"):
            update(optimizer, START)
        with pytest.raises(ValueError, match="needs `params`"):
            update(optimizer, obj_fn=quartic)
    with pytest.raises(ValueError, match="needs `batch`"):
        update(jd.optim.gauss_newton_diagonal_fn(KEY, jnp.dot, "squared_error"), START)
    for axes in (lambda x: (1,), {"a": ()}):
        with pytest.raises(ValueError, match="average_axes"):
            update(adahessian(0.1, average_axes=axes), START, obj_fn=quartic)
    for name, value in {"b2": 1.0, "eps": -1, "num_probes": 0, "update_interval": 0.5}.items():
        with pytest.raises((TypeError, ValueError), match=name):
            adahessian(0.1, **{name: value})
