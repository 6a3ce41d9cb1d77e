"""An interval for any estimate, from its errors on a few exact entries."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._estimators.exact_entries import exact_entries, operator_for
from jaxdiag._runtime.compiled import compiled
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._sampling.progress import Progress
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._statistics import conformal, measured
from jaxdiag._statistics.calibrated import Calibrated
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._vectors import trees
from jaxdiag._vectors.joined import Joined
from jaxdiag._vectors.operator import Matvec, Operator
from jaxdiag._vectors.places import Places
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree

NUM_ENTRIES = 64
_OWN_STREAM = 0xCA11  # So the entries are independent of probes that came from the same key.


def calibrate(
    estimate: Estimate,
    matvec: Matvec,
    key: jax.Array,
    *,
    num_entries: int = NUM_ENTRIES,
    like: PyTree = None,
    args: tuple[Any, ...] = (),
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """The same estimate, with an `interval` that counts all of its error, bias included.

    It draws m entries, each from a random leaf, and computes them exactly. Each scores
    |exact − value|/s, for s = |value| + stderr + the leaf's typical |value|. The interval is
    value ± q·s, where q is the ⌈(1 − δ)(m + 1)⌉-th smallest score: split conformal prediction.

    It holds a new entry, drawn in the same way, with probability at least 1 − δ over both draws,
    whatever the method. That is a statement about a share of the entries. It says nothing of an
    entry or a leaf that you pick, so the result is not `proven`. If δ < 1/(m + 1), it is unbounded.

    Args:
        estimate: An estimate of the diagonal, by any method.
        matvec: The matrix's products, as from `hessian_matvec` or `gauss_newton_matvec`.
        key: A PRNG key, which picks the entries. It may be the estimate's own.
        num_entries: m. Each costs one product.
        like: As in `spot_check`.

    The other arguments are those of `diagonal`.

    >>> A, key = jnp.eye(500) + 0.01, jax.random.key(0)
    >>> biased = jd.diagonal(lambda v: 1.5 * (A @ v), 500, key, num_probes=1000)
    >>> low, high = jd.calibrate(biased, lambda v: A @ v, key).interval(0.1)
    >>> bool(jnp.mean((low < 1.01) & (1.01 < high)) > 0.8)
    True
    """
    operator = operator_for(estimate, matvec, like, args)
    key = checks.key(key)
    count = checks.count("num_entries", num_entries)
    schedule = Schedule(batch_size, axis_name, progress)

    return compiled(_by_products, estimate, operator.checked(key, axis_name), key, count, schedule)


def _by_products(
    estimate: Estimate, operator: Operator, key: jax.Array, count: int, schedule: Schedule
) -> Calibrated:
    places = drawn_places(key, operator.space, count)
    return calibrated(estimate, places, exact_entries(operator, places, schedule))


def drawn_places(key: jax.Array, space: Space, count: int) -> Places:
    """They are independent, as the guarantee needs."""
    return Places.random(jax.random.fold_in(key, _OWN_STREAM), space.shapes, count)


def calibrated(estimate: Estimate, places: Places, exact: jax.Array) -> Calibrated:
    values, errors = jax.tree.leaves(estimate.value), jax.tree.leaves(estimate.stderr)
    # A leaf was as likely as any other to be drawn, so each entry stands for its leaf's size.
    weights = jnp.asarray([float(x.size) for x in values])[places.leaf]
    joined = Joined.of(values)
    places, values, errors = places.within(joined), joined.join(values), joined.join(errors)
    typical = conformal.typical_sizes(joined, values)
    value, scale = (
        places.read(values),
        places.read(conformal.scales(joined, values, errors, typical)),
    )
    error = jnp.abs(trees.widen(value, exact) - trees.widen(exact, value))
    scores = jnp.where(error == 0, 0, error / scale.astype(error.dtype))
    ratios = jax.lax.stop_gradient(measured.relative(error, value, exact))
    found = measured.median_and_range(ratios, weights)
    return Calibrated.of(estimate, jnp.sort(scores), typical, *measured.stored(found))


def as_calibrated(exact: Estimate, count: int) -> Calibrated:
    """An exact estimate, with the leaves of one that was calibrated on `count` entries."""
    values = jax.tree.leaves(exact.value)
    joined, dtype = Joined.of(values), trees.wide_dtype(*(x.dtype for x in values))
    typical, zero = conformal.typical_sizes(joined, joined.join(values)), jnp.zeros((), dtype)
    return Calibrated.of(exact, jnp.full(count, conformal.EXACT, dtype), typical, zero, zero)
