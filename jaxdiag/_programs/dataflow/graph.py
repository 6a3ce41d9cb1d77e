"""A traced function as lists of operations on numbered values.

Unlike a jaxpr, it has no calls left, and a value keeps one number in every body that reads it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxdiag._programs.dataflow.plain import plainly_spelled
from jaxdiag._programs.operations import Linearity, Rule, rule_of
from jaxdiag._programs.operations.effects import Print, writes_to_ref
from jaxdiag._programs.operations.entrywise import Entrywise, Sum
from jaxdiag._programs.operations.shape import Move
from jaxdiag._programs.tracing import compat, programs
from jaxdiag._programs.tracing.control_flow import Control, control_of
from jaxdiag._programs.tracing.programs import Atom, Operands, shape_of

Environment: TypeAlias = dict[int, Any]
"""Arrays, by the numbers of their values."""


class Link(NamedTuple):
    """A value that a loop or a branch hands on under another number.

    A "slice" goes from a scan's operand to one step's part of it, and a "stack" from one step's
    result to all of them. The others keep their shape: a "loop" leads to the next step.
    """

    source: int
    target: int
    kind: Literal["enter", "slice", "loop", "stack", "leave"]
    body: "Graph"

    @property
    def inputs(self) -> tuple[int]:
        return (self.source,)

    @property
    def outputs(self) -> tuple[int]:
        return (self.target,)


@dataclasses.dataclass(frozen=True, eq=False)
class Op:
    """One operation. If it has `bodies`, its `inputs` are only those that it hands to them."""

    eqn: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Graph", ...] = ()

    @functools.cached_property
    def rule(self) -> Rule:
        return rule_of(self.eqn)

    @functools.cached_property
    def control(self) -> Control:
        return control_of(self.eqn)

    @property
    def name(self) -> str:
        """For messages."""
        return compat.name(self.eqn)

    def is_a(self, *kinds: type[Rule]) -> bool:
        return isinstance(self.rule, kinds)

    def operand_shape(self, position: int) -> tuple[int, ...]:
        return shape_of(self.eqn.invars[position])

    def result_shape(self, result: int = 0) -> tuple[int, ...]:
        return shape_of(self.eqn.outvars[result])

    def aligned_axes(self, position: int) -> dict[int, int] | None:
        return self.rule.aligned_axes(self.eqn, position)

    def summed_axes(self, position: int) -> tuple[int, ...] | None:
        return self.rule.summed_axes(self.eqn, position)

    @property
    def is_matrix_product(self) -> bool:
        return self.summed_axes(0) is not None

    def apply(self, operands: Sequence[Any]) -> Operands:
        return compat.bind(self.eqn, operands)

    @functools.cached_property
    def reads(self) -> frozenset[int]:
        """Its inputs, and the values from outside that its bodies use."""
        return frozenset(self.inputs).union(*(body.free_values() for body in self.bodies))

    @property
    def num_carried(self) -> int:
        return compat.scan_counts(self.eqn)[1] if self.control is Control.SCAN else 0

    def links(self) -> Iterator[Link]:
        carried = self.num_carried
        for body in self.bodies:
            for i, inner in enumerate(body.inputs):
                yield Link(self.inputs[i], inner, "enter" if i < carried else "slice", body)
            for i, (inner, outer) in enumerate(zip(body.outputs, self.outputs, strict=True)):
                if i < carried:
                    yield Link(inner, body.inputs[i], "loop", body)
                yield Link(
                    inner, outer, "stack" if body.is_loop and i >= carried else "leave", body
                )


@dataclasses.dataclass(eq=False)
class Graph:
    """A program, or one body in it. All bodies share one numbering, and can read outer values.

    Calls are always opened. With `nested`, so are `scan`, `cond` and `remat`, as operations with
    bodies. Anything else, such as a `while_loop` or a custom rule, stays a single operation.
    A nested graph is for the backward pass, so what `vmap` cannot map is spelled out in it.
    """

    types: list[jax.core.ShapedArray] = dataclasses.field(default_factory=list)
    constants: Environment = dataclasses.field(default_factory=dict)
    homes: dict[int, "Graph"] = dataclasses.field(default_factory=dict)  # Where each is made.
    parent: "Graph | None" = None
    length: int | None = None  # For a scan's body, its number of steps.
    inputs: list[int] = dataclasses.field(default_factory=list)
    outputs: list[int] = dataclasses.field(default_factory=list)
    ops: list[Op] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, program: core.ClosedJaxpr, *, nested: bool = False) -> "Graph":
        graph = cls()
        graph.inputs = [graph._number(aval) for aval in program.in_avals]
        opened = (
            Control.CALL | Control.REMAT | Control.COND | Control.SCAN if nested else Control.CALL
        )
        if writes_to_ref(program):
            # What passes through a `Ref` is no edge of the graph, so all stays in one operation.
            program = jax.make_jaxpr(jax.jit(core.jaxpr_as_fun(program)))(*program.in_avals)
            opened = Control.NONE
        elif nested:
            program = plainly_spelled(program)
        graph.outputs = graph._read(program, graph.inputs, opened)
        graph.ops = graph.needed(graph.outputs)
        return graph

    @classmethod
    def trace(cls, function: Callable[..., Any], *examples: Any) -> "Graph":
        return cls.of(programs.traced(function, *examples).program)

    def _number(self, aval: Any) -> int:
        self.types.append(aval)
        self.homes[len(self.types) - 1] = self
        return len(self.types) - 1

    def _constant(self, atom: Atom, value: Any) -> int:
        number = self.enclosing()[-1]._number(atom.aval)
        # A custom rule may index its operands with a tracer, which NumPy arrays refuse.
        is_table = isinstance(value, np.ndarray) and value.ndim and value.dtype != jax.dtypes.float0
        self.constants[number] = jnp.asarray(value) if is_table else value
        return number

    def _read(self, program: core.ClosedJaxpr, inputs: Sequence[int], opened: Control) -> list[int]:
        def read(eqn: core.JaxprEqn, operands: list[int]) -> list[int]:
            rule, control = rule_of(eqn), control_of(eqn)
            spelled_out = Control.SCAN in opened and not rule.can_be_mapped
            if spelled_out and (spelling := rule.before_vmap(eqn)):
                body = programs.traced(spelling, [atom.aval for atom in eqn.invars]).program
                return self._read(body, operands, opened)
            if not control & opened or eqn.params.get("length") == 0:
                return self._best_home(eqn, operands)._add(eqn, operands)
            if control is Control.CALL:
                return self._read(programs.bodies(eqn)[0], operands, opened)
            return self._read_nested(eqn, operands, opened)

        return programs.interpret(program, inputs, read, self._constant)

    def _add(
        self, eqn: core.JaxprEqn, inputs: Sequence[int], bodies: Sequence["Graph"] = ()
    ) -> list[int]:
        outputs = [self._number(var.aval) for var in eqn.outvars]
        self.ops.append(Op(eqn, tuple(inputs), tuple(outputs), tuple(bodies)))
        return outputs

    def _read_nested(self, eqn: core.JaxprEqn, operands: list[int], opened: Control) -> list[int]:
        if control_of(eqn) is Control.SCAN:
            num_constants, _ = compat.scan_counts(eqn)
            shared, own = operands[:num_constants], operands[num_constants:]
        elif control_of(eqn) is Control.COND:
            shared, own = operands[1:], operands[:1]
        else:
            shared, own = operands, []
        bodies = []
        for program in programs.bodies(eqn):
            body = Graph(self.types, self.constants, self.homes, self, eqn.params.get("length"))
            body.inputs = [body._number(aval) for aval in program.in_avals[len(shared) :]]
            body.outputs = body._read(program, shared + body.inputs, opened)
            body.ops = body.needed(body.outputs)
            bodies.append(body)
        return self._add(eqn, own, bodies)

    def _best_home(self, eqn: core.JaxprEqn, operands: list[int]) -> "Graph":
        """A mere rearrangement of outer values is made where they are, and not at every step."""
        if self.parent is None:
            return self
        rule = rule_of(eqn)
        by_number = any(isinstance(atom, core.Literal) for atom in eqn.invars)
        affine = isinstance(rule, Sum) or (
            isinstance(rule, Entrywise) and rule.linearity is Linearity.BILINEAR
        )
        if not (isinstance(rule, Move) or (by_number and affine)):
            return self
        if _size(eqn.outvars[0].aval) > sum(self.size(v) for v in operands):
            return self
        homes = {self.homes[v] for v in operands}
        return next(graph for graph in self.enclosing() if graph in homes)

    def enclosing(self) -> list["Graph"]:
        """This graph and those around it, from the inside out."""
        return [self] if self.parent is None else [self, *self.parent.enclosing()]

    @property
    def is_loop(self) -> bool:
        return self.length is not None

    def loops_around(self, value: int) -> list[int]:
        """The lengths of the scans that run this graph while an outer value stays the same."""
        graphs = self.enclosing()
        between = graphs[: graphs.index(self.homes[value])]
        return [graph.length for graph in between if graph.length is not None]

    def free_values(self) -> set[int]:
        used = set(self.outputs).union(*(op.reads for op in self.ops))
        return {v for v in used if self.homes[v] is not self}

    def graphs(self) -> Iterator["Graph"]:
        """This graph, and the bodies in it at any depth."""
        yield self
        for op in self.ops:
            for body in op.bodies:
                yield from body.graphs()

    def steps(self) -> Iterator[Op | Link]:
        """The operations without bodies at any depth, and the links between bodies, in order."""
        for op in self.ops:
            if not op.bodies:
                yield op
                continue
            links = list(op.links())
            yield from (link for link in links if link.kind in ("enter", "slice"))
            for body in op.bodies:
                yield from body.steps()
            yield from (link for link in links if link.kind not in ("enter", "slice"))

    def shape(self, value: int) -> tuple[int, ...]:
        return getattr(self.types[value], "shape", ())

    def size(self, value: int) -> int:
        return _size(self.types[value])

    def needed(self, values: Iterable[int]) -> list[Op]:
        """The operations that `values` depend on, in order. Effects count, except printing."""
        wanted = set(values)
        ops = []
        for op in reversed(self.ops):
            if not wanted.isdisjoint(op.outputs) or (op.eqn.effects and not op.is_a(Print)):
                wanted.update(op.reads)
                ops.append(op)
        return ops[::-1]

    def downstream(self, values: Iterable[int]) -> set[int]:
        """`values`, and every value of this graph that depends on one of them."""
        reached = set(values)
        for op in self.ops:
            if not reached.isdisjoint(op.reads):
                reached.update(op.outputs)
        return reached

    def run(
        self,
        ops: Iterable[Op],
        given: Environment,
        apply: Callable[[Op, Operands], Operands] = Op.apply,
    ) -> Environment:
        """`given`, and the results of `ops`, which have no bodies."""
        values = self.constants | given
        for op in ops:
            values.update(zip(op.outputs, apply(op, [values[v] for v in op.inputs]), strict=True))
        return values


def _size(aval: Any) -> int:
    return math.prod(getattr(aval, "shape", ()))
