"""Running a program with some of its equations replaced, inside loops and branches too."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxdiag._tracing import primitives, programs
from jaxdiag._tracing.primitives import Trait
from jaxdiag._tracing.programs import Traced

Result = TypeVar("Result")
Values = list[Any]


@dataclasses.dataclass(frozen=True)
class Rewrite:
    """Replaces each equation that is `wanted` by `replace(equation, operands)`.

    A wanted equation that has a body is opened, and its body is rewritten in turn. One that cannot
    be opened, such as a `shard_map`, stays as it is. So does a custom rule, unless it is wanted.
    """

    wanted: Callable[[core.JaxprEqn], bool]
    replace: Callable[[core.JaxprEqn, Values], Values] = programs.bind

    def applies_to(self, program: core.ClosedJaxpr) -> bool:
        return any(self.wanted(eqn) for eqn in programs.equations(program))

    def applied(self, function: Traced[Result]) -> Callable[..., Result]:
        """`function`, rewritten at each call if there is anything to rewrite."""
        if not self.applies_to(function.program):
            return function
        return lambda *args: function.result(self.run(function.program, jax.tree.leaves(args)))

    def retraced(self, function: Traced[Result]) -> Traced[Result]:
        """`function`, rewritten now."""
        if not self.applies_to(function.program):
            return function
        return programs.traced(self.applied(function), *function.program.in_avals)

    def run(self, program: core.ClosedJaxpr, args: Sequence[Any]) -> Values:
        jaxpr = program.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *args], strict=True))

        def read(atom: core.Var | core.Literal) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for eqn in jaxpr.eqns:
            results = self._apply(eqn, [read(atom) for atom in eqn.invars])
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, eqn: core.JaxprEqn, operands: Values) -> Values:
        bodies = programs.bodies(eqn)
        if not any(self.wanted(inner) for inner in programs.within(eqn)):
            return programs.bind(eqn, operands)
        if not bodies:
            return self.replace(eqn, operands)
        drops_rule = primitives.has(eqn, Trait.CUSTOM_RULE) and self.wanted(eqn)
        if drops_rule or _is_plain_call(eqn):
            return self.run(bodies[0], operands)
        match primitives.name(eqn):
            case "scan":
                return self._scan(eqn, operands)
            case "while":
                return self._while(eqn, operands)
            case "cond":
                branches = [functools.partial(self.run, body, operands[1:]) for body in bodies]
                return programs.switch(eqn, operands[0], branches)
            case "remat2":
                return self._remat(eqn, operands)
        return programs.bind(eqn, operands)

    def _scan(self, eqn: core.JaxprEqn, operands: Values) -> Values:
        num_constants, num_carried = programs.scan_counts(eqn)
        constants, rest = operands[:num_constants], operands[num_constants:]
        (body,) = programs.bodies(eqn)

        def step(carry: Values, slices: Values) -> tuple[Values, Values]:
            results = self.run(body, constants + carry + slices)
            return results[:num_carried], results[num_carried:]

        options = programs.scan_options(eqn)
        carry, stacked = jax.lax.scan(step, rest[:num_carried], rest[num_carried:], **options)
        return carry + stacked

    def _while(self, eqn: core.JaxprEqn, operands: Values) -> Values:
        first = eqn.params["cond_nconsts"]
        second = first + eqn.params["body_nconsts"]
        if eqn.params["cond_jaxpr"].out_avals[0].shape:  # `vmap` gave each lane its own test.
            return programs.bind(eqn, operands)
        return jax.lax.while_loop(
            lambda carry: self.run(eqn.params["cond_jaxpr"], operands[:first] + carry)[0],
            lambda carry: self.run(eqn.params["body_jaxpr"], operands[first:second] + carry),
            operands[second:],
        )

    def _remat(self, eqn: core.JaxprEqn, operands: Values) -> Values:
        """Binds the primitive itself: `jax.checkpoint` would forget that this recomputes."""
        params = programs.parameters(eqn)
        body = programs.traced(functools.partial(self.run, programs.bodies(eqn)[0]), operands)
        constants = list(body.program.consts)
        # The primitive takes a body whose constants are arguments.
        opened = programs.traced(
            lambda constants, args: jax.core.eval_jaxpr(body.program.jaxpr, constants, *args),
            constants,
            operands,
        )
        return core.primitives.remat_p.bind(
            *constants,
            *operands,
            jaxpr=opened.program.jaxpr,
            prevent_cse=bool(np.any(params.get("prevent_cse", True))),
            differentiated=params.get("differentiated", False),
            policy=params["policy"],
        )


def _is_plain_call(eqn: core.JaxprEqn) -> bool:
    """Whether opening a call loses nothing, as it would the shardings given to `jit`."""
    shardings = [*eqn.params.get("in_shardings", ()), *eqn.params.get("out_shardings", ())]
    placed = any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
    return primitives.has(eqn, Trait.CALL) and not placed
