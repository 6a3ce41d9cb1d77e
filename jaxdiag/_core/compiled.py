"""Runs a call as one compiled program, and reuses the program when the call recurs.

`jax.jit` recognises a function by identity. That recompiles for each new closure, and misses
changes to what an old one reads. Here every call is traced, and programs are recognised by
their equations, so a bare call in a Python loop compiles once and is never stale.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxdiag._core.checks import is_traced

Result = TypeVar("Result")

# Fresh objects at each trace, which matter only if the program is transformed later.
_TRANSFORM_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "custom_vmap_call": {"rule"},
}


@dataclasses.dataclass(frozen=True)
class _Program:
    fingerprint: Hashable
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)


def _fingerprint(value: Any) -> Any:
    """Equal only for values that compute the same. What it cannot compare is never equal."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        constants = tuple(map(_fingerprint, getattr(value, "consts", ())))
        return _equations(getattr(value, "jaxpr", value)), constants
    if isinstance(value, tuple | list):
        return type(value), tuple(map(_fingerprint, value))
    if isinstance(value, float | complex | np.generic | np.ndarray):
        array = np.asarray(value)
        return (array.dtype, array.shape, array.tobytes()) if array.size <= 4096 else object()
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _equations(jaxpr: Any) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def atom(v: Any) -> Hashable:
        if isinstance(v, core.Literal):
            return v.aval, _fingerprint(np.asarray(v.val)) if not np.shape(v.val) else object()
        return v.aval, numbers.setdefault(v, len(numbers))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        skipped = _TRANSFORM_RULES.get(eqn.primitive.name, set())
        params = tuple((k, _fingerprint(v)) for k, v in eqn.params.items() if k not in skipped)
        return eqn.primitive, params, tuple(map(atom, [*eqn.invars, *eqn.outvars]))

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _jit(jaxpr: core.Jaxpr) -> Callable[..., Any]:
    def jaxdiag(constants: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, constants)

    return jax.jit(jaxdiag)


@functools.lru_cache(maxsize=32)
def _cached_jit(program: _Program) -> Callable[..., Any]:
    return _jit(program.jaxpr)


def compiled(compute: Callable[[], Result]) -> Result:
    """`compute()`, with the arrays it closes over passed as arguments, not baked in."""
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr, constants = closed.jaxpr, list(closed.consts)
    if any(map(is_traced, constants)):
        run = _jit(jaxpr)
    else:
        run = _cached_jit(_Program(_equations(jaxpr), jaxpr))
    return jax.tree.unflatten(jax.tree.structure(shapes), run(constants))


def traced(
    function: Callable[..., Result], *examples: Any
) -> tuple[Callable[..., Result], core.ClosedJaxpr]:
    """`function` and its program. Its Python, side effects and all, runs here and never again."""
    # The lambda defeats JAX's cache of traces, which would miss changes to what `function` reads.
    program, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)

    def call(*args: Any) -> Result:
        outputs = core.jaxpr_as_fun(program)(*jax.tree.leaves(args))
        # A constant output comes back as a Python number.
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, outputs))

    return call, program
