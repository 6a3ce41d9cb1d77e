"""Probing until a tolerance is met."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName, varying_like
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import SHORT_BATCH
from jaxdiag._core.statistics.estimate import Estimate, with_doubts_of
from jaxdiag._core.statistics.intervals import half_widths
from jaxdiag._core.statistics.moments import Moments
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.operator import Matvec, Operator
from jaxdiag._core.vectors.reduction import Reduce, Reduction
from jaxdiag._core.vectors.trees import PyTree, Scalar
from jaxdiag._operators.estimators.checked import check, voided_unless_linear, warn_unless, widened
from jaxdiag._operators.methods.auto.ways import EXACT
from jaxdiag._operators.methods.base import Method, Probing, Request, check_method, joined
from jaxdiag._operators.methods.choice import MAX_EXACT
from jaxdiag._operators.methods.exact import Exact
from jaxdiag._operators.methods.rademacher import Rademacher

_GROWTH = 1.25
_MAX_BATCH = 64  # A wider batch would seldom fit between two checkpoints.

Norm: TypeAlias = Literal["max", "entrywise"]


@matmul_precision()
def adaptive_diagonal(
    matvec: Matvec,
    like: PyTree,
    key: jax.Array,
    *,
    rtol: float = 0.01,
    atol: float = 0.0,
    delta: float = 0.05,
    max_probes: int | None = None,
    norm: Norm = "max",
    method: Method | None = None,
    args: tuple[Any, ...] = (),
    reduce: Reduce | None = None,
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Probes until the error is within a tolerance, knowing nothing of A.

    With probability at least 1 − δ, a result that is `converged` has, for every i,

        |valueᵢ − Aᵢᵢ| ≤ atol + rtol·maxⱼ|Aⱼⱼ|    (norm="max")
        |valueᵢ − Aᵢᵢ| ≤ atol + rtol·|Aᵢᵢ|        (norm="entrywise")

    `converged` is false if `max_probes` came first, or a product was not finite or not accurate
    enough. The result's `interval` allows for the stopping. Being a `while_loop`, it has forward
    derivatives only.

    Args:
        rtol: The relative tolerance.
        atol: The absolute tolerance. A diagonal that may be zero needs one.
        delta: δ.
        max_probes: The most vectors to apply A to. By default it takes up to n/2 probes, and if
            those fall short, the n products of `Exact`. Up to 256 entries it is exact at once.
        norm: "max" or "entrywise".
        method: `Rademacher`, `NormalizedGaussian` or `LowRank(fit_probes)`, whose intervals are
            proven. On a decaying spectrum the last stops far sooner. With one of them,
            `max_probes` is required.
        reduce: As in `diagonal`. The tolerance is then on its values, and holds approximately.

    The other arguments are those of `diagonal`.

    >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    >>> key = jax.random.key(0)
    >>> est = jd.adaptive_diagonal(lambda v: A @ v, 2, key, rtol=0.1, max_probes=10_000)
    >>> bool(est.converged), bool(jnp.abs(est.value - jnp.diag(A)).max() <= 0.3)
    (True, True)
    """
    operator = Operator.of(matvec, like, args)
    schedule, size = Schedule(batch_size, axis_name, progress), operator.space.size
    if max_probes is None and method is not None:
        raise TypeError("`max_probes` is required with `method`. Pass it, or leave `method` out.")
    limit = schedule.shareable(size // 2 + 1) if max_probes is None else max_probes
    reduction = Reduction.of(reduce, operator.space)
    request = Request.of(key, checks.count("max_probes", limit), schedule, reduction)
    tolerance = _Tolerance(
        checks.non_negative("rtol", rtol),
        checks.non_negative("atol", atol),
        checks.chance_of_a_miss(delta),
        checks.choice("norm", norm, get_args(Norm)),
    )
    if not (checks.is_traced(rtol) or checks.is_traced(atol)) and rtol == atol == 0:
        raise ValueError("`rtol` and `atol` are both 0. Make one positive, or use `Exact()`.")
    probing = check_method(Rademacher() if method is None else method)._as_probing()
    if probing is None or probing._law not in ("signs", "normal"):
        raise ValueError(
            f"`method` is {type(method).__name__}, which has no proven interval to stop on. Use "
            "`Rademacher()`, `NormalizedGaussian()` or `LowRank(fit_probes=...)`, or call "
            "`diagonal` with a fixed budget."
        )
    operator = operator.checked(request.key, axis_name)
    if max_probes is None and size <= MAX_EXACT:
        found, is_linear = compiled(_exactly, operator, request, tolerance)
    else:
        run = _run_or_sweep if max_probes is None else _run
        found, is_linear = compiled(run, operator, probing, request, tolerance)
    warn_unless(is_linear)
    return with_doubts_of(operator, found)


@dataclasses.dataclass(frozen=True)
class _Tolerance:
    rtol: Scalar
    atol: Scalar
    delta: Scalar
    norm: Norm

    def is_met(self, estimate: Estimate, *, is_exact: bool = False) -> jax.Array:
        """An exact entry that came out as 0 meets any tolerance."""
        evidence, description = estimate._evidence(), estimate._description
        _, values, widths = half_widths(evidence, description, self.delta, simultaneous=True)
        radii = [
            h * 2**0.5 if trees.is_complex(x) else h for x, h in zip(values, widths, strict=True)
        ]
        if is_exact:
            radii = [jnp.where(x == 0, 0, h) for x, h in zip(values, radii, strict=True)]
        floors = [jnp.maximum(jnp.abs(x) - h, 0) for x, h in zip(values, radii, strict=True)]
        if self.norm == "max":
            peaks = [jnp.max(floor, initial=0).astype(float) for floor in floors]
            floors = [jnp.max(jnp.stack(peaks)).astype(floor.dtype) for floor in floors]
        met = [
            jnp.all(h - trees.scaled(floor, self.rtol) <= jnp.asarray(self.atol).astype(h.dtype))
            for h, floor in zip(radii, floors, strict=True)
        ]
        return jnp.all(jnp.stack(met))


def _checkpoints(limit: int, step: int) -> list[int]:
    """The counts at which to test. Testing after every probe would spend δ many times over."""
    checkpoints = [min(step, limit)]
    while checkpoints[-1] < limit:
        last = checkpoints[-1]
        steps = max(round(last * _GROWTH / step), last // step + 1)
        checkpoints.append(min(step * steps, limit))
    return checkpoints


_Outcome: TypeAlias = tuple[Estimate, jax.Array]
"""The estimate, and whether `matvec` is linear."""


class _Loop(NamedTuple):
    checkpoints_passed: jax.Array
    state: Moments
    go_on: jax.Array


def _run(operator: Operator, method: Probing, request: Request, tolerance: _Tolerance) -> _Outcome:
    operator, request = joined(operator, request)
    products = check(operator, request, None, may_be_exact=False)
    average = method._average(operator, request, _MAX_BATCH)
    step = math.lcm(SHORT_BATCH, request.schedule.num_devices)
    checkpoints = _checkpoints(average.stream.count, step)
    edges = jnp.asarray([0, *checkpoints], jnp.int32)

    def read(state: Moments) -> Estimate:
        estimate = method._result(average.read(state), operator.space, request)
        estimate = dataclasses.replace(estimate, _looks=jnp.float32(len(checkpoints)))
        return widened(estimate, request, products)._voided_unless(products.is_linear)

    def to_next_checkpoint(loop: _Loop) -> _Loop:
        passed = loop.checkpoints_passed + 1
        state = average.advance(loop.state, edges[passed - 1], edges[passed])
        estimate = read(state)
        values = jax.tree.leaves(estimate.value)
        finite = trees.all_finite(Joined.of(values).join(values))
        go_on = finite & (passed < len(checkpoints)) & ~tolerance.is_met(estimate)
        return _Loop(passed, state, go_on)

    start = _Loop(jnp.int32(0), average.start(), jnp.bool_(True))
    estimate = read(jax.lax.while_loop(lambda loop: loop.go_on, to_next_checkpoint, start).state)
    return dataclasses.replace(estimate, converged=tolerance.is_met(estimate)), products.is_linear


def _exactly(operator: Operator, request: Request, tolerance: _Tolerance) -> _Outcome:
    """Unit vectors are no samples to share, so each device takes them all."""
    alone = dataclasses.replace(request.schedule, axis_name=None, progress=None)
    request = dataclasses.replace(request, num_probes=None, schedule=alone)
    operator, request = joined(operator, request)
    exact = Exact()._estimate(operator, request)
    exact, is_linear = voided_unless_linear(operator, request, Exact(), exact)
    return dataclasses.replace(exact, converged=tolerance.is_met(exact, is_exact=True)), is_linear


def _run_or_sweep(
    operator: Operator, method: Probing, request: Request, tolerance: _Tolerance
) -> _Outcome:
    """Probes, and then `Exact` if they fall short of the tolerance."""
    probed, is_linear = _run(operator, method, request, tolerance)

    def sweep(_: object) -> tuple[jax.Array, Estimate]:
        exact = _exactly(operator, request, tolerance)[0]._in_place_of(probed, EXACT)
        return varying_like((jnp.bool_(False), exact), probed)

    assert probed.converged is not None
    # Unlike a branch, a loop is skipped under `vmap` too, if no lane needs it.
    start = varying_like((~probed.converged & is_linear, probed), probed)
    return jax.lax.while_loop(lambda loop: loop[0], sweep, start)[1], is_linear
