"""Hessian-vector products and the Hessian's diagonal."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxdiag import _checks as checks
from jaxdiag._curvature.hessian_products import (
    HessianMode,
    check_mode,
    hessian_operator,
    second_derivative,
)
from jaxdiag._curvature.local.method import LocalCurvature
from jaxdiag._curvature.objective import Objective, space_for, with_arguments
from jaxdiag._curvature.propagation.method import CurvaturePropagation, Propagating
from jaxdiag._curvature.propagation.network import has_hidden_layer
from jaxdiag._estimators.calibrate import NUM_ENTRIES, calibrated
from jaxdiag._estimators.exact_entries import at_unit_vectors, exact_entries
from jaxdiag._methods.auto.method import Auto
from jaxdiag._methods.auto.run import Run
from jaxdiag._methods.base import Method, Request, joined
from jaxdiag._methods.choice import Fallback, method_and_request
from jaxdiag._runtime.compiled import compiled, is_bare
from jaxdiag._runtime.modes import can_be_compiled
from jaxdiag._runtime.sharding import AxisName, varying_axes, varying_like
from jaxdiag._sampling.progress import Progress
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._vectors import trees
from jaxdiag._vectors.collectives import check_whole, refuse, untracked_exchanges
from jaxdiag._vectors.operator import Matvec, Operator
from jaxdiag._vectors.places import Places
from jaxdiag._vectors.reduction import Reduce, Reduction
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector

_FOR_ENTRIES = Fallback(LocalCurvature(), 16)
_FOR_SUMS = Fallback(CurvaturePropagation(), 64)


def hessian_matvec(
    loss: Callable[..., Any],
    params: PyTree,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    mode: HessianMode = "auto",
) -> Matvec:
    """The map v ↦ ∇²loss(params)·v.

    The gradient is linearized once, and every product reuses it. A large loss with `remat` in it is
    run again for each product, which keeps its memory down.

    Args:
        loss: `loss(params, *args)` returns a scalar, or `(scalar, aux)` with `has_aux`.
        params: Any pytree. Leaves that are not floating point are held fixed, and come back as
            None.
        args: Further arguments of `loss`, held fixed.
        has_aux: Whether `loss` returns a pair, whose second item is ignored.
        mode: The order of differentiation. "auto" takes the first of these that traces:
            "forward_over_reverse", "reverse_over_reverse" (for `custom_vjp` code such as
            `odeint`), "reverse_over_forward", "forward_over_forward" (for `while_loop`; a
            product then costs one pass for each parameter).

    >>> matvec = jd.hessian_matvec(lambda x: jnp.sum(x**3), jnp.array([1.0, 2.0]))
    >>> matvec(jnp.ones(2)).tolist()
    [6.0, 12.0]
    """
    checks.function("loss", loss)
    space = space_for(lambda p: loss(p, *args), params)
    objective = _objective(loss, space, args, has_aux)
    refuse("loss", untracked_exchanges(objective.function.program))
    operator = hessian_operator(objective, mode)

    def matvec(v: PyTree) -> PyTree:
        vector = space.cast(space.vector(v, "The vector"))
        if varying_axes(vector) <= varying_axes(space.point()):
            return space.result(operator.apply(vector))
        # Inside `shard_map`, devices that multiply different vectors each need their own point.
        check_whole("loss", objective.function.program, space, vector, None)
        if varying_axes(vector) & objective.varying_axes():
            raise ValueError(
                "`loss` and the vector both differ between devices, but `params` does not. Give "
                "every device the same vector, or mark `params` with `jax.lax.pcast`."
            )
        own = _objective(loss, space.varying_like(vector), args, has_aux)
        return space.result(hessian_operator(own, mode).apply(vector))

    return matvec


def hessian_diagonal(
    loss: Callable[..., Any],
    params: PyTree,
    key: jax.Array | None = None,
    *,
    num_probes: int | None = None,
    method: Method | None = None,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    mode: HessianMode = "auto",
    reduce: Reduce | None = None,
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates ∂²loss/∂θᵢ² for every parameter, with its sign, shaped like `params`.

    `loss`, `params`, `args`, `has_aux` and `mode` are as in `hessian_matvec`, and the rest as in
    `diagonal`. All probes see the same function, so a dropout key in `args` gives one mask.

    With neither `num_probes` nor `method`, it chooses, and the result prints what it chose, the
    cost and the error. Up to 256 parameters it is exact, and needs no key. Above that it takes 16
    probes of `LocalCurvature()`, and `calibrate`s them on 64 exact entries; with `reduce`, it takes
    64 of the unbiased `CurvaturePropagation()`. With `num_probes` alone it takes plain probes,
    which are very noisy on a network.

    >>> def loss(params, x):
    ...     return jnp.sum((params["w"] * x) ** 2)
    >>> params, x = {"w": jnp.ones(2)}, jnp.array([1.0, 3.0])
    >>> jd.hessian_diagonal(loss, params, args=(x,)).value["w"].tolist()
    [2.0, 18.0]
    """
    checks.function("loss", loss)
    space = space_for(lambda p: loss(p, *args), params)
    schedule = Schedule(batch_size, axis_name, progress)
    chooses = method is None and num_probes is None
    fallback = _FOR_ENTRIES if reduce is None else _FOR_SUMS
    method, request = method_and_request(
        method, key, num_probes, schedule, Reduction.of(reduce, space), space.size, fallback
    )
    check_mode(mode)
    space = space.varying_like([request.key, request.schedule.device()])
    objective = _objective(loss, space, args, has_aux)
    check_whole("loss", objective.function.program, space, request.key, request.schedule.axis_name)

    if isinstance(method, Auto) or (chooses and method is fallback.method):
        auto = method if isinstance(method, Auto) else Auto()
        return _automatically(
            objective, auto, mode, dataclasses.replace(request, num_probes=num_probes)
        )
    return compiled(estimate_diagonal, objective, method, mode, request)


