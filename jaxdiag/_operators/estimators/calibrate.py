"""An interval for any estimate, from its errors on a few exact entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics import conformal, measured, norms
from jaxdiag._core.statistics.calibrated import Calibrated
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.operator import Matvec, Operator
from jaxdiag._core.vectors.places import Places, chances
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._operators.estimators.exact_entries import exact_entries, operator_for

NUM_ENTRIES = 64
_OWN_STREAM = 0xCA11  # So the entries are independent of probes that came from the same key.


@matmul_precision()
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

    It computes m random entries exactly. Each is as likely to be drawn from all the entries as from
    a random leaf. It scores |exact − value|/s, for s = |value| + its noise + the leaf's typical
    |value|. The interval is value ± q·s, where q is the ⌈(1 − δ)(m + 1)⌉-th smallest score: split
    conformal prediction. `stderr` is raised to a quarter of the 95% interval's length.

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
    known = estimate._evidence()
    values, errors = known.value, known.noise
    sizes = np.array([float(x.size) for x in values])
    stands_for = sizes / np.where(sizes > 0, chances([x.shape for x in values]), 1)
    weights = jnp.asarray(stands_for)[places.leaf]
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
    ranked = conformal.Scores(jnp.sort(scores), typical)
    # With too few entries for a 95% interval, the widest one that they give.
    widths = conformal.half_widths(ranked, joined, values, errors, max(0.05, 1 / (len(scores) + 1)))
    beyond_noise = [
        jnp.where(h > 2 * x, h * norms.root(1 - (2 * x / h) ** 2), 0)
        for h, x in zip(*jax.lax.stop_gradient((widths, errors)), strict=True)
    ]
    widened = estimate._noise_alone()._with_bias(joined.split(beyond_noise, to_keep=True))
    return Calibrated.of(widened, ranked, *measured.stored(found))


def as_calibrated(exact: Estimate, count: int) -> Calibrated:
    """An exact estimate, with the leaves of one that was calibrated on `count` entries."""
    values = jax.tree.leaves(exact.value)
    joined, dtype = Joined.of(values), trees.wide_dtype(*(x.dtype for x in values))
    typical, zero = conformal.typical_sizes(joined, joined.join(values)), jnp.zeros((), dtype)
    if exact._bias is None:
        exact = exact._with_bias([jnp.zeros_like(x) for x in jax.tree.leaves(exact.stderr)])
    scores = conformal.Scores(jnp.full(count, conformal.EXACT, dtype), typical)
    return Calibrated.of(exact, scores, zero, zero)
