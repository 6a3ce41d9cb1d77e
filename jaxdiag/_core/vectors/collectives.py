"""Functions that exchange data along a named axis of `shard_map`, `pmap` or `vmap`."""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxdiag._checks import is_traced, warn
from jaxdiag._core.runtime.sharding import AxisName, varying_axes
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._programs.operations import rule_of
from jaxdiag._programs.operations.effects import Collective, DeviceIndex
from jaxdiag._programs.operations.reduction import NamedReduction
from jaxdiag._programs.tracing import compat, programs
from jaxdiag._programs.tracing.control_flow import Control, control_of
from jaxdiag._programs.tracing.programs import Traced

Result = TypeVar("Result")


def _named(axes: AxisName) -> set[AxisName]:
    """The named ones among `axes`. `vmap` turns its own names into positions in the array."""
    listed = axes if isinstance(axes, tuple | list) else [axes]
    return {axis for axis in listed if axis is not None and not isinstance(axis, int)}


def collective_axes(program: core.ClosedJaxpr) -> set[AxisName]:
    """The named axes over which the program exchanges data."""
    axes: set[AxisName] = set()
    for eqn in programs.equations(program):
        if isinstance(rule := rule_of(eqn), Collective):
            axes |= _named(rule.axis_names(eqn))
    return axes


def untracked_exchanges(program: core.ClosedJaxpr, *, is_operator: bool = False) -> set[AxisName]:
    """The axes that the program's argument crosses, and along which JAX tracks no differences.

    Those are the axes of `pmap`, of `vmap`, and of `shard_map(check_vma=False)`. Each device may
    hold the whole argument there, or a shard of it, and the two have different diagonals. A
    data-parallel operator, which only adds up the devices' own products, is taken for the first.
    """
    sizes = [aval.size for aval in program.in_avals]
    products = {*sizes, sum(sizes)} if is_operator else set()
    start = [_Flow(is_active=True)] * len(sizes)
    return {
        axis
        for axis in filter(_is_untracked, collective_axes(program))
        if any(x.crossed and (x.varies or x.is_mixed) for x in _run(program, start, axis, products))
    }


def _is_untracked(axis: AxisName) -> bool:
    try:
        return not varying_axes(jax.lax.axis_index(axis))
    except NameError:  # The function binds this axis itself.
        return False


class _Flow(NamedTuple):
    """What a value has been through, if the argument is the same on every device."""

    is_active: bool = False  # It depends on the argument.
    varies: bool = False  # It may differ between devices.
    crossed: bool = False  # It depends on another device's argument.
    is_mixed: bool = False  # It does so other than through a sum of whole products.


def _run(
    program: core.ClosedJaxpr, inputs: list[_Flow], axis: AxisName, products: set[int]
) -> list[_Flow]:
    def crosses(eqn: core.JaxprEqn) -> bool:
        rule = rule_of(eqn)
        return isinstance(rule, Collective) and axis in _named(rule.axis_names(eqn))

    def apply(eqn: core.JaxprEqn, operands: list[_Flow]) -> list[_Flow]:
        if control_of(eqn) & (Control.CALL | Control.REMAT):
            return _run(programs.bodies(eqn)[0], operands, axis, products)
        flow = _Flow(*map(any, zip(_Flow(), *operands, strict=True)))
        inner = list(programs.within(eqn))
        exchanges = any(map(crosses, inner))
        if exchanges and isinstance(rule_of(eqn), NamedReduction):
            sizes = {math.prod(programs.shape_of(x)) for x in eqn.invars}
            mixes = flow.is_active and not (flow.varies and sizes <= products)
            varies = eqn.params.get("axis_index_groups") is not None
            flow = _Flow(flow.is_active, varies, flow.is_active, flow.is_mixed or mixes)
        elif exchanges:
            flow = _Flow(flow.is_active, True, flow.is_active, flow.is_active)
        elif any(isinstance(rule_of(each), DeviceIndex) for each in inner):
            flow = flow._replace(varies=True)
        return [flow] * len(eqn.outvars)

    return programs.interpret(program, inputs, apply, lambda _, x: _Flow(varies=is_traced(x)))


def check_whole(
    name: str,
    program: core.ClosedJaxpr,
    space: Space,
    key: object,
    axis_name: AxisName,
    *,
    is_operator: bool = False,
) -> None:
    """Refuses a function that spans devices, unless all hold one vector and draw one probe.

    Shards that drew the same signs, or replicas that drew different ones, would bias the result.
    """
    differing = varying_axes([[space.leaves[i] for i in space.active], key]) | _named(axis_name)
    for aval in program.out_avals:
        differing |= compat.varying_mesh_axes(aval)
    axes = collective_axes(program) & differing
    refuse(name, axes | untracked_exchanges(program, is_operator=is_operator))


def refuse(name: str, axes: set[AxisName]) -> None:
    if axes:
        raise ValueError(
            f"`{name}` exchanges data over the axis {min(map(repr, axes))}, along which its "
            "vector, its output or the probes may differ between devices. Make this call outside "
            f"`shard_map` or `pmap`, on sharded arrays; `{name}` may use `shard_map` itself."
        )


def as_one_operator(
    name: str, product: Traced[Result], space: Space, key: jax.Array, axis_name: AxisName
) -> Traced[Result]:
    """`product`, after `check_whole`. If only the run can show that keys differ, it gives NaN."""
    program = product.program
    check_whole(name, program, space, key, axis_name, is_operator=True)
    axes = tuple(filter(_is_untracked, collective_axes(program)))
    start = [_Flow(is_active=True)] * len(program.in_avals)
    if not any(x.crossed for axis in axes for x in _run(program, start, axis, set())):
        return product
    data = jax.random.key_data(key)
    differ = jnp.any(jax.lax.pmax(data, axes) != jax.lax.pmin(data, axes))

    def explain(differ: jax.Array) -> None:
        if differ:
            warn(f"`{name}` adds up the devices' products, so all need one key. The result is NaN.")

    jax.lax.cond(differ, lambda: jax.debug.callback(explain, differ), lambda: None)

    def voided(vector: Vector) -> Result:
        return jax.tree.map(lambda y: jnp.where(differ, jnp.nan, y), product(vector))

    return programs.traced(voided, list(program.in_avals))