def _automatically(
    objective: Objective, auto: Auto, mode: HessianMode, request: Request
) -> Estimate:
    """Looks inside the loss, unless its Hessian's products show a structure that does better."""
    other = auto._in_its_place(Operator(objective.space, list), request)
    has_pilot = other is None and not has_hidden_layer(objective)
    if has_pilot and is_bare(
        objective.function.program.consts, objective.space.point(), request.key
    ):
        run = Run(objective.space, request, auto.max_bytes, _joined_hessian, (objective, mode))
        return _better_way(objective, mode, request, run, compiled)
    return compiled(_in_one_program, objective, auto if has_pilot else None, mode, request)


def _in_one_program(
    objective: Objective, auto: Auto | None, mode: HessianMode, request: Request
) -> Estimate:
    run = (
        None
        if auto is None
        else Run.traced(*_joined_hessian(objective, mode, request), auto.max_bytes)
    )
    return _better_way(objective, mode, request, run, lambda function, *args: function(*args))


def _joined_hessian(
    objective: Objective, mode: HessianMode, request: Request
) -> tuple[Operator, Request]:
    return joined(hessian_operator(objective, mode), request)


def _better_way(
    objective: Objective,
    mode: HessianMode,
    request: Request,
    run: Run | None,
    call: Callable[..., Estimate],
) -> Estimate:
    method, count = _FOR_ENTRIES if request.reduction is None else _FOR_SUMS
    count = request.schedule.shareable(request.num_probes or count or 1)
    schedule = (
        request.schedule if run is None else dataclasses.replace(request.schedule, progress=None)
    )
    own = dataclasses.replace(request, num_probes=count, schedule=schedule)
    inside = functools.partial(call, estimate_diagonal, objective, method, mode, own)
    if run is None:
        found = inside()
    else:
        found = run.beside(
            inside, request.description(objective.space, method._law, type(method).__name__)
        )
    return (
        found if request.reduction is not None else call(_calibrated, found, objective, mode, own)
    )


def _calibrated(
    found: Estimate, objective: Objective, mode: HessianMode, request: Request
) -> Estimate:
    silent = dataclasses.replace(request.schedule, progress=None)
    exact = functools.partial(_exact_entries, objective, mode, silent)
    return calibrated(found, exact, request.key, silent.shareable(NUM_ENTRIES))


def _exact_entries(
    objective: Objective, mode: HessianMode, schedule: Schedule, places: Places
) -> jax.Array:
    """Second directional derivatives, which need no backward pass, where forward mode works."""
    point = objective.space.point()

    def entry(_: object, unit_vector: Vector) -> jax.Array:
        return trees.widen(second_derivative(objective, point, varying_like(unit_vector, point)))

    if mode == "auto" and can_be_compiled(lambda: entry(None, point)):
        return at_unit_vectors(entry, objective.space, places, schedule)
    return exact_entries(hessian_operator(objective, mode), places, schedule)


def estimate_diagonal(
    objective: Objective, method: Method, mode: HessianMode, request: Request
) -> Estimate:
    if isinstance(method, Propagating):
        average, method = method._average_of_loss(objective, mode, request)
        return method._result(average.run(), objective.space, request)
    operator = hessian_operator(objective, mode, reused=request.num_probes != 1)
    return method._estimate(*joined(operator, request))


def _objective(
    loss: Callable[..., Any], space: Space, args: tuple[Any, ...], has_aux: bool
) -> Objective:
    value = with_arguments("loss", loss, args, has_aux, "scalar")
    usage = "is called as `loss(params, *args)`. To pass it one batch, write `args=(batch,)`."
    return Objective.of(value, space, "loss", usage)
