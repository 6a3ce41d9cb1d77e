"""Derivative-based global sensitivity measures, from distributions or from samples."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.vectors.order import with_keys_like
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._sensitivity.analysis import Analysis, Constants
from jaxdiag._sensitivity.models.host import HostModel
from jaxdiag._sensitivity.models.runner import AnyModel, Mode, check_mode, differentiable_model, run
from jaxdiag._sensitivity.points.columns import explained_columns
from jaxdiag._sensitivity.points.frames import GivenPoints
from jaxdiag._sensitivity.points.groups import Groups
from jaxdiag._sensitivity.points.inputs import Inputs, Point, Rescale
from jaxdiag._sensitivity.points.sampling import Sampling, Scheme
from jaxdiag._sensitivity.results.sensitivity import Sensitivity


@matmul_precision()
def dgsm(
    f: Callable[..., Any],
    inputs: PyTree,
    key: jax.Array,
    *,
    num_samples: int,
    sampling: Scheme = "random",
    batch_size: int | None = None,
    replicates: int = 8,
    rescale: Rescale = False,
    groups: Groups | None = None,
    drop_invalid: bool = False,
    args: tuple[Any, ...] = (),
    mode: Mode = "auto",
    step: float | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Sensitivity:
    """Estimates νᵢ = E[(∂f/∂xᵢ)²] for every input, with bounds on its total Sobol index.

    Args:
        f: `f(x, *args)` takes one point, with the structure of `inputs`, and returns a scalar, an
            array or a dict of them. Derivatives do not see a jump, so the result flags any that it
            can tell.
        inputs: A pytree of independent distributions: ours, frozen continuous ones from
            `scipy.stats`, or `from_salib(problem)`. Numbers and arrays among them are held fixed,
            and come back as None.
        key: A PRNG key.
        num_samples: How many points to evaluate.
        sampling: "random", or "sobol", which is far more accurate for smooth models of few
            inputs. It needs `num_samples` to be `replicates` times a power of two.
        batch_size: How many points to `vmap` together. It changes speed and memory only.
        replicates: The independent Sobol scrambles from which the standard error is taken.
        rescale: True maps each input's range to [−1, 1], and "std" measures it in its standard
            deviations, so that inputs in different units compare. The Sobol bounds do not change.
        groups: Maps a name to a list of inputs' names, or to a function that picks entries from the
            inputs' tree. Their sums, with errors and bounds, are in the result's `groups`.
        drop_invalid: Leave out points where f or a derivative is not finite, which otherwise make
            the result NaN. If any is dropped, the Sobol bounds are unavailable.
        args: Further arguments of `f`, held fixed.
        mode: "forward", "reverse", or "auto" for the cheaper of the two that traces. With
            "finite_difference", f may be any Python function. It is given float64 NumPy values,
            once at the start and then n + 1 times for each point of n inputs.
        step: For "finite_difference", the step as a share of each input's spread. It leads towards
            the median. By default 1e-4, or 3e-3 if f returns float32; raise it for a noisy f.
        axis_name: Inside `jax.shard_map`, a mesh axis whose devices share the points.
        progress: Called on the host as `progress(done, total)` after each batch. True shows a bar.

    >>> inputs = {"a": jd.Uniform(0, 1), "b": jd.Normal(0, 2)}
    >>> result = jd.dgsm(lambda x: x["a"] + 3 * x["b"], inputs, jax.random.key(0), num_samples=64)
    >>> float(result.value["a"]), float(result.value["b"])
    (1.0, 9.0)
    """
    checks.function("f", f)
    points = Sampling.of(key, num_samples, sampling, replicates)
    schedule = Schedule(batch_size, axis_name, progress)
    check_mode(mode, step)
    laws = Inputs.of(inputs)
    laws.check_rescaling(rescale)
    options: dict[str, Any] = {"mode": mode, "step": step, "drop_invalid": drop_invalid}
    drawn_from = [points.key, schedule.device()]
    model = differentiable_model(f, args, laws, drawn_from, count=points.count, **options)
    result = run(_from_laws, model, laws, points, rescale, groups, drop_invalid, schedule)
    return with_keys_like(inputs, result)


def _from_laws(
    model: AnyModel,
    laws: Inputs,
    points: Sampling,
    rescale: Rescale,
    groups: Groups | None,
    drop_invalid: bool,
    schedule: Schedule,
) -> Sensitivity:
    words = points.words(laws.space)

    def draw(k: jax.Array) -> Point:
        return laws.point(words(k), with_scales=isinstance(model, HostModel))

    constants = Constants(
        laws.each(lambda law: law._quantile(0.5)),
        laws.each(lambda law: law._deviation()),
        laws.each(lambda law: law._poincare()),
        laws.units(rescale) if rescale else None,
        rescale,
    )
    may_jump = isinstance(model, HostModel) or model.may_jump or laws.may_jump()
    analysis = Analysis(
        laws.space, laws.names, constants, laws.groups(groups), drop_invalid, schedule, may_jump
    )
    return analysis.run(model, draw, points.count, points)


@matmul_precision()
def dgsm_from_samples(
    f: Callable[..., Any],
    samples: PyTree,
    *,
    batch_size: int | None = None,
    groups: Groups | None = None,
    drop_invalid: bool = False,
    args: tuple[Any, ...] = (),
    mode: Mode = "auto",
    step: float | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Sensitivity:
    """The mean of (∂f/∂xᵢ)² over given points, whose inputs may be correlated.

    The standard error takes the points to be independent of one another. The Sobol bounds need
    distributions, and are NaN. The other arguments are those of `dgsm`.

    Args:
        samples: A pytree of arrays with one point for each index of their first axis. Integer
            arrays are passed to `f`, and come back as None. A DataFrame becomes a dict of its
            columns. There, integers count as inputs unless their type is "category", and text and
            dates are left out. A masked entry counts as NaN.

    >>> samples = jnp.array([[1.0, 2.0], [3.0, 4.0]])
    >>> jd.dgsm_from_samples(lambda x: x[0] * x[1], samples).value.tolist()
    [10.0, 5.0]
    """
    checks.function("f", f)
    schedule = Schedule(batch_size, axis_name, progress)
    check_mode(mode, step)
    options: dict[str, Any] = {"mode": mode, "step": step, "drop_invalid": drop_invalid}
    with explained_columns("samples") as left_out:
        given = GivenPoints.of(samples, left_out)
        model = differentiable_model(f, args, given, schedule.device(), count=len(given), **options)
    result = run(_from_samples, model, given, groups, drop_invalid, schedule)
    return with_keys_like(given.keys.applied(given.space.result(given.space.specs)), result)


def _from_samples(
    model: AnyModel,
    given: GivenPoints,
    groups: Groups | None,
    drop_invalid: bool,
    schedule: Schedule,
) -> Sensitivity:
    analysis = Analysis(given.space, None, None, groups, drop_invalid, schedule)
    draw = given.with_scales() if isinstance(model, HostModel) else given.point
    return analysis.run(model, draw, len(given))
