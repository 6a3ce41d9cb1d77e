"""A loss's value, its gradient and its Hessian's diagonal, as one transform."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.modes import twice_differentiable
from jaxdiag._core.runtime.precision import coarser_roundoff
from jaxdiag._core.runtime.sharding import AxisName, varying_axes
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.calibrated import Calibrated
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors.collectives import check_whole
from jaxdiag._core.vectors.operator import tracing
from jaxdiag._core.vectors.reduction import Reduce, Reduction
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector, is_inexact
from jaxdiag._curvature import together
from jaxdiag._curvature.default_call import DefaultCall
from jaxdiag._curvature.local.method import LocalCurvature
from jaxdiag._curvature.objective import Objective, pair, scalar, space_for
from jaxdiag._curvature.propagation.method import estimate_diagonal
from jaxdiag._operators.estimators.checked import has_interval
from jaxdiag._operators.methods.auto.method import Auto
from jaxdiag._operators.methods.base import Method, check_method
from jaxdiag._operators.methods.choice import method_and_request
from jaxdiag._programs.tracing.programs import traced


def value_grad_and_diagonal(
    loss: Callable[..., Any],
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    method: Method = LocalCurvature(),
    num_probes: int | None = 1,
    reduce: Reduce | None = None,
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Callable[..., tuple[Any, PyTree, Estimate]]:
    """Like `jax.value_and_grad`, with the Hessian's diagonal as a third result.

    It returns a function `f(*args, key, **kwargs) -> (value, grad, estimate)`. The `key` draws the
    probes, and all the other arguments go to `loss`. The estimate is the one that
    `hessian_diagonal` gives for that key. The value and the gradient come from the forward and
    backward passes that the estimate needs anyway.

    It keeps the loss's own precision, and does not measure the products' error. So the estimate is
    `proven` only if that precision is full, as under `jax.default_matmul_precision("highest")`.

    Args:
        loss: It returns a real scalar, or `(scalar, aux)` with `has_aux`.
        argnums: The position of the argument to differentiate, or several positions. The gradient
            and `estimate.value` are shaped like that argument, or are tuples. Leaves that are not
            floating point are held fixed, and come back as None.
        has_aux: Whether `loss` returns a pair. `value` is then that pair.
        method: Any method. `Auto()` works in stages, so the gradient then takes a pass of its own.
        num_probes: With 1, `stderr` is infinite. `Auto`, `Exact` and `Coloring` then take their own
            count.
        reduce, batch_size, axis_name, progress: As in `diagonal`.

    >>> def loss(w, x):
    ...     return jnp.sum((w * x) ** 2)
    >>> f = jd.value_grad_and_diagonal(loss)
    >>> value, grad, est = f(jnp.ones(2), jnp.array([1.0, 3.0]), key=jax.random.key(0))
    >>> float(value), grad.tolist(), est.value.tolist()
    (10.0, [2.0, 18.0], [2.0, 18.0])
    """
    checks.function("loss", loss)
    has_own_count = not check_method(method)._needs_budget or isinstance(method, Auto)
    count = checks.optional_count("num_probes", num_probes)
    count = None if has_own_count and count == 1 else count
    is_one = np.ndim(argnums) == 0
    numbers = [operator.index(n) for n in np.atleast_1d(argnums)]

    @functools.wraps(loss, assigned=("__name__", "__qualname__"), updated=())
    def transformed(*args: Any, key: jax.Array | None = None, **kwargs: Any) -> Any:
        positions = _positions(numbers, len(args))

        def of_params(params: PyTree) -> Any:
            varied = dict(zip(positions, [params] if is_one else params, strict=True))
            return loss(*(varied.get(i, x) for i, x in enumerate(args)), **kwargs)

        params = args[positions[0]] if is_one else tuple(args[i] for i in positions)
        if not any(is_inexact(x) for x in jax.tree.leaves(params)):
            raise TypeError(
                f"`argnums` is {argnums}, and no floating-point value was given there. Cast "
                "integers to a float type, and check the order of the arguments."
            )
        space = space_for(of_params, params, f"args[{positions[0]}]" if is_one else "args")
        schedule, reduction = Schedule(batch_size, axis_name, progress), Reduction.of(reduce, space)
        chosen, request = method_and_request(method, key, count, schedule, reduction, space.size)
        whole, with_aux = _traced_with_aux(of_params, space, has_aux)
        own = space.varying_like([request.key, request.schedule.device()])
        is_own = varying_axes(own.point()) == varying_axes(space.point())
        objective = Objective.of(
            (lambda p: whole(space.vector(p, "params"))[0])
            if is_own
            else (lambda p: _split(of_params(p), has_aux)[0]),
            own,
            "loss",
        ).without_effects()
        check_whole(
            "loss", objective.function.program, own, request.key, request.schedule.axis_name
        )
        # Autodiff sums the devices' gradients, which the probes' own copy of the point would not.
        # An effect, such as a print, must happen once, whatever the probes do.
        if is_own and not whole.program.effects and not isinstance(chosen, Auto):
            found, estimate = compiled(together.evaluate, whole, objective, chosen, request)
        else:
            found = compiled(together.value_and_gradient, whole, space.point())
            estimate = (
                DefaultCall(objective, "auto", request, chosen).estimate()
                if isinstance(chosen, Auto)
                else compiled(estimate_diagonal, objective, chosen, "auto", request)
            )
        estimate = _unchecked(estimate, objective, has_interval(chosen, request))
        value = (found.value, with_aux(found.aux)) if has_aux else found.value
        return value, space.result(found.gradient), estimate

    del transformed.__wrapped__  # Its signature is not the loss's, since it takes `key`.
    return transformed


def _unchecked(estimate: Estimate, objective: Objective, has_samples: bool) -> Estimate:
    """The estimate, claiming no more than the loss's own precision allows."""
    roundoff = coarser_roundoff(objective.function.program)
    if roundoff is None:
        return estimate
    description = estimate._description
    is_calibrated = isinstance(estimate, Calibrated)  # It may have turned out exact.
    if description.proven or is_calibrated:
        estimate = estimate._described(description.tagged("unchecked"))
    is_bounded = has_samples and (description.law != "biased" or is_calibrated)
    return _off_by_a_few(roundoff, estimate) if is_bounded else estimate


