import collections
import functools
import gc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdiag as jd
from tests.curvature.references import dense
from tests.helpers import KEY, RNG, assert_close, compilations, flat, flat_rows, keys, slow, thinned

SOFTMAX = "softmax_cross_entropy"
PARAMS = {"w": RNG.normal(size=(3, 4)).astype("f4"), "v": RNG.normal(size=(4, 3)).astype("f4")}
DATA = RNG.normal(size=(45, 3)).astype("f4"), np.arange(45) % 3
cross_entropy = optax.softmax_cross_entropy_with_integer_labels
linear = functools.partial(
    jd.gauss_newton_diagonal, jnp.multiply, "squared_error", method=jd.Exact()
)
UNEVEN = [(np.full(6, 1.0), np.zeros(6)), (np.full(2, 3.0), np.zeros(2))]


def model(p, x):
    return jnp.tanh(x @ p["w"]) @ p["v"]


def estimator(**options):
    return functools.partial(jd.gauss_newton_diagonal, model, SOFTMAX, **options)


def loader(size):
    return ((DATA[0][i : i + size], DATA[1][i : i + size]) for i in range(0, 45, size))


def test_batches_count_by_their_examples():
    parts = [linear(1.0, batch, KEY) for batch in UNEVEN]
    for found in (jd.over_batches(linear, 1.0, UNEVEN, KEY), jd.merge(*parts, weights=[6, 2])):
        assert_close(found.value, 3)
        assert found.stderr < 1e-5 and found.proven


def test_a_generator_with_an_uneven_last_batch_compiles_once_for_each_shape():
    exact = estimator(method=jd.Exact())
    jd.over_batches(exact, PARAMS, loader(45), KEY)
    seen = []
    with compilations() as compiled:
        found = jd.over_batches(exact, PARAMS, loader(4), KEY, progress=lambda *n: seen.append(n))
    assert len(compiled) == 2
    assert seen == [(n, None) for n in range(1, 13)]
    assert_close(found.value, dense(model, cross_entropy, PARAMS, DATA))
    with compilations() as compiled:
        jd.over_batches(exact, PARAMS, loader(4), KEY)
    assert not compiled


class Tensor:
    """What a PyTorch loader yields: no array, but it converts to one."""

    def __init__(self, array):
        self._array = array

    def __array__(self, dtype=None, copy=None):
        return self._array


def test_a_loader_of_tensors_and_text_weighed_by_tokens(capsys):
    def batch_of(x, mask):
        return collections.UserDict(x=Tensor(np.array(x)), mask=Tensor(np.array(mask)), text=["a"])

    def per_token(params, batch, key):
        weights = batch["mask"] * len(batch["mask"]) / batch["mask"].sum()
        return linear(params, (batch["x"], None), key, weights=weights)

    batches = [batch_of([[1.0, 1, 1]], [[1, 1, 1]]), batch_of([[3.0, 9, 9]], [[1, 0, 0]])]
    batches.append(batch_of([[5.0, 5, 5]], [[0, 0, 0]]))
    found = jd.over_batches(
        per_token, 1.0, batches, KEY, weight=lambda batch: batch["mask"].sum(), progress=True
    )
    assert_close(found.value, 3)
    assert "3/3" in capsys.readouterr().err


def test_memory_is_flat():
    alive = []

    def batches():
        for _ in range(12):
            gc.collect()
            alive.append(len(jax.live_arrays()))
            yield UNEVEN[0]

    jd.over_batches(linear, 1.0, batches(), KEY)
    assert len(set(alive[2:])) == 1


@thinned
@pytest.mark.parametrize("probes", [1, 4])
@slow
def test_the_error_bar(probes):
    """It is the probes' noise; with one probe, the differences between batches are added."""
    batches = list(loader(5))
    runs = jax.jit(
        jax.vmap(lambda key: jd.over_batches(estimator(num_probes=probes), PARAMS, batches, key))
    )(keys(2000))
    exact = np.array([dense(model, cross_entropy, PARAMS, batch) for batch in batches])
    expected = np.mean((flat_rows(runs.value) - exact.mean(0)) ** 2, 0)
    if probes == 1:
        expected += exact.var(0, ddof=1) / len(batches)
    np.testing.assert_allclose(np.mean(flat_rows(runs.stderr) ** 2, 0), expected, rtol=0.2)


def test_one_batch_of_one_probe_has_no_error_bar():
    assert np.isinf(flat(jd.over_batches(estimator(), PARAMS, loader(45), KEY).stderr)).all()


@slow
def test_partial_runs_join_with_weights():
    run = functools.partial(jd.over_batches, estimator(num_probes=3), PARAMS)
    batches = list(loader(15))
    parts = [run(batches[:2], KEY), run(batches[2:], jax.random.key(1))]
    joined = jd.merge(*parts, weights=[30, 15])
    assert_close(joined.value, (2 * flat(parts[0].value) + flat(parts[1].value)) / 3)
    assert_close(joined.stderr, np.hypot(2 * flat(parts[0].stderr), flat(parts[1].stderr)) / 3)
    assert joined.num_probes == 9 and not joined.proven


@slow
def test_layer_traces_of_an_equinox_module():
    network = eqx.nn.MLP(3, 3, 4, 1, key=KEY)

    def traces(network, batch, key):
        return jd.gauss_newton_diagonal(
            lambda net, x: net(x), SOFTMAX, network, batch, key,
            method=jd.Exact(), reduce=lambda d: jax.tree.map(jnp.sum, d),
        )  # fmt: skip

    params, rest = eqx.partition(network, eqx.is_array)
    truth = dense(lambda p, x: eqx.combine(p, rest)(x), cross_entropy, params, DATA)
    found = jd.over_batches(traces, network, loader(20), KEY)
    assert_close(found.value, np.add.reduceat(truth, [0, 12, 16, 28]))


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_weights_have_no_unit(unit):
    found = jd.over_batches(linear, 1.0, UNEVEN, KEY, weight=lambda batch: unit * len(batch[0]))
    assert_close(found.value, 3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((linear, 1.0, iter([])), {}, "read only once"),
        ((linear, 1.0, {"x": np.ones(3)}), {}, r"\[batch\]"),
        ((linear, 1.0, [{"a": np.ones(3), "b": np.ones(2)}]), {}, "weight="),
        ((linear, 1.0, [(np.ones(3), np.ones(2))]), {}, "same number of examples"),
        ((linear, 1.0, UNEVEN), {"weight": lambda batch: -1}, "non-negative"),
        ((lambda *given: linear(*given).value, 1.0, UNEVEN), {}, "whole result"),
    ],
)
def test_mistakes(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.over_batches(*arguments, KEY, **options)


@pytest.mark.parametrize("weights", [[1], [0, 0], [1, -1], 3])
def test_merge_refuses_weights_that_give_no_mean(weights):
    part = linear(1.0, UNEVEN[0], KEY)
    with pytest.raises(ValueError, match="weights"):
        jd.merge(part, part, weights=weights)
