"""A program without the spellings that change no value, and that the graph cannot follow.

Those are a `Ref` that is never written to, and a sharding that puts off a sum over devices.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxdiag._programs.operations import rule_of
from jaxdiag._programs.operations.effects import Holding, Read
from jaxdiag._programs.tracing import compat, programs
from jaxdiag._programs.tracing.programs import Operands, Traced
from jaxdiag._programs.tracing.rewriting import Rewrite


def plainly_spelled(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """For a program that writes to no `Ref`."""
    makes_refs = any(isinstance(rule_of(eqn), Holding) for eqn in programs.equations(program))

    def is_wanted(eqn: core.JaxprEqn) -> bool:
        of_ref = makes_refs and isinstance(rule_of(eqn), Holding | Read)
        return of_ref or any(defers_a_sum(value) for value in eqn.params.values())

    return Rewrite(is_wanted, _plainly).retraced(Traced(program, None)).program


def defers_a_sum(sharding: object) -> bool:
    """Whether a value, or its cotangent, is left as one term for each device."""
    is_named = isinstance(sharding, jax.NamedSharding)
    return is_named and bool(sharding.spec.reduced or sharding.spec.unreduced)  # type: ignore[attr-defined]


def summed(sharding: Any) -> Any:
    """The same layout, with no sum put off. Anything else than a sharding is left as it is."""
    return compat.with_partitions_alone(sharding) if defers_a_sum(sharding) else sharding


def _plainly(eqn: core.JaxprEqn, operands: Operands) -> Operands:
    rule = rule_of(eqn)
    if isinstance(rule, Holding):
        return operands
    if isinstance(rule, Read) and not isinstance(operands[0], jax.Ref):
        array, *indices = operands
        if not eqn.params["tree"].children():  # It is `ref[...]`.
            return [array]
        numbers = jnp.arange(math.prod(jnp.shape(array))).reshape(jnp.shape(array))
        (wanted,) = compat.bind(eqn, [jax.new_ref(numbers), *indices])
        return [jnp.ravel(array)[wanted]]
    return compat.bind(eqn, operands, **{name: summed(x) for name, x in eqn.params.items()})
