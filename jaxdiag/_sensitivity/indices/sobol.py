"""Sobol indices from a design of our own.

An expansion is fitted to some replicates and corrected on the others. Pick-and-freeze runs for the
inputs whose indices that leaves in doubt: see `corrections`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime import host
from jaxdiag._core.runtime.compiled import is_bare
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.order import with_keys_like
from jaxdiag._core.vectors.trees import PyTree, Scalar, is_concrete
from jaxdiag._programs.tracing.programs import Traced
from jaxdiag._sensitivity.indices import corrections
from jaxdiag._sensitivity.indices.corrections import AtPairs, AtPoints
from jaxdiag._sensitivity.indices.cross_fitting import CrossFit
from jaxdiag._sensitivity.indices.design import Block, Design, Runner
from jaxdiag._sensitivity.indices.findings import Summary, summarized, warn_of_heavy_tail
from jaxdiag._sensitivity.indices.sets import count_indices, sets_of
from jaxdiag._sensitivity.indices.shares import Corrected
from jaxdiag._sensitivity.indices.units import Units
from jaxdiag._sensitivity.models import runner
from jaxdiag._sensitivity.models.runner import AnyModel, Mode, any_model, check_mode
from jaxdiag._sensitivity.models.traced import TracedModel
from jaxdiag._sensitivity.points.groups import Groups, members_of
from jaxdiag._sensitivity.points.inputs import Inputs
from jaxdiag._sensitivity.points.joined import JoinedInputs
from jaxdiag._sensitivity.points.sampling import Sampling, Scheme
from jaxdiag._sensitivity.results.indices import (
    Details,
    Layout,
    SobolIndices,
    assembled,
    warn_of_invalid,
)


@matmul_precision()
def sobol_indices(
    f: Callable[..., Any],
    inputs: PyTree,
    key: jax.Array,
    *,
    num_samples: int,
    sampling: Scheme = "sobol",
    tolerance: Scalar = 0.01,
    groups: Groups | None = None,
    second_order: bool = False,
    vectorized: bool = False,
    drop_invalid: bool = False,
    args: tuple[Any, ...] = (),
    replicates: int = 4,
    mode: Mode = "auto",
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> SobolIndices:
    """Estimates each input's share of f's variance: alone, and together with its interactions.

    The call fits a sparse polynomial to f, and reads the indices from it. Runs that the fit has not
    seen then correct them, so a poor fit costs accuracy but adds no bias.

    If JAX can differentiate f, a sample costs one gradient. Each input whose indices stay in doubt
    adds one run to a sample. With groups, or with no derivative, a sample costs one run for each
    input or group, and two more.

    Args:
        f: `f(x, *args)` takes one point, with the structure of `inputs`. It returns a scalar, an
            array or a dict of them. If it is not written in JAX, or draws noise of its own, it runs
            in Python on NumPy values. If it then raises an error, the error's `runs` holds the
            finished runs, for `sobol_indices_from_samples(*error.runs, inputs)`.
        inputs: Independent distributions, as in `dgsm`. SciPy's discrete ones serve too, and their
            values reach f as floats.
        key: A PRNG key.
        num_samples: How many points to take. For Sobol points, `replicates` times a power of two.
        sampling: "sobol", or "random", which is less accurate but serves any number of inputs.
        tolerance: The gradients bound each index from both sides. An input takes no more runs if
            its bounds are closer than this, and its interval then includes the gap between them.
            With 0, every input takes them.
        groups: Maps a name to a list of inputs' names, or to a function that picks entries from the
            inputs' tree; or is a list of names. The indices are then dicts with one for each of
            these alone. A SALib problem's groups are the default; pass `{}` for none.
        second_order: Also estimate the share of each pair's interaction. An input that takes runs
            then takes twice as many.
        vectorized: `f` takes many points at once, along axis 0 of each input, and returns their
            outputs along axis 0. SALib's models are written so.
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
    laws = Inputs.of(inputs, may_be_discrete=True)
    options: dict[str, Any] = {"mode": mode, "drop_invalid": drop_invalid, "vectorized": vectorized}
    model = any_model(f, args, laws, [points.key, schedule.device()], count=points.count, **options)
    with jax.ensure_compile_time_eval():  # So groups that overlap are seen under `jit` too.
        members = members_of(laws.groups(groups), laws.space, laws.names)
        sets = sets_of(members, laws.space.size, second_order)
    inputs_as_one = JoinedInputs.of(laws)
    num_indices = count_indices(sets, math.prod(model.output_shape), second_order)
    points, block = Design.in_blocks(points, laws.space.size, num_indices)
    in_jax = model if isinstance(model, TracedModel) else None
    derivative = in_jax.differentiated() if in_jax and not members else None
    has_slopes = derivative is not None
    design = Design(
        inputs_as_one, laws.space, points, block, sets, has_slopes, second_order, model.is_noisy
    )
    settings = _Settings(
        Layout.of(laws.result_like(), laws.names, members, model.output_shape, model.outputs),
        tolerance,
        drop_invalid,
        may_jump=in_jax is None or not has_slopes or in_jax.may_jump or laws.may_jump(),
    )
    constants = in_jax.function.program.consts if in_jax else []
    if is_bare(constants, laws.laws, points.key, tolerance, schedule.device()):
        with runner.own_errors(model):
            settings = settings._replace(tolerance=float(tolerance))
            found = _estimate(model, derivative, design, schedule, settings, True)
    else:
        found = runner.run(_estimate, model, derivative, design, schedule, settings, False)
    result, without_invalid, peak = found
    if is_concrete(found):
        result = jax.device_put(result)
        warn_of_invalid(result.num_invalid, points.count, drop_invalid, without_invalid)
        warn_of_heavy_tail(peak, points.count * (1 if has_slopes else 2))
    return with_keys_like(inputs, result)


