"""A whole fit in one call. Rounds of L-BFGS steps take turns with a look at the Hessian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import unsplit, varying_like
from jaxdiag._core.sampling.progress import Bar, Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.settings import without_settings
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector, plus
from jaxdiag._curvature.hessian_products import hessian_operator
from jaxdiag._curvature.objective import Objective
from jaxdiag.optim._complex import real_parts, typed_as
from jaxdiag.optim._curvature import key_data, step_key
from jaxdiag.optim._direction import LBFGSState, direction, first_state, refreshed
from jaxdiag.optim._fit import Fit, Stop
from jaxdiag.optim._lbfgs import ZOOM, default_settings, has_curvature
from jaxdiag.optim._newton import Newton, newton

_MEMORY = 10
_NOISE = 8  # The rounding units of the loss that count as no change in it.
_PATIENCE = 10  # Steps with no lower loss, after which the fit has stalled.
_FURTHER = 0.01  # Of the way from the start.
_FOR_THE_MEDIAN = 1024  # Entries.


@matmul_precision()
def minimize(
    loss: Callable[..., Any],
    params: PyTree,
    key: jax.Array,
    *,
    args: tuple[Any, ...] = (),
    tolerance: float | None = None,
    max_steps: int = 1000,
    progress: Progress | None = None,
) -> Fit:
    """Minimizes a smooth `loss(params, *args)` by `lbfgs`, from `params`.

    When its steps become short, it solves for the Newton step with the Hessian's products, and
    looks for a direction in which the loss curves down. It has converged only if there is none, and
    that step is within the `tolerance` or is lost in rounding. Otherwise it goes on along that
    step. That rule does not depend on the units of the parameters or of the loss. It works under
    `jit` and `vmap`, but not under `grad`.

    Args:
        params: Any pytree, real or complex. Leaves that are not floating point are held fixed.
        key: A PRNG key.
        tolerance: The largest Newton step, relative to each parameter. One that is near 0 is
            measured against the median parameter, in units in which the two have the same
            curvature. The default is 2e-5 in float32, and 4e-11 in float64.
        max_steps: The most steps to take.
        progress: True for a bar, or a function of `(done, total)`.

    >>> def loss(x):
    ...     return jnp.sum(jnp.cosh(jnp.array([1e-3, 1e3]) * x - 1))
    >>> fit = jd.optim.minimize(loss, jnp.zeros(2), jax.random.key(0))
    >>> print(f"{fit.params[0]:.0f} {fit.params[1]:.3f} {fit.converged}")
    1000 0.001 True
    """
    checks.function("loss", loss)
    checks.arguments(args)
    space = without_settings(
        Space.of(params, "params"), lambda trial, point: loss(trial.argument(point), *args)
    )
    parts = real_parts(space.point())

    def typed(point: Vector) -> PyTree:
        return space.argument(space.cast(typed_as(space, point)))

    usage = "is called as `loss(params, *args)`. To pass it one batch, write `args=(batch,)`."
    start = Space.of([trees.widen(x, *parts) for x in parts], "params")
    objective = Objective.of(lambda point: loss(typed(point), *args), start, "loss", usage)
    roundoff = max(objective.roundoff, *space.roundoff)
    if tolerance is not None:
        checks.positive("tolerance", tolerance)
    schedule = Schedule(progress=progress)
    task = _Task(
        objective,
        roundoff,
        roundoff ** (2 / 3) if tolerance is None else tolerance,
        checks.count("max_steps", max_steps),
        schedule,
    )
    fit = compiled(_Task.run, task, key_data(key))
    if isinstance(schedule.progress, Bar) and not checks.is_traced(fit.value):
        jax.effects_barrier()
        schedule.progress.close()
    diagonal = space.result(typed_as(space, fit.diagonal))
    return dataclasses.replace(fit, params=typed(fit.params), diagonal=diagonal)


class _Descent(NamedTuple):
    """What the loops carry.

    Attributes:
        lowest: The least loss so far, which `value` may pass by rounding.
        idle: The steps since the loss last fell. A step that failed sets it to `_PATIENCE`.
        is_short: Whether the last step was within the tolerance.
        is_finite: Whether the last line search ended on finite numbers.
        checked_lowest: `lowest`, when the Hessian was last asked.
        sizes: |Hᵢᵢ| at the last estimate, or 0 where that is not known.
    """

    point: Vector
    value: jax.Array
    gradient: Vector
    memory: LBFGSState
    sizes: Vector
    lowest: jax.Array
    checked_lowest: jax.Array
    idle: jax.Array
    is_short: jax.Array
    is_finite: jax.Array
    stop: jax.Array


@dataclasses.dataclass(frozen=True)
class _Task:
    objective: Objective
    roundoff: float
    tolerance: float
    max_steps: int
    schedule: Schedule

    def run(self, key: jax.Array) -> Fit:
        point, is_curved = self.objective.space.point(), has_curvature(self.objective, "loss")
        value, gradient = jax.value_and_grad(self._loss)(point)
        start = _Descent(
            point=point,
            value=value,
            gradient=gradient,
            memory=first_state(point, _MEMORY, key),
            sizes=[jnp.ones_like(x) for x in point],
            lowest=value,
            checked_lowest=jnp.full_like(value, jnp.inf),
            idle=jnp.int32(0),
            is_short=jnp.bool_(False),
            is_finite=_is_finite(value, gradient),
            stop=jnp.int32(Stop.NOT_YET),
        )
        end = jax.lax.while_loop(
            lambda now: now.stop == Stop.NOT_YET,
            functools.partial(self._round, is_curved),
            varying_like(start, gradient),
        )
        converged = (end.stop == Stop.WITHIN_TOLERANCE) | (end.stop == Stop.WITHIN_ROUNDING)
        diagonal = end.sizes if is_curved else [jnp.full_like(x, jnp.nan) for x in point]
        return Fit(end.point, end.value, converged, end.memory.count, diagonal, end.stop)

    def _loss(self, point: Vector) -> jax.Array:
        return self.objective.function(point).astype(point[0].dtype)

    def _round(self, is_curved: bool, now: _Descent) -> _Descent:
        """Estimates the diagonal, judges the point if it may be the last, and steps on."""
        here = self.objective.at(now.point)
        if is_curved:
            memory, sizes = refreshed(default_settings(now.point), here, now.gradient, now.memory)
            now = now._replace(memory=memory, sizes=sizes)
            product = hessian_operator(here, "auto").apply
        else:
            now = now._replace(memory=now.memory._replace(next_refresh=jnp.int32(self.max_steps)))
            product = functools.partial(self._difference_of_gradients, now)

        count, has_stalled = now.memory.count, now.idle >= _PATIENCE
        is_checked = now.is_short | has_stalled | (count >= self.max_steps)
        key = step_key(now.memory.key, ~count)
        found = newton(product, now.gradient, now.memory.diagonal, key, self.roundoff, is_checked)
        found = self._or_further_on(now, found)
        is_trusted = is_checked & found.is_trusted
        is_stuck = has_stalled & (now.lowest >= now.checked_lowest)
        reasons = {
            Stop.NOT_FINITE: ~_is_finite(now.value, now.gradient) | (is_stuck & ~now.is_finite),
            Stop.WITHIN_TOLERANCE: is_trusted & self._is_short(now, found.step),
            Stop.WITHIN_ROUNDING: is_trusted & has_stalled & self._is_hidden(now, found),
            Stop.LINE_SEARCH: is_stuck,
            Stop.OUT_OF_STEPS: count >= self.max_steps,
        }
        now = now._replace(
            stop=jnp.select(list(reasons.values()), [jnp.int32(stop) for stop in reasons]),
            checked_lowest=jnp.where(is_checked, now.lowest, now.checked_lowest),
            idle=jnp.where(is_checked, 0, now.idle),
        )
        has_newton = is_checked & (norms.vector_norm(found.step) > 0)
        # After a check that failed, the next one waits, since it costs many products.
        earliest = count + jnp.where(is_checked, 1 + count // 4, 1)
        latest = jnp.minimum(now.memory.next_refresh, self.max_steps)

        def goes_on(now: _Descent) -> jax.Array:
            is_due = (now.idle >= _PATIENCE) | (now.is_short & (now.memory.count >= earliest))
            return (now.stop == Stop.NOT_YET) & ~is_due & (now.memory.count < latest)

        def step(now: _Descent) -> _Descent:
            own, memory = direction(
                here if is_curved else None, now.point, now.gradient, now.memory
            )
            is_newton = has_newton & (now.memory.count == count)
            chosen = [jnp.where(is_newton, a, b) for a, b in zip(found.step, own, strict=True)]
            return self._searched(now._replace(memory=memory), chosen)

        return jax.lax.while_loop(goes_on, step, now)

    def _or_further_on(self, now: _Descent, found: Newton) -> Newton:
        """`found`, unless the loss is lower a little further along the way from the start.

        That shows a fit that runs off without end, or has met an inflection. Neither can be told
        from a minimum by two derivatives.
        """
        pairs = zip(self.objective.space.point(), now.point, strict=True)
        back = [_FURTHER * (start - x) for start, x in pairs]
        there = self._loss(plus(now.point, -jnp.ones(()), back))
        is_lower = found.is_trusted & (there < now.value - _NOISE * self.roundoff * abs(now.value))
        step = [jnp.where(is_lower, a, b) for a, b in zip(back, found.step, strict=True)]
        return found._replace(step=step, is_trusted=found.is_trusted & ~is_lower)

    def _searched(self, now: _Descent, step: Vector) -> _Descent:
        """After a line search along −`step`. A point that is higher or not finite is refused."""
        given = {"value": now.value, "grad": now.gradient, "value_fn": self._loss}
        start = varying_like(ZOOM.init(now.point), now.gradient)
        updates, search = ZOOM.update([-x for x in step], start, now.point, **given)
        point = [x + change for x, change in zip(now.point, updates, strict=True)]
        value, gradient, info = search.value, search.grad, search.info
        is_finite = _is_finite(value, gradient + point)
        is_taken = is_finite & (value <= now.lowest + _NOISE * self.roundoff * jnp.abs(now.lowest))
        has_fallen = is_taken & (value < now.lowest)
        has_failed = ~is_taken | (jnp.maximum(info.decrease_error, info.curvature_error) > 0)
        moved = now._replace(
            point=point, value=value, gradient=gradient, lowest=jnp.minimum(value, now.lowest)
        )
        new = jax.tree.map(lambda a, b: a if a is b else jnp.where(is_taken, a, b), moved, now)
        self.schedule.report(new.memory.count, self.max_steps, new.value)
        return new._replace(
            idle=jnp.where(has_fallen, 0, jnp.where(has_failed, _PATIENCE, now.idle + 1)),
            is_short=self._is_short(new, step),
            is_finite=is_finite & jnp.isfinite(info.decrease_error),
        )

    def _magnitudes(self, now: _Descent) -> tuple[Vector, jax.Array]:
        """Each parameter's size, and the median of those sizes times √|Hᵢᵢ|.

        A little of the start is added, so that a minimum at 0 can be reached too.
        """
        pairs = zip(now.point, self.objective.space.point(), strict=True)
        own = [jnp.abs(x) + self.tolerance * jnp.abs(start) for x, start in pairs]
        stride = -(-self.objective.space.size // _FOR_THE_MEDIAN)
        scaled = [unsplit(x * jnp.sqrt(d)) for x, d in zip(own, now.sizes, strict=True)]
        sample = jnp.concatenate([x.ravel()[::stride] for x in scaled])
        return own, jnp.quantile(sample, 0.5, method="lower")

    def _is_short(self, now: _Descent, step: Vector) -> jax.Array:
        own, median = self._magnitudes(now)
        each = [
            jnp.all(jnp.abs(x) <= self.tolerance * jnp.maximum(size, median * jax.lax.rsqrt(d)))
            for x, size, d in zip(step, own, now.memory.diagonal, strict=True)
        ]
        return jnp.all(jnp.stack(each))

    def _is_hidden(self, now: _Descent, found: Newton) -> jax.Array:
        """Whether the Newton step's decrease is lost in rounding.

        Terms as large as each Hᵢᵢ·xᵢ² may have cancelled in the loss and in its gradient. A slope
        beyond their rounding, in a direction with no curvature, may lead down without end.
        """
        cancelled = self.roundoff * self.objective.space.size * self._magnitudes(now)[1] ** 2
        noise = cancelled + _NOISE * self.roundoff * jnp.abs(now.value)
        is_bounded = found.flat_decrease <= jnp.maximum(cancelled, found.decrease / 2)
        return is_bounded & (found.decrease <= noise) & jnp.isfinite(noise)

    def _difference_of_gradients(self, now: _Descent, v: Vector) -> Vector:
        """Hv, for a loss that has no second derivative."""
        size = norms.vector_norm(self._magnitudes(now)[0])
        length = self.roundoff**0.5 * jnp.where(size > 0, size, 1) / norms.vector_norm(v)
        there = jax.grad(self._loss)(plus(now.point, length, v))
        return [(a - b) / length for a, b in zip(there, now.gradient, strict=True)]


def _is_finite(value: jax.Array, arrays: Vector) -> jax.Array:
    return jnp.isfinite(value) & jnp.all(jnp.stack([jnp.isfinite(x).all() for x in arrays]))
