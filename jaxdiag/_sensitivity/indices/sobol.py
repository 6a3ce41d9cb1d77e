"""First-order and total Sobol indices.

Gradients give each first-order index Sᵢ, and fence the total one in:

    Sᵢ  ≤  Tᵢ  ≤  min(the bound of `dgsm`, 1 − Σⱼ≠ᵢ Sⱼ)

Pick-and-freeze then runs for the inputs whose fence is too wide, or whose gradients do not serve.
What it finds for the others can narrow an input's fence again: see `interactions`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._runtime.buffers import zeros_of_result
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._sampling.progress import Progress
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sensitivity.indices import pairs as by_pairs
from jaxdiag._sensitivity.indices.interactions import fenced_by_others, left_by_others
from jaxdiag._sensitivity.indices.pairs import Chosen, Pairs, Terms
from jaxdiag._sensitivity.indices.series import Series, lesser
from jaxdiag._sensitivity.indices.shares import Part, with_weighted_sum
from jaxdiag._sensitivity.indices.units import PILOTS, Units, skew_factor
from jaxdiag._sensitivity.models.runner import AnyModel, Mode, any_model, check_mode, run
from jaxdiag._sensitivity.models.traced import TracedModel
from jaxdiag._sensitivity.points.groups import Groups, members_of
from jaxdiag._sensitivity.points.inputs import Inputs
from jaxdiag._sensitivity.points.sampling import Sampling, Scheme
from jaxdiag._sensitivity.results.indices import Findings, Layout, SobolIndices, warn_of_invalid
from jaxdiag._statistics import norms
from jaxdiag._statistics.moments import Moments
from jaxdiag._tracing.programs import traced
from jaxdiag._vectors.order import with_keys_like
from jaxdiag._vectors.trees import PyTree, Scalar, is_concrete

_LIGHT_TAILS = 10  # A kurtosis above which tails count as heavy.
_MAX_INDICES = 2**27  # The sums behind each index take some hundred numbers.
_ROUNDING = 16  # Rounding units, in an index of 1.


def sobol_indices(
    f: Callable[..., Any],
    inputs: PyTree,
    key: jax.Array,
    *,
    num_samples: int,
    sampling: Scheme = "sobol",
    tolerance: Scalar = 0.01,
    groups: Groups | None = None,
    drop_invalid: bool = False,
    args: tuple[Any, ...] = (),
    replicates: int = 4,
    mode: Mode = "auto",
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> SobolIndices:
    """Estimates each input's share of f's variance: alone, and together with its interactions.

    It takes one gradient for each sample. Those give every first-order index, and bounds on the
    total ones. Each input whose bounds stay apart then costs one more evaluation for each sample.
    For a jump, a group, or an f with no derivative, both kinds of index come from evaluations.

    Args:
        f: `f(x, *args)` takes one point, with the structure of `inputs`. It returns a scalar, an
            array or a dict of them. If it is not written in JAX, or draws noise of its own, it runs
            in Python on NumPy values.
        inputs: Independent distributions, as in `dgsm`.
        key: A PRNG key.
        num_samples: How many points to take. For Sobol points, `replicates` times a power of two.
        sampling: "sobol", or "random", which is less accurate but serves any number of inputs.
        tolerance: The widest gap between the bounds on a total index that is left as it is. The
            interval includes it. With 0, every total index is measured.
        groups: Maps a name to a list of inputs' names, or to a function that picks entries from the
            inputs' tree; or is a list of names. The indices are then dicts with one for each of
            these alone. A SALib problem's groups are the default; pass `{}` for none.
        drop_invalid: Leave out the evaluations that fail: those that give NaN, ±inf, None or a
            masked value, or raise an error. Otherwise that output's indices are NaN. If failures
            gather in one region, the indices are those of the rest, and only roughly so.
        args: Further arguments of `f`, held fixed.
        replicates: How many independent sets the points fall into. Their spread gives the error.
        mode: "auto", "forward" or "reverse", as in `dgsm`. "finite_difference" runs f in Python
            even if JAX could trace it; no differences are taken.

    The other arguments are those of `dgsm`.

    >>> inputs = {"a": jd.Uniform(-1, 1), "b": jd.Uniform(0, 2)}
    >>> key = jax.random.key(0)
    >>> found = jd.sobol_indices(lambda x: x["a"] * x["b"], inputs, key, num_samples=1024)
    >>> [round(float(each.value["a"]), 2) for each in (found.first_order, found.total)]
    [0.75, 1.0]
    """
    checks.function("f", f)
    points = Sampling.in_parts(key, num_samples, sampling, replicates)
    tolerance = checks.non_negative("tolerance", tolerance)
    schedule = Schedule(batch_size, axis_name, progress)
    check_mode(mode)
    laws = Inputs.of(inputs)
    options: dict[str, Any] = {"mode": mode, "count": points.count, "drop_invalid": drop_invalid}
    model = any_model(f, args, laws, [points.key, schedule.device()], **options)
    settings = _Settings(laws.groups(groups), tolerance, drop_invalid, laws.may_jump())
    outputs, inputs_or_groups = (
        math.prod(model.output_shape),
        len(settings.groups or ()) or laws.space.size,
    )
    if outputs * inputs_or_groups > _MAX_INDICES:
        raise ValueError(
            f"{outputs:,} outputs and {inputs_or_groups:,} inputs make more indices than the "
            f"limit of {_MAX_INDICES:,}. Have `f` return fewer outputs, or pass `groups`."
        )
    result, without_invalid = run(_estimate, model, laws, points, schedule, settings)
    if is_concrete(result):
        warn_of_invalid(result.num_invalid, points.count, drop_invalid, without_invalid)
    return with_keys_like(inputs, result)


class _Settings(NamedTuple):
    groups: Groups | None
    tolerance: Scalar
    drop_invalid: bool
    inputs_may_jump: bool


class _Variances(NamedTuple):
    """What either way gives, in the outputs' units. `variance` and `noise` are by replicate."""

    first: Part
    total: Part
    variance: jax.Array
    noise: jax.Array
    excess: jax.Array  # For `skew_factor`.
    failed: jax.Array  # For each output.
    num_invalid: jax.Array
    by_pairs: jax.Array  # For the first-order and the total indices: which inputs took evaluations.
    num_evaluations: jax.Array  # For each sample.