class _Settings(NamedTuple):
    layout: Layout
    tolerance: Scalar
    drop_invalid: bool
    may_jump: bool


class _Tallies(NamedTuple):
    points: AtPoints
    pairs: AtPairs | None
    failed: Any  # For each output, whether a run gave no finite value.
    num_invalid: Any

    def plus(self, other: "_Tallies") -> "_Tallies":
        points, pairs = corrections.added((self.points, self.pairs), (other.points, other.pairs))
        return _Tallies(
            points, pairs, self.failed | other.failed, self.num_invalid + other.num_invalid
        )


def _estimate(
    model: AnyModel,
    derivative: Traced[Any] | None,
    design: Design,
    schedule: Schedule,
    settings: _Settings,
    is_bare: bool,
) -> tuple[SobolIndices, PyTree, Any]:
    """The result, the total indices without any invalid runs, and `Summary.peak`.

    The first block fixes the units, the expansions, and which inputs are open.
    """
    runs, points = Runner(model, derivative, design, schedule, is_bare), design.points
    first = runs.begin(np.int32(0))
    xp, scale = host.namespace(first.y), model.scale.ravel()
    units = Units.of(first.y[:, 0], model.eps, model.offset.ravel() / scale)
    fits = CrossFit.of(first, design, units, settings.may_jump)
    corrected = functools.partial(
        Corrected, fits.expansions, first.drawn.basis, design.sets, may_jump=settings.may_jump
    )
    at_first, is_open = fits.at_points(first), xp.ones(design.sets.size, bool)
    if design.has_slopes:
        so_far = corrected(at_first, None, None, len(first.y))
        is_open = host.in_numpy(Corrected.too_wide, (), so_far, settings.tolerance, units)

    def finished(block: Block, at_points: AtPoints) -> _Tallies:
        block = runs.finish(block, is_open)
        pairs = fits.at_pairs(block, not design.has_slopes or is_open.any())
        is_invalid = ~xp.isfinite(block.y).all(1)
        return _Tallies(at_points, pairs, is_invalid.any(0), is_invalid.any(1).sum(dtype="int32"))

    def add_block(total: _Tallies, number: Any) -> tuple[_Tallies, None]:
        block = runs.begin(number)
        return total.plus(finished(block, fits.at_points(block))), None

    tallies = finished(first, at_first)
    if points.size > design.block:
        numbers = xp.arange(1, points.size // design.block, dtype="int32")
        tallies, _ = host.scan(add_block, tallies, numbers)
    dtype = trees.wide_dtype(design.inputs.dtype, model.dtype)
    found = corrected(tallies.points, tallies.pairs, is_open, points.count)
    given = found, units, (scale / scale.max()).astype(first.y.dtype)
    summary = host.in_numpy(summarized, (float(np.finfo(dtype).eps),), *given).in_type(dtype, scale)
    with host.numpy_rules():
        shown = summary if settings.drop_invalid else summary.voided(tallies.failed)
        result = _result(shown, design, settings.layout, is_open, tallies.num_invalid)
    return result, settings.layout.shaped(summary.findings.total.value[:-1]), summary.peak


def _result(
    summary: Summary, design: Design, layout: Layout, is_open: Any, num_invalid: Any
) -> SobolIndices:
    points = design.points
    if design.has_slopes:
        costs, reason = (points.count, points.count * design.wanted(is_open).sum()), ""
    else:
        costs = 0, points.count * design.num_columns
        reason = "groups" if layout.are_groups else "no derivative"
    label = f"{points.count:,} {'Sobol' if points.is_sobol else 'random'} points"
    details = Details(summary.second, None) if design.second_order else None
    return assembled(
        summary.findings, layout, points.replicates, (*costs, num_invalid), label, reason, details
    )
