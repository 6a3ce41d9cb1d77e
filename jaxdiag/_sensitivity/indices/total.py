"""Total Sobol indices by Jansen's estimator, which needs no derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics import moments, norms
from jaxdiag._core.statistics.description import Description, declare
from jaxdiag._core.statistics.estimate import Estimate, from_moments
from jaxdiag._core.statistics.moments import Moments, Samples
from jaxdiag._core.vectors.order import with_keys_like
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, is_concrete
from jaxdiag._sensitivity.indices import jansen
from jaxdiag._sensitivity.indices.findings import warn_of_heavy_tail
from jaxdiag._sensitivity.indices.jansen import Jansen, Terms
from jaxdiag._sensitivity.indices.shares import tail_factor
from jaxdiag._sensitivity.models.runner import AnyModel, Mode, any_model, check_mode, run
from jaxdiag._sensitivity.points.groups import Groups, members_of
from jaxdiag._sensitivity.points.inputs import Inputs
from jaxdiag._sensitivity.points.sampling import Sampling, Scheme
from jaxdiag._sensitivity.results.indices import OF_INDICES, Layout, warn_of_invalid

_RESOLVED = 1e3  # Rounding units. For a smaller index, the correlation below is lost in rounding.
_EDGEWORTH = (1.96**4 + 2 * 1.96**2 - 3) / 18
_NAME = declare(
    "total_indices",
    OF_INDICES._replace(advice='Add samples, or use `sampling="sobol"`.', unit="sample"),
)


@matmul_precision()
def total_indices(
    f: Callable[..., Any],
    inputs: PyTree,
    key: jax.Array,
    *,
    num_samples: int,
    sampling: Scheme = "random",
    groups: Groups | None = None,
    replicates: int = 8,
    vectorized: bool = False,
    drop_invalid: bool = False,
    args: tuple[Any, ...] = (),
    mode: Mode = "auto",
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates each input's total Sobol index: the share of f's variance that involves it.

    For independent points x and x′, it is E[(f(x) − f(x with that input from x′))²] over twice
    f's variance. A sample takes an evaluation for each input or group, and two more. f may
    jump, and may return integers or booleans. The index of a constant output is NaN.

    `sobol_indices` is more accurate for the cost. This result is one that `merge` can pool.

    The arguments are those of `sobol_indices`. The result's `num_probes` counts samples.

    >>> inputs = {"n": jd.Uniform(1, 4), "b": jd.Uniform(0, 1)}
    >>> def f(x):
    ...     return 10 * jnp.floor(x["n"]) + x["b"]
    >>> est = jd.total_indices(f, inputs, jax.random.key(0), num_samples=4096)
    >>> round(float(est.value["n"]), 2), round(float(est.value["b"]), 4)
    (1.0, 0.0013)
    """
    checks.function("f", f)
    points = Sampling.of(key, num_samples, sampling, replicates)
    schedule = Schedule(batch_size, axis_name, progress)
    check_mode(mode)
    laws = Inputs.of(inputs, may_be_discrete=True)
    options: dict[str, Any] = {"mode": mode, "drop_invalid": drop_invalid, "vectorized": vectorized}
    model = any_model(f, args, laws, [points.key, schedule.device()], count=points.count, **options)
    estimate, report = run(
        _estimate, model, laws, laws.groups(groups), points, schedule, drop_invalid
    )
    if is_concrete(report):
        warn_of_invalid(report.invalid, points.count, drop_invalid, report.without_invalid)
        warn_of_heavy_tail(report.peak, points.count)
        if model.is_noisy:
            shares = np.array2string(np.squeeze(report.noise), precision=3)
            checks.warn(f"The noise of `f` holds a share {shares} of its variance, and no input's.")
    return with_keys_like(inputs, estimate)


class _Report(NamedTuple):
    invalid: jax.Array
    without_invalid: PyTree
    noise: jax.Array
    peak: jax.Array  # About the largest sample of Δ², over their mean.


