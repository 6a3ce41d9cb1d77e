"""Total Sobol indices by Jansen's estimator, which needs no derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._sampling.progress import Progress
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sensitivity.indices import pairs as by_pairs
from jaxdiag._sensitivity.indices.pairs import Pairs, Terms
from jaxdiag._sensitivity.indices.units import Units, skew_factor
from jaxdiag._sensitivity.models.runner import AnyModel, Mode, any_model, check_mode, run
from jaxdiag._sensitivity.points.groups import Groups, members_of
from jaxdiag._sensitivity.points.inputs import Inputs
from jaxdiag._sensitivity.points.sampling import Sampling, Scheme
from jaxdiag._sensitivity.results.indices import OF_INDICES, Layout, warn_of_invalid
from jaxdiag._statistics import moments, norms
from jaxdiag._statistics.description import Description, declare
from jaxdiag._statistics.estimate import Estimate, from_moments
from jaxdiag._statistics.moments import Moments, Samples
from jaxdiag._vectors.order import with_keys_like
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, is_concrete

_RESOLVED = 1e3  # Rounding units. For a smaller index, the correlation below is lost in rounding.
_NAME = declare(
    "total_indices",
    OF_INDICES._replace(advice='Add samples, or use `sampling="sobol"`.', unit="sample"),
)


def total_indices(
    f: Callable[..., Any],
    inputs: PyTree,
    key: jax.Array,
    *,
    num_samples: int,
    sampling: Scheme = "random",
    groups: Groups | None = None,
    replicates: int = 8,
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
    laws = Inputs.of(inputs)
    options: dict[str, Any] = {"mode": mode, "count": points.count, "drop_invalid": drop_invalid}
    model = any_model(f, args, laws, [points.key, schedule.device()], **options)
    estimate, report = run(
        _estimate, model, laws, laws.groups(groups), points, schedule, drop_invalid
    )
    if is_concrete(report):
        warn_of_invalid(report.invalid, points.count, drop_invalid, report.without_invalid)
        if model.is_noisy:
            shares = np.array2string(np.squeeze(report.noise), precision=3)
            checks.warn(f"The noise of `f` holds a share {shares} of its variance, and no input's.")
    return with_keys_like(inputs, estimate)


class _Report(NamedTuple):
    invalid: jax.Array
    without_invalid: PyTree
    noise: jax.Array


def _estimate(
    model: AnyModel,
    laws: Inputs,
    groups: Groups | None,
    points: Sampling,
    schedule: Schedule,
    drop_invalid: bool,
) -> tuple[Estimate, _Report]:
    members = members_of(groups, laws.space, laws.names)
    units = Units.of(model, laws, points)
    pairs = Pairs(model, laws, members, points, units, schedule, drop_invalid)
    average = pairs.average()
    raw = found = average.run() if points.replicates == 1 else pairs.by_replicate(average)
    if points.replicates > 1:
        means, whole = Terms(*raw.mean), by_pairs.variance_within(raw)
        terms = means._replace(both=means.total + whole[..., None], whole=whole)
        found = moments.summarize(Samples(list(terms)))
    assert raw.flagged is not None
    invalid, mean = raw.flagged.sum(dtype=jnp.int32), Terms(*found.mean)
    variance = jnp.where(units.is_constant(model, mean.whole), jnp.nan, mean.whole)
    ratio, stderr = _ratio(found, variance[:, None])
    stderr = stderr * skew_factor(by_pairs.excess(raw))[:, None]
    # An input that changed nothing may yet matter, in a region that no sample fell in.
    stderr = jnp.where(ratio == 0, 1 / points.count, stderr)
    failed = jnp.zeros_like(ratio, bool) if drop_invalid else by_pairs.has_invalid(raw)[:, None]
    layout = Layout.of(laws, members, model)
    value, errors = (layout.shaped(jnp.where(failed, jnp.nan, x)) for x in (ratio, stderr))
    result = Space.of(value, "indices")
    estimate = from_moments(
        Moments.from_stderr(found.count, result.point(), jax.tree.leaves(errors), None),
        result,
        Description(f"{_NAME}, {points.label}", "approximate", result.roundoff),
        points.count,
    )
    return estimate, _Report(invalid, layout.shaped(ratio), mean.noise / variance)


def _ratio(found: Moments, variance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """total/whole, whose error is that of total − ratio·whole, over whole."""
    error = Terms(*found.stderr())
    ratio = Terms(*found.mean).total / variance
    a, b, both = (x / variance for x in (error.total, error.whole[:, None], error.both))
    covariance = jnp.clip((both**2 - a**2 - b**2) / 2, -a * b, a * b)
    covariance = jnp.where(ratio > _RESOLVED * jnp.finfo(ratio.dtype).eps, covariance, 0)
    return ratio, norms.root(a**2 - 2 * ratio * covariance + (ratio * b) ** 2)
