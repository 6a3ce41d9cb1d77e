"""Functions that exchange data between the devices of a `shard_map`."""

import jax
from jax.extend import core

from jaxdiag._operations import rule_of
from jaxdiag._operations.effects import Collective
from jaxdiag._runtime.sharding import AxisName, varying_axes
from jaxdiag._tracing import compat, programs
from jaxdiag._vectors.space import Space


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


def check_whole(
    name: str, program: core.ClosedJaxpr, space: Space, key: object, axis_name: AxisName
) -> None:
    """Refuses an operator that spans devices, unless all hold one vector and draw one probe.

    Shards that drew the same signs, or replicas that drew different ones, would bias the result.
    """
    manual = set(jax.sharding.get_abstract_mesh().manual_axes)
    if not manual:
        return
    differing = varying_axes([[space.leaves[i] for i in space.active], key]) | _named(axis_name)
    for aval in program.out_avals:
        differing |= compat.varying_mesh_axes(aval)
    if axes := collective_axes(program) & differing & manual:
        axis = min(repr(axis) for axis in axes)
        raise ValueError(
            f"`{name}` exchanges data over the mesh axis {axis}, along which its vector, its "
            "output or the probes differ between devices. Make this call outside "
            f"`jax.shard_map`, on sharded arrays; `{name}` may use `shard_map` itself."
        )