def _estimate(
    model: AnyModel, laws: Inputs, points: Sampling, schedule: Schedule, settings: _Settings
) -> tuple[SobolIndices, PyTree]:
    """The result, and the total indices without any invalid evaluations."""
    members = members_of(settings.groups, laws.space, laws.names)
    units = Units.of(model, laws, points)
    pairs = Pairs(model, laws, members, points, units, schedule, settings.drop_invalid)
    if isinstance(model, TracedModel) and not members and model.has_derivative(laws.example()):
        series = Series.of(model, laws, points, units, schedule)
        found = _by_gradients(
            series, pairs, model.may_jump or settings.inputs_may_jump, settings.tolerance
        )
        reason, num_gradients = "", points.count
    else:
        found = _by_pairs(pairs.by_replicate(pairs.average()), pairs.evaluations())
        reason, num_gradients = "groups" if members else "no derivative", 0
    findings = _shares(found, model, units, points)
    failed = jnp.append(found.failed, found.failed.any()) & (not settings.drop_invalid)
    shown = findings._replace(
        first=findings.first.voided(failed), total=findings.total.voided(failed)
    )
    layout = Layout.of(laws, members, model)
    costs = num_gradients, PILOTS + points.count * found.num_evaluations, found.num_invalid
    notes = [f"{points.count:,} {'Sobol' if points.is_sobol else 'random'} points", reason]
    result = SobolIndices.of(shown, layout, points.replicates, costs, *notes)
    return result, layout.shaped(findings.total.value[:-1])