@jax.jit(static_argnums=0)
def _off_by_a_few(roundoff: float, estimate: Estimate) -> Estimate:
    """An entry may be small by cancellation, so its leaf's mean size counts too."""
    sizes = [jnp.abs(x) for x in jax.tree.leaves(estimate.value)]
    return estimate._with_bias([4 * roundoff * (x + jnp.nanmean(x)) for x in sizes])


def _positions(argnums: list[int], count: int) -> list[int]:
    if not argnums or not all(-count <= n < count for n in argnums):
        raise TypeError(
            f"`argnums` is {argnums}, but the function was given {count} positional arguments. "
            "Pass those to differentiate by position, and only `key` and others by keyword."
        )
    positions = [n % count for n in argnums]
    if len(set(positions)) < len(positions):
        raise ValueError(f"`argnums` is {argnums}, which names an argument twice.")
    return positions


def _traced_with_aux(
    loss: Callable[[PyTree], Any], space: Space, has_aux: bool
) -> tuple[together.LossAndAux, Callable[[Vector], PyTree]]:
    """The loss with the traced arrays of its aux, and the function that makes aux from those."""
    others: list[Any] = []

    def run(point: Vector) -> tuple[jax.Array, Vector]:
        with tracing("loss"):
            value, aux = _split(loss(space.argument(point)), has_aux)
        leaves, structure = jax.tree.flatten(aux)
        others[:] = structure, [None if checks.is_traced(x) else x for x in leaves]
        return value, [x for x in leaves if checks.is_traced(x)]

    def with_aux(arrays: Vector) -> PyTree:
        (structure, fixed), given = others, iter(arrays)
        return structure.unflatten([next(given) if x is None else x for x in fixed])

    return twice_differentiable(traced(run, space.point())), with_aux


def _split(output: Any, has_aux: bool) -> tuple[jax.Array, PyTree]:
    value, aux = pair("loss", output, "scalar") if has_aux else (output, None)
    return scalar(value, "loss", "Sum or average it, or pass `has_aux=True` for a pair."), aux
