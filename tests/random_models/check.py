"""Each way to the indices, run on a random model."""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from tests.random_models.kinds import evaluate

SAMPLES, ROWS = 1024, 500


class Outcome(NamedTuple):
    """With an entry for each index that is not 0."""

    is_covered: np.ndarray
    errors: np.ndarray
    half_widths: np.ndarray
    has_warned: bool


def in_jax(call, model, key, **options):
    arrays = jax.tree.map(jnp.asarray, model.arrays)
    f = functools.partial(evaluate, model.kind)
    return call(f, model.inputs, key, num_samples=SAMPLES, args=(arrays,), **options)


def in_numpy(model, key, **options):
    def f(x):
        return evaluate(model.kind, x, model.arrays, np)

    options |= {"mode": "finite_difference", "vectorized": True}
    return jd.sobol_indices(f, model.inputs, key, num_samples=SAMPLES, **options)


def from_table(model, key, has_laws, rows=ROWS):
    rng = np.random.default_rng(jax.random.key_data(key).tolist())
    x = np.stack([law.ppf(rng.random(rows)) for law in model.laws], 1)
    y = evaluate(model.kind, x.T, model.arrays, np)
    return jd.sobol_indices_from_samples(
        x, y, model.inputs if has_laws else None, second_order=True
    )


WAYS = {
    "JAX": functools.partial(in_jax, jd.sobol_indices),
    "NumPy": functools.partial(in_numpy, second_order=True),
    "random points": functools.partial(in_numpy, sampling="random"),
    "table": functools.partial(from_table, has_laws=True),
    "ranks": functools.partial(from_table, has_laws=False),
    "total_indices": functools.partial(in_jax, jd.total_indices, sampling="sobol"),
    "dgsm's measures": functools.partial(in_jax, jd.dgsm, sampling="sobol"),
    "dgsm": functools.partial(in_jax, jd.dgsm, sampling="sobol"),
}


def outcome(model, way, key):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = WAYS[way](model, key)
    if way == "dgsm":
        low, high = np.array(found.sobol_interval())
        figures = [((low + high) / 2, low, high, model.total)]
    elif way == "dgsm's measures":  # Relative to the exact ones. A flagged one makes no promise.
        is_promised = ~np.array(found.flags["few_samples"]) & (model.dgsm > 0)
        relative = np.array([found.value, *found.interval()]) / np.where(is_promised, model.dgsm, 1)
        figures = [(*relative, 1.0 * is_promised)]
    else:
        kinds = [(found, model.total)]
        if way != "total_indices":
            kinds = [(found.first_order, model.first), (found.total, model.total)]
            kinds += [(found.second_order, model.second)] * (found.second_order is not None)
        figures = [(x.value, *x.interval(), exact) for x, exact in kinds]
    value, low, high, exact = np.hstack([np.reshape(each, (4, -1)) for each in figures])
    counts = exact > 0
    is_covered = (low <= exact + 1e-9) & (exact - 1e-9 <= high)
    return Outcome(
        is_covered[counts], (value - exact)[counts], (high - low)[counts] / 2, bool(caught)
    )