def _shares(found: _Variances, model: AnyModel, units: Units, points: Sampling) -> Findings:
    """The indices, with a last row for the sum of the outputs' variances."""
    variance = found.variance.mean(0)
    is_constant = units.is_constant(model, variance)
    scale = jnp.asarray(model.scale.ravel() / model.scale.max(), variance.dtype) * units.unit
    counts = ~is_constant & jnp.isfinite(variance)
    weights = jnp.where(counts, scale / jnp.where(counts, scale, 0).max(), 0) ** 2

    def with_sum(x: jax.Array) -> jax.Array:
        return with_weighted_sum(x[..., None], weights)

    whole = with_sum(jnp.where(is_constant[None], jnp.nan, found.variance))
    excess = with_sum(found.excess * variance) / whole.mean(0)
    lost = with_sum(units.rounding(model) * jnp.sqrt(variance)) / whole.mean(0) / points.count**0.5
    rounding = _ROUNDING * (jnp.finfo(variance.dtype).eps + lost)
    # A few replicates' errors are not quite normal. This margin was set on the benchmark models.
    widening = (1 + 1 / points.replicates) * skew_factor(excess)
    first, total = (
        part.with_weighted_sum(weights).share_of(whole, widening, rounding)
        for part in (found.first, found.total)
    )
    # A heavy tail that the points missed would be in f's variance, but hardly in any input's own.
    unseen = first.value * norms.root(excess - _LIGHT_TAILS / points.count) / 2
    first = first._replace(low_error=norms.hypot(first.low_error, jnp.nan_to_num(unseen)))
    true_unit = units.unit * jnp.asarray(np.ravel(model.scale), variance.dtype)
    return Findings(
        first,
        total.at_least(first, 1 / points.count),
        variance * true_unit * true_unit,
        (with_sum(found.noise).mean(0) / whole.mean(0))[:, 0],
        is_constant,
        found.by_pairs,
    )


def _by_pairs(found: Moments, evaluations: Any) -> _Variances:
    assert found.flagged is not None
    means = Terms(*found.mean)
    return _Variances(
        Part.at(means.first),
        Part.at(means.total),
        by_pairs.variance_within(found),
        means.noise,
        by_pairs.excess(found),
        by_pairs.has_invalid(found),
        found.flagged.sum(dtype=jnp.int32),
        jnp.ones((2, means.total.shape[-1]), bool),
        jnp.asarray(evaluations, jnp.int32),
    )


def _by_gradients(series: Series, pairs: Pairs, may_jump: bool, tolerance: Scalar) -> _Variances:
    """Unless the program shows that f is continuous, nothing rests on that without an allowance."""
    plain = series.plain_variance
    # A value that is not finite is a hole in the domain, at whose edge f jumps.
    has_holes = ~jnp.isfinite(plain).all()
    counts = ~pairs.units.is_constant(pairs.model, plain)[:, None]
    own = series.first
    is_short = series.tail > jnp.maximum(tolerance, 0.01) * plain[:, None]
    is_unfit = ~jnp.isfinite(own).all(0) | (counts & (series.jumps | is_short))
    # Every share of the variance lies in some total index. If the bounds leave a part, f jumps.
    surely = plain * (0.9 - 4 * series.excess**0.5)
    is_hidden = counts[:, 0] & (series.upper.mean(0).sum(-1) < surely)
    unfit = is_unfit.any(0) | has_holes | (is_hidden.any() & ~series.jumps.any())
    fitted = series.fitted(jnp.broadcast_to(~unfit & (not may_jump), own.shape[1:]))
    variance = fitted.variance()

    below = series.unseen if may_jump else jnp.zeros_like(own[0])
    first = Part(own - below[None], own + (series.tail + below)[None], below)
    upper = left_by_others(variance, jnp.where(unfit[None, None], 0, first.low))
    upper = upper if may_jump else lesser(upper, series.upper)
    gap = jnp.maximum((upper - first.low).mean(0), 0)
    total = Part(first.low, upper, jnp.minimum(below + series.interaction, gap))
    is_open = unfit | (counts & ~(gap < tolerance * plain[:, None])).any(0)

    chosen = Chosen(is_open, unfit.any())
    more = traced(lambda: pairs.by_replicate(pairs.average(chosen, fitted.effects)))
    sampled = jax.lax.cond(is_open.any(), more, lambda: zeros_of_result(more))
    found = _by_pairs(sampled, jnp.where(is_open.any(), pairs.evaluations(chosen), 0))
    total = Part.at(found.total.low + fitted.explained).where(is_open, total)
    return found._replace(
        first=found.first.where(unfit, first),
        total=fenced_by_others(total, first, variance, is_open & ~unfit.any()),
        variance=jnp.where(has_holes, found.variance, variance),
        excess=jnp.where(has_holes, found.excess, series.excess),
        by_pairs=jnp.stack([unfit, is_open]),
    )
