"""A traced function as lists of operations on numbered values."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxdiag._tracing import primitives, programs
from jaxdiag._tracing.primitives import Trait

Values = dict[int, Any]


class Link(NamedTuple):
    """A value that a loop or a branch hands on under another number.

    A "slice" goes from a scan's operand to one step's part of it, and a "stack" from one step's
    result to all of them. The others keep their shape: a "loop" leads to the next step.
    """

    source: int
    target: int
    kind: Literal["enter", "slice", "loop", "stack", "leave"]
    body: "Graph"


@dataclasses.dataclass(frozen=True, eq=False)
class Op:
    """One operation. If it has `bodies`, its `inputs` are only those that it hands to them."""

    eqn: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Graph", ...] = ()

    @functools.cached_property
    def name(self) -> str:
        return primitives.name(self.eqn)

    def has(self, trait: Trait) -> bool:
        return primitives.has(self.eqn, trait)

    def apply(self, operands: Sequence[Any], **changes: Any) -> list[Any]:
        return programs.bind(self.eqn, operands, **changes)

    @functools.cached_property
    def reads(self) -> frozenset[int]:
        """Its inputs, and the values from outside that its bodies use."""
        return frozenset(self.inputs).union(*(body.free_values() for body in self.bodies))

    @property
    def num_carried(self) -> int:
        return programs.scan_counts(self.eqn)[1] if self.name == "scan" else 0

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
    """

    types: list[jax.core.ShapedArray] = dataclasses.field(default_factory=list)
    constants: Values = dataclasses.field(default_factory=dict)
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
        if programs.writes_to_ref(program):
            # What passes through a `Ref` is no edge of the graph, so all stays in one operation.
            program = jax.make_jaxpr(jax.jit(core.jaxpr_as_fun(program)))(*program.in_avals)
            graph.outputs = graph._read(program, graph.inputs, opens=lambda eqn: False)
        else:
            graph.outputs = graph._read(program, graph.inputs, _has_bodies if nested else _is_call)
        graph.ops = graph.needed(graph.outputs)
        return graph

    @classmethod
    def trace(cls, function: Callable[..., Any], *examples: Any) -> "Graph":
        return cls.of(programs.traced(function, *examples).program)

    def _number(self, aval: Any) -> int:
        self.types.append(aval)
        self.homes[len(self.types) - 1] = self
        return len(self.types) - 1

    def _constant(self, aval: Any, value: Any) -> int:
        number = self.enclosing()[-1]._number(aval)
        # A custom rule may index its operands with a tracer, which NumPy arrays refuse.
        is_table = isinstance(value, np.ndarray) and value.ndim and value.dtype != jax.dtypes.float0
        self.constants[number] = jnp.asarray(value) if is_table else value
        return number

    def _read(
        self,
        program: core.ClosedJaxpr,
        inputs: Sequence[int],
        opens: Callable[[core.JaxprEqn], bool],
    ) -> list[int]:
        jaxpr = program.jaxpr
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, program.consts, strict=True):
            numbers[var] = self._constant(var.aval, value)

        def number(atom: core.Var | core.Literal) -> int:
            if isinstance(atom, core.Literal):
                return self._constant(atom.aval, atom.val)
            return numbers[atom]

        for eqn in jaxpr.eqns:
            operands = [number(atom) for atom in eqn.invars]
            if not opens(eqn):
                results = self._best_home(eqn, operands)._add(eqn, operands)
            elif _is_call(eqn):
                results = self._read(programs.bodies(eqn)[0], operands, opens)
            else:
                results = self._read_nested(eqn, operands, opens)
            numbers.update(zip(eqn.outvars, results, strict=True))
        return [number(atom) for atom in jaxpr.outvars]

    def _add(
        self, eqn: core.JaxprEqn, inputs: Sequence[int], bodies: Sequence["Graph"] = ()
    ) -> list[int]:
        outputs = [self._number(var.aval) for var in eqn.outvars]
        self.ops.append(Op(eqn, tuple(inputs), tuple(outputs), tuple(bodies)))
        return outputs

    def _read_nested(
        self, eqn: core.JaxprEqn, operands: list[int], opens: Callable[[core.JaxprEqn], bool]
    ) -> list[int]:
        kind = primitives.name(eqn)
        if kind == "scan":
            num_constants, _ = programs.scan_counts(eqn)
            shared, own = operands[:num_constants], operands[num_constants:]
        elif kind == "cond":
            shared, own = operands[1:], operands[:1]
        else:
            shared, own = operands, []
        bodies = []
        for program in programs.bodies(eqn):
            body = Graph(self.types, self.constants, self.homes, self, eqn.params.get("length"))
            body.inputs = [body._number(aval) for aval in program.in_avals[len(shared) :]]
            body.outputs = body._read(program, shared + body.inputs, opens)
            body.ops = body.needed(body.outputs)
            bodies.append(body)
        return self._add(eqn, own, bodies)

    def _best_home(self, eqn: core.JaxprEqn, operands: list[int]) -> "Graph":
        """A mere rearrangement of outer values is made where they are, and not at every step."""
        if self.parent is None:
            return self
        by_number = any(isinstance(atom, core.Literal) for atom in eqn.invars)
        shifts = by_number and primitives.name(eqn) in ("add", "sub", "mul")
        if not (shifts or primitives.has(eqn, Trait.MOVES)):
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
            if not wanted.isdisjoint(op.outputs) or (op.eqn.effects and not op.has(Trait.PRINTS)):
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
        given: Values,
        apply: Callable[[Op, list[Any]], list[Any]] = Op.apply,
    ) -> Values:
        """`given`, and the results of `ops`, which have no bodies."""
        values = self.constants | given
        for op in ops:
            values.update(zip(op.outputs, apply(op, [values[v] for v in op.inputs]), strict=True))
        return values


def _size(aval: Any) -> int:
    return math.prod(getattr(aval, "shape", ()))


def _is_call(eqn: core.JaxprEqn) -> bool:
    return primitives.has(eqn, Trait.CALL)


def _has_bodies(eqn: core.JaxprEqn) -> bool:
    if primitives.name(eqn) == "scan":
        return eqn.params["length"] > 0
    return _is_call(eqn) or primitives.name(eqn) in ("cond", "remat2")
