"""Total Sobol indices by Jansen's estimator, which needs no derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._sampling.average import Average
from jaxdiag._sampling.progress import Progress
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._sensitivity.models.host import HOST_MODE
from jaxdiag._sensitivity.models.outputs import split
from jaxdiag._sensitivity.models.runner import AnyModel, check_mode, model_of, run
from jaxdiag._sensitivity.points.groups import Groups, members_of
from jaxdiag._sensitivity.points.inputs import Inputs, Point
from jaxdiag._sensitivity.points.sampling import Sampling
from jaxdiag._sensitivity.results.precision import CONSTANT_WITHIN
from jaxdiag._statistics import moments, norms
from jaxdiag._statistics.estimate import Estimate, from_moments
from jaxdiag._statistics.moments import Moments, Samples
from jaxdiag._tracing.programs import traced
from jaxdiag._vectors import trees
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Index, PyTree, Vector

_RESOLVED = 1e3  # Rounding units. For a smaller index, the correlation below is lost in rounding.


def total_indices(
    f: Callable[[PyTree], Any],
    inputs: PyTree,
    key: jax.Array,
    *,
    num_samples: int,
    sampling: str = "random",
    groups: Groups | None = None,
    replicates: int = 8,
    mode: str = "auto",
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates each input's total Sobol index: the share of f's variance that involves it.

    For independent points x and x′, it is E[(f(x) − f(x with that input from x′))²] over twice
    f's variance. A sample takes an evaluation for each input or group, and two more. f may
    jump, and may return integers or booleans. The index of a constant output is NaN.

    Args:
        groups: As in `dgsm`, or a list of inputs' names. The result is then a dict with an index
            for each of these alone. A SALib problem's groups are the default; pass `{}` for none.
        mode: "auto" traces f if JAX can, and otherwise runs it in Python, on NumPy values.
            "finite_difference" does the latter in any case, as it does in `dgsm`.

    The other arguments are those of `dgsm`. The result's `num_probes` counts samples.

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
    if mode == "auto" and not _can_be_traced(f, laws.space):
        mode = HOST_MODE
    drawn_from = [points.key, schedule.device()]
    model = model_of(f, laws, drawn_from, mode=mode, count=points.count, discrete=True)
    return run(_estimate, model, laws, laws.groups(groups), points, schedule)


def _can_be_traced(f: Callable[[PyTree], Any], space: Space) -> bool:
    """If the failure is not JAX's doing, it comes again when f runs in Python."""
    try:
        traced(lambda x: f(space.argument(x)), space.specs)
    except Exception:
        return False
    return True


class _Terms(NamedTuple):
    """The last axis of the first two runs over the inputs or groups."""

    partial: jax.Array  # Half the squared change when one of them is redrawn.
    both: jax.Array  # `partial` + `whole`, whose spread gives the covariance of those two.
    whole: jax.Array  # Half the squared change when all are.
    outputs: jax.Array  # f(x) and f(x′), along the last axis.


def _estimate(
    model: AnyModel, laws: Inputs, groups: Groups | None, points: Sampling, schedule: Schedule
) -> Estimate:
    space = laws.space
    members = members_of(groups, space, laws.names)
    pairs = points.pairs(space)

    def draw(k: jax.Array) -> tuple[Vector, Vector]:
        first, second = pairs(k)
        return laws.point(first).x, laws.point(second).x

    def measure(pair: tuple[Vector, Vector]) -> Samples:
        return Samples(list(_terms(model, space, members, *pair)))

    max_batch = min(model.max_batch, points.size)
    average = Average.of(draw, measure, points.count, schedule, max_batch=max_batch)
    if points.replicates == 1:
        found = average.run()
    else:

        def replicate(number: Index) -> Vector:
            return list(_of_replicate(average.run(number * points.size, points.size)))

        numbers = jnp.arange(points.replicates, dtype=jnp.int32)
        found = moments.summarize(Samples(jax.lax.map(replicate, numbers)))

    def shaped(x: jax.Array) -> PyTree:
        if members:
            return {name: split(x[..., i], model.outputs) for i, name in enumerate(members)}
        return split(space.result(trees.unflatten(x, space.shapes)), model.outputs)

    value, stderr = (shaped(x) for x in _ratio(found, points.count, model.eps))
    result = Space.of(value, "indices")
    return from_moments(
        Moments.from_stderr(found.count, result.point(), jax.tree.leaves(stderr), None),
        result,
        law="approximate",
        source=f"total_indices, {points.label}",
        roundoff=result.roundoff,
        num_probes=points.count,
    )


def _terms(
    model: AnyModel, space: Space, members: dict[str, PyTree], x: Vector, other: Vector
) -> _Terms:
    count = len(members) or space.size
    masks = [
        jnp.stack(each)
        for each in zip(*(jax.tree.leaves(m) for m in members.values()), strict=True)
    ]

    def mixed(k: jax.Array) -> Vector:
        """Input or group k comes from the other point. After those: none does, and then all."""
        own = [m[k] for m in masks] if members else [place == k for place in space.positions()]
        chosen = [jnp.where(k < count, mask, k > count) for mask in own]
        return [jnp.where(mask, b, a) for mask, a, b in zip(chosen, x, other, strict=True)]

    def evaluate(point: Vector) -> jax.Array:
        return trees.widen(model.value(Point(point)))

    values = jnp.moveaxis(Stream.of(mixed, evaluate, count + 2, Schedule()).stack(), 0, -1)
    y = values[..., count]
    partial = (values[..., :count] - y[..., None]) ** 2 / 2
    whole = (values[..., count + 1] - y) ** 2 / 2
    return _Terms(partial, partial + whole[..., None], whole, values[..., count:])


def _of_replicate(found: Moments) -> _Terms:
    """Sobol points give the variance far better from f's own spread than from differences.

    The last term adds back what centring on the replicate's own mean takes away.
    """
    mean, spread = _Terms(*found.mean), _Terms(*found.spread)
    deviations = spread.outputs / jnp.sqrt(found.count.astype(spread.outputs.dtype))
    gap = mean.outputs[..., 0] - mean.outputs[..., 1]
    whole = jnp.mean(deviations**2, -1) + gap**2 / 2
    return mean._replace(both=mean.partial + whole[..., None], whole=whole)


def _ratio(found: Moments, num_samples: int, eps: float) -> tuple[jax.Array, jax.Array]:
    """partial/whole, whose error is that of partial − ratio·whole, over whole."""
    mean, error = _Terms(*found.mean), _Terms(*found.stderr())
    constant = jnp.sqrt(mean.whole) <= CONSTANT_WITHIN * eps * jnp.abs(mean.outputs[..., 0])
    variance = jnp.where(constant, jnp.nan, mean.whole)[..., None]
    ratio = mean.partial / variance
    a, b, both = (x / variance for x in (error.partial, error.whole[..., None], error.both))
    covariance = jnp.clip((both**2 - a**2 - b**2) / 2, -a * b, a * b)
    covariance = jnp.where(ratio > _RESOLVED * jnp.finfo(ratio.dtype).eps, covariance, 0)
    stderr = norms.root(a**2 - 2 * ratio * covariance + (ratio * b) ** 2)
    # An input that changed nothing may yet matter, in a region that no sample fell in.
    return ratio, jnp.where(ratio == 0, 1 / num_samples, stderr)
