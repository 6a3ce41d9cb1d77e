"""A traced function as a flat list of operations on numbered values."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxdiag._tracing import primitives, programs
from jaxdiag._tracing.primitives import Trait


@dataclasses.dataclass(frozen=True, eq=False)
class Op:
    eqn: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return primitives.name(self.eqn)

    def has(self, trait: Trait) -> bool:
        return primitives.has(self.eqn, trait)

    def apply(self, operands: Sequence[Any], **changes: Any) -> list[Any]:
        return programs.bind(self.eqn, operands, **changes)


class Graph:
    """`function` on arguments like `examples`, with nested `jit` calls opened.

    Loops, branches, `remat` and custom derivative rules stay single operations.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        program = self.program = programs.traced(function, *examples).program
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.ops: list[Op] = []
        self.inputs = [self._number(v.aval) for v in program.jaxpr.invars]
        self.outputs = self._open(program, self.inputs)
        self.maker = {v: op for op in self.ops for v in op.outputs}
        self.ops = self.needed(self.outputs)

    def _number(self, aval: Any) -> int:
        self.types.append(aval)
        return len(self.types) - 1

    def _constant(self, aval: Any, value: Any) -> int:
        number = self._number(aval)
        # A custom rule may index its operands with a tracer, which NumPy arrays refuse.
        is_table = isinstance(value, np.ndarray) and value.ndim and value.dtype != jax.dtypes.float0
        self.constants[number] = jnp.asarray(value) if is_table else value
        return number

    def _open(self, program: core.ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        jaxpr = program.jaxpr
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, program.consts, strict=True):
            numbers[var] = self._constant(var.aval, value)

        def read(v: Any) -> int:
            return self._constant(v.aval, v.val) if isinstance(v, core.Literal) else numbers[v]

        for eqn in jaxpr.eqns:
            operands = tuple(read(atom) for atom in eqn.invars)
            if primitives.has(eqn, Trait.CALL):
                results = self._open(programs.bodies(eqn)[0], operands)
            else:
                results = [self._number(v.aval) for v in eqn.outvars]
                self.ops.append(Op(eqn, operands, tuple(results)))
            numbers.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def size(self, value: int) -> int:
        return math.prod(getattr(self.types[value], "shape", ()))

    def needed(self, values: Iterable[int]) -> list[Op]:
        """The operations that `values` depend on, in order. Writes to a `Ref` always count."""
        wanted, ops = set(values), []
        for op in reversed(self.ops):
            if not wanted.isdisjoint(op.outputs) or (op.eqn.effects and not op.has(Trait.PRINTS)):
                wanted.update(op.inputs)
                ops.append(op)
        return ops[::-1]

    def downstream(self, values: Iterable[int]) -> set[int]:
        """`values`, and every value that depends on one of them."""
        reached = set(values)
        for op in self.ops:
            if not reached.isdisjoint(op.inputs):
                reached.update(op.outputs)
        return reached

    def run(
        self, ops: Iterable[Op], given: dict[int, Any], apply: Callable[..., list[Any]] = Op.apply
    ) -> dict[int, Any]:
        values = self.constants | given
        for op in ops:
            values.update(zip(op.outputs, apply(op, [values[v] for v in op.inputs]), strict=True))
        return values

    def evaluate(self, wanted: Sequence[int], *args: Any) -> list[Any]:
        given = dict(zip(self.inputs, jax.tree.leaves(args), strict=True))
        values = self.run(self.needed(wanted), given)
        return [values[v] for v in wanted]

    def is_diagonal(self) -> bool:
        """Whether this linear map visibly scales each entry of each input by itself."""
        for source, own in zip(self.inputs, self.outputs, strict=True):
            reached = self.downstream([source])
            if any(other in reached for other in self.outputs if other != own):
                return False
            for op in self.ops:
                if not reached.isdisjoint(op.inputs) and not self._keeps_order(op, source):
                    return False
        return len(set(self.outputs)) == len(self.outputs)

    def _keeps_order(self, op: Op, source: int) -> bool:
        axes = list(op.eqn.params.get("broadcast_dimensions", ()))
        permutes = axes != sorted(axes) or (op.name == "reshape" and op.eqn.params["dimensions"])
        same_size = self.size(op.outputs[0]) == self.size(source)
        return op.has(Trait.KEEPS_ORDER) and same_size and not permutes
