"""Probing until a tolerance is met."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._methods.base import Method, Probing, Request, check_method
from jaxdiag._methods.rademacher import Rademacher
from jaxdiag._runtime.compiled import compiled
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._sampling.progress import Progress
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import SHORT_BATCH
from jaxdiag._statistics.estimate import Estimate, unproven
from jaxdiag._statistics.moments import Moments
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import Matvec, Operator
from jaxdiag._vectors.trees import PyTree, Scalar

_GROWTH = 1.25
_MAX_BATCH = 64  # A wider batch would seldom fit between two checkpoints.


def adaptive_diagonal(
    matvec: Matvec,
    like: PyTree,
    key: jax.Array,
    *,
    rtol: float,
    atol: float = 0.0,
    delta: float = 0.05,
    max_probes: int,
    norm: str = "max",
    method: Method = Rademacher(),
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Probes until the error is within a tolerance, knowing nothing of A.

    With probability at least 1 − δ, a result that is `converged` has, for every i,

        |valueᵢ − Aᵢᵢ| ≤ atol + rtol·maxⱼ|Aⱼⱼ|    (norm="max")
        |valueᵢ − Aᵢᵢ| ≤ atol + rtol·|Aᵢᵢ|        (norm="entrywise")

    `converged` is false if `max_probes` came first, or a product was not finite. The result's
    `interval` allows for the stopping. Being a `while_loop`, it has forward derivatives only.

    Args:
        rtol: The relative tolerance.
        atol: The absolute tolerance. A diagonal that may be zero needs one.
        delta: δ.
        max_probes: The most vectors to apply A to.
        norm: "max" or "entrywise".
        method: `Rademacher`, `NormalizedGaussian` or `LowRank(fit_probes)`, whose intervals are
            proven. On a decaying spectrum the last stops far sooner.

    The other arguments are those of `diagonal`.

    >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    >>> key = jax.random.key(0)
    >>> est = jd.adaptive_diagonal(lambda v: A @ v, 2, key, rtol=0.1, max_probes=10_000)
    >>> bool(est.converged), bool(jnp.abs(est.value - jnp.diag(A)).max() <= 0.3)
    (True, True)
    """
    operator = Operator.of(matvec, like)
    max_probes = checks.count("max_probes", max_probes)
    request = Request.of(key, max_probes, Schedule(batch_size, axis_name, progress))
    tolerance = _Tolerance(
        checks.non_negative("rtol", rtol),
        checks.non_negative("atol", atol),
        checks.chance_of_a_miss(delta),
        checks.choice("norm", norm, ("max", "entrywise")),
    )
    if not (checks.is_traced(rtol) or checks.is_traced(atol)) and rtol == atol == 0:
        raise ValueError("`rtol` and `atol` are both 0. Make one positive, or use `Exact()`.")
    probing = check_method(method)._as_probing()
    if probing is None or probing._law not in ("signs", "normal"):
        raise ValueError(
            f"`method` is {type(method).__name__}, which has no proven interval to stop on. Use "
            "`Rademacher()`, `NormalizedGaussian()` or `LowRank(fit_probes=...)`, or call "
            "`diagonal` with a fixed budget."
        )
    operator = operator.checked(request.key, axis_name, warns=True)
    found = compiled(_run, operator, probing, request, tolerance)
    return unproven(found) if operator.nonlinear else found


@dataclasses.dataclass(frozen=True)
class _Tolerance:
    rtol: Scalar
    atol: Scalar
    delta: Scalar
    norm: str

    def is_met(self, estimate: Estimate) -> jax.Array:
        values = jax.tree.leaves(estimate.value)
        widths = estimate._half_widths(self.delta, simultaneous=True)
        radii = [
            h * 2**0.5 if trees.is_complex(x) else h for x, h in zip(values, widths, strict=True)
        ]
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


class _Loop(NamedTuple):
    checkpoints_passed: jax.Array
    state: Moments
    go_on: jax.Array


def _run(operator: Operator, method: Probing, request: Request, tolerance: _Tolerance) -> Estimate:
    average = method._average(operator, request, _MAX_BATCH)
    step = math.lcm(SHORT_BATCH, request.schedule.num_devices)
    checkpoints = _checkpoints(average.stream.count, step)
    edges = jnp.asarray([0, *checkpoints], jnp.int32)

    def read(state: Moments) -> Estimate:
        estimate = method._result(average.read(state), operator.space, request)
        return dataclasses.replace(estimate, _looks=jnp.float32(len(checkpoints)))

    def to_next_checkpoint(loop: _Loop) -> _Loop:
        passed = loop.checkpoints_passed + 1
        state = average.advance(loop.state, edges[passed - 1], edges[passed])
        estimate = read(state)
        finite = trees.all_finite(jax.tree.leaves(estimate.value))
        go_on = finite & (passed < len(checkpoints)) & ~tolerance.is_met(estimate)
        return _Loop(passed, state, go_on)

    start = _Loop(jnp.int32(0), average.start(), jnp.bool_(True))
    estimate = read(jax.lax.while_loop(lambda loop: loop.go_on, to_next_checkpoint, start).state)
    return dataclasses.replace(estimate, converged=tolerance.is_met(estimate))