def _estimate(
    model: AnyModel,
    laws: Inputs,
    groups: Groups | None,
    points: Sampling,
    schedule: Schedule,
    drop_invalid: bool,
) -> tuple[Estimate, _Report]:
    members = members_of(groups, laws.space, laws.names)
    estimator = Jansen(model, laws, members, points)
    units = estimator.units()
    raw = found = estimator.moments(units, schedule, drop_invalid)
    if points.replicates > 1:
        means, whole = Terms(*raw.mean), jansen.variance_within(raw)
        terms = means._replace(both=means.total + whole[..., None], whole=whole)
        found = moments.summarize(Samples(list(terms)))
    assert raw.flagged is not None
    invalid, mean = raw.flagged.sum(dtype=jnp.int32), Terms(*found.mean)
    variance = jnp.where(units.is_constant(mean.whole), jnp.nan, mean.whole)
    ratio, stderr = _ratio(found, variance[:, None])
    squares = jansen.mean_squares(raw)
    stderr = _widened(stderr, ratio, squares, variance, points.count)
    # An input that changed nothing may yet matter, in a region that no sample fell in.
    stderr = jnp.where(ratio == 0, 1 / points.count, stderr)
    failed = jnp.zeros_like(ratio, bool) if drop_invalid else jansen.has_invalid(raw)[:, None]
    layout = Layout.of(laws.result_like(), laws.names, members, model.output_shape, model.outputs)
    value, errors = (layout.shaped(jnp.where(failed, jnp.nan, x)) for x in (ratio, stderr))
    result = Space.of(value, "indices")
    estimate = from_moments(
        Moments.from_stderr(found.count, result.point(), jax.tree.leaves(errors), None),
        result,
        Description(f"{_NAME}, {points.label}", "approximate", result.roundoff),
        points.count,
    )
    peak = squares.cubed / squares.whole / variance
    return estimate, _Report(invalid, layout.shaped(ratio), mean.noise / variance, peak)


def _widened(
    stderr: jax.Array, ratio: jax.Array, squares: Terms, variance: jax.Array, count: int
) -> jax.Array:
    """The error, with two effects that the spread of the samples does not show.

    Replicates of Sobol points can agree by chance, and still all be off by one point. A point that
    counts has the size E[x²]/E[x], so that size over N is the least error. A heavy tail beyond the
    samples adds to it: see `tail_factor`.

    Where a few samples carry the variance, most runs lack the rarest, and see too little error. For
    samples x with ρ = Σx³/(Σx²)^(3/2), Edgeworth's expansion of Student's statistic widens a 95%
    interval by the factor 1 + (z⁴ + 2z² − 3)/18·ρ², at z = 1.96.
    """
    share, whole = jax.lax.stop_gradient((ratio, variance[:, None]))
    least = jnp.maximum(share * whole, jnp.sqrt(squares.total / count))
    one_point = jnp.nan_to_num(squares.total / least) / whole / count
    skew = jnp.clip(jnp.nan_to_num(squares.cubed / squares.whole**1.5) / count**0.5, 0, 1)
    tail = one_point * (tail_factor(one_point / share, float(count)) - 1)
    return (jnp.maximum(stderr, one_point) + tail) * (1 + _EDGEWORTH * skew[:, None] ** 2)


def _ratio(found: Moments, variance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """total/whole, whose error is that of total − ratio·whole, over whole."""
    error = Terms(*found.stderr())
    ratio = Terms(*found.mean).total / variance
    a, b, both = (x / variance for x in (error.total, error.whole[:, None], error.both))
    covariance = jnp.clip((both**2 - a**2 - b**2) / 2, -a * b, a * b)
    covariance = jnp.where(ratio > _RESOLVED * jnp.finfo(ratio.dtype).eps, covariance, 0)
    return ratio, norms.root(a**2 - 2 * ratio * covariance + (ratio * b) ** 2)
