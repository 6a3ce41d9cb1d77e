"""Functions that exchange data between the devices of a `shard_map`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxdiag._core.layout import varying_axes, varying_like
from jaxdiag._core.trees import Space, Vector

_COLLECTIVES = ("all_", "pmax", "pmin", "ppermute", "psum", "ragged_all", "reduce_scatter")


def _as_set(axes: Any) -> set[Any]:
    return set(axes) if isinstance(axes, tuple | list) else {axes} - {None}


def collective_axes(jaxpr: core.Jaxpr) -> set[Any]:
    """The mesh axes over which the program exchanges data."""
    axes = set().union(*map(collective_axes, core.subjaxprs(jaxpr)))
    for eqn in jaxpr.eqns:
        if eqn.primitive.name.startswith(_COLLECTIVES):
            axes |= _as_set(eqn.params.get("axes", eqn.params.get("axis_name")))
    return axes


def check_whole(
    name: str, function: Callable[[Vector], Any], space: Space, key: jax.Array, axis_name: Any
) -> None:
    """Refuses an operator that spans devices, unless all hold one vector and draw one probe.

    Shards that drew the same signs, or replicas that drew different ones, would bias the result.
    """
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual:
        return
    leaves = [space.leaves[i] for i in space.active]
    vector = map(varying_like, space.cast(list(map(jnp.zeros, space.shapes))), leaves)
    program = jax.make_jaxpr(function)(list(vector))
    differing = varying_axes([leaves, key]) | _as_set(axis_name)
    for aval in program.out_avals:
        differing |= aval.manual_axis_type.varying  # type: ignore[attr-defined]
    if axes := collective_axes(program.jaxpr) & differing & set(manual):
        raise ValueError(
            f"`{name}` exchanges data over the mesh axis {min(map(repr, axes))}, along which its "
            "vector, its output or the probes differ between devices. Make this call outside "
            f"`jax.shard_map`, on sharded arrays; `{name}` may use `shard_map` itself."
        )
