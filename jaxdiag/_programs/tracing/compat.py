"""All that jaxdiag reads of JAX beyond its documented API.

It imports only public modules, but the attributes and parameters that are read here may change in
any release. `tests/programs/tracing/test_compat.py` has a test for each function, which then fails.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

# JAX's upgrade flags replace these primitives by one, whose parameter says which it stands for.
_UPGRADED = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "remat2",
}


def is_upgraded(eqn: core.JaxprEqn) -> bool:
    """Whether a flag such as `jax_remat3` put this equation in the place of the classic one."""
    return "_prim" in eqn.params


def name(eqn: core.JaxprEqn) -> str:
    """The primitive's name, the same with and without JAX's upgrade flags."""
    if eqn.primitive.name != "call_hi_primitive":
        return eqn.primitive.name
    kind = type(eqn.params["_prim"]).__name__
    return _UPGRADED.get(kind, kind)


def definition(eqn: core.JaxprEqn) -> object:
    """What says how the equation computes: its primitive, or a hijax primitive's class."""
    return type(eqn.params["_prim"]) if is_upgraded(eqn) else eqn.primitive


def parameters(eqn: core.JaxprEqn) -> Mapping[str, Any]:
    """The equation's parameters, which JAX's upgrade flags put one level further down."""
    return eqn.params["_prim"].params if is_upgraded(eqn) else eqn.params


def programs_in(value: object) -> Iterator[core.ClosedJaxpr]:
    """The programs that a parameter holds."""
    if isinstance(value, core.ClosedJaxpr):
        yield value
    elif isinstance(value, core.Jaxpr):
        yield core.ClosedJaxpr(value, [])
    elif isinstance(value, jax.stages.Traced):
        yield value.jaxpr
    elif isinstance(value, tuple | list):
        for item in value:
            yield from programs_in(item)
    elif hasattr(value, "in_avals_flat"):  # One upgraded primitive, wrapped in another.
        yield from programs_in(list(value.params.values()))  # type: ignore[attr-defined]


def bind(eqn: core.JaxprEqn, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """Applies an equation's primitive to new operands, with `changes` to its parameters."""
    with eqn.ctx.manager:
        return bind_here(eqn, operands, **changes)


def bind_here(eqn: core.JaxprEqn, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """`bind`, under the current mesh and settings in place of the equation's own."""
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params | changes))
    return list(result) if eqn.primitive.multiple_results else [result]


def settings(eqn: core.JaxprEqn) -> Hashable:
    """Those under which the equation was traced, such as the kind of random stream."""
    return eqn.ctx


def scopes(eqn: core.JaxprEqn) -> str:
    """The names of the `jax.named_scope`s around an equation."""
    return str(eqn.source_info.name_stack)


def scan_counts(eqn: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carried)


def branch_platforms(eqn: core.JaxprEqn) -> Sequence[Sequence[str] | None] | None:
    """For a `cond` from `platform_dependent`, each branch's platforms; the default has None."""
    return eqn.params.get("branches_platforms")


def remat_like(
    eqn: core.JaxprEqn, body: Callable[[list[Any]], list[Any]], operands: list[Any]
) -> list[Any]:
    """A classic `remat` with a new body. `jax.checkpoint` would forget that this one recomputes."""
    params = parameters(eqn)
    closed = jax.make_jaxpr(body)(operands)
    # The primitive takes a body whose constants are arguments.
    opened = jax.make_jaxpr(
        lambda constants, args: jax.core.eval_jaxpr(closed.jaxpr, constants, *args)
    )(list(closed.consts), operands)
    return core.primitives.remat_p.bind(
        *closed.consts,
        *operands,
        jaxpr=opened.jaxpr,
        prevent_cse=bool(np.any(params.get("prevent_cse", True))),
        differentiated=params.get("differentiated", False),
        policy=params["policy"],
    )


def beneath_vmaps(x: Any) -> Any:
    """The array, or other tracer, that lies beneath any `vmap`s."""
    while isinstance(x, jax.core.Tracer) and hasattr(x, "batch_dim"):
        x = x.val  # type: ignore[attr-defined]
    return x


def varying_mesh_axes(aval: Any) -> frozenset[Hashable]:
    """The axes of a `shard_map` along which a value of this type differs between devices."""
    return aval.manual_axis_type.varying


def has_symbolic_zeros(eqn: core.JaxprEqn) -> bool:
    """Whether a custom rule is told which of its operands vary."""
    return bool(parameters(eqn).get("symbolic_zeros"))


def with_partitions_alone(sharding: jax.NamedSharding) -> jax.NamedSharding:
    """The sharding without its `reduced` and `unreduced` axes."""
    return sharding.update(spec=jax.P(*getattr(sharding.spec, "partitions", sharding.spec)))


def is_for_export(lowering_context: Any) -> bool:
    """Whether `jax.export` is lowering the program, which then cannot hold a callback."""
    return bool(lowering_context.module_context.lowering_parameters.for_export)
