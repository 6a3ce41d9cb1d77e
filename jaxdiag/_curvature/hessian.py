"""Hessian-vector products and the Hessian's diagonal."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName, varying_axes
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors.collectives import check_whole, refuse, untracked_exchanges
from jaxdiag._core.vectors.operator import Matvec
from jaxdiag._core.vectors.reduction import Reduce, Reduction
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._curvature.default_call import DefaultCall
from jaxdiag._curvature.hessian_products import (
    HessianMode,
    check_mode,
    hessian_operator,
)
from jaxdiag._curvature.objective import Objective, space_for, with_arguments
from jaxdiag._curvature.propagation.method import (
    Propagating,
    estimate_diagonal,
)
from jaxdiag._operators.methods.auto.method import Auto
from jaxdiag._operators.methods.base import Method
from jaxdiag._operators.methods.choice import method_and_request


@matmul_precision()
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
    run again for each product, which keeps its memory down. Matrix products take full precision,
    unless you have set one when you call this.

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

    @matmul_precision()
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

    The default call has neither `num_probes` nor `method`. It counts the loss's arithmetic, and is
    exact if that would take a few seconds on a CPU. Up to 256 parameters it needs no key.

    For a costlier loss, it takes as many probes as are cheap. It computes some entries exactly,
    chooses the method that does best on those, and `calibrate`s the result. If the loss is not a
    network, it may use the Hessian's sparsity instead, as `Auto` does. With `reduce`, it takes the
    unbiased `CurvaturePropagation()`. The result prints the choice, its cost and its error.

    To spend more in the same way, pass `method=Auto()` with `num_probes`. `num_probes` alone takes
    plain probes, which are very noisy on a network.

    >>> def loss(params, x):
    ...     return jnp.sum((params["w"] * x) ** 2)
    >>> params, x = {"w": jnp.ones(2)}, jnp.array([1.0, 3.0])
    >>> jd.hessian_diagonal(loss, params, args=(x,)).value["w"].tolist()
    [2.0, 18.0]
    """
    checks.function("loss", loss)
    space = space_for(lambda p: loss(p, *args), params)
    schedule = Schedule(batch_size, axis_name, progress)
    reduction = Reduction.of(reduce, space)
    method, request = method_and_request(method, key, num_probes, schedule, reduction, space.size)
    request = dataclasses.replace(request, is_checked=True)
    check_mode(mode)
    space = space.varying_like([request.key, request.schedule.device()])
    # A method that looks inside the loss is neither exact nor proven.
    with matmul_precision(None if isinstance(method, Propagating) else "highest"):
        objective = _objective(loss, space, args, has_aux)
        check_whole("loss", objective.function.program, space, request.key, schedule.axis_name)
        if isinstance(method, Auto):
            return DefaultCall(objective, mode, request, method).estimate()
        return compiled(estimate_diagonal, objective, method, mode, request)


def _objective(
    loss: Callable[..., Any], space: Space, args: tuple[Any, ...], has_aux: bool
) -> Objective:
    value = with_arguments("loss", loss, args, has_aux, "scalar")
    usage = "is called as `loss(params, *args)`. To pass it one batch, write `args=(batch,)`."
    return Objective.of(value, space, "loss", usage)
