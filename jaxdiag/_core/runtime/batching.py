"""The default batch size, from the memory that one sample needs."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from itertools import accumulate, compress

import jax
from jax.extend import core

from jaxdiag._core.runtime.sharding import on_cpu
from jaxdiag._programs.operations import rule_of
from jaxdiag._programs.tracing import programs
from jaxdiag._programs.tracing.programs import Atom

_CPU_BYTES = 4 * 2**20
_ACCELERATOR_BYTES = 256 * 2**20


def batch_bytes() -> int:
    """The memory that a batch should stay within."""
    return _CPU_BYTES if on_cpu() else _ACCELERATOR_BYTES


def default_batch_size(program: core.ClosedJaxpr, count: int, limit: int) -> int:
    """A size for which a batch of `program`'s intermediates stays in cache."""
    if not all(rule_of(eqn).can_be_mapped for eqn in programs.equations(program)):
        return 1
    # A large constant, such as a dense matrix, is read once a batch: widen to amortize it.
    operands = [atom for eqn in programs.equations(program) for atom in eqn.invars]
    budget = max([batch_bytes(), *(_bytes([atom]) // 2 for atom in operands)])
    fits = budget // max(_peak_bytes(program, [True] * len(program.in_avals)), 1)
    return even_size(count, min(limit, 1 << max(fits.bit_length() - 1, 0)))


def even_size(count: int, limit: int) -> int:
    """A batch size near `limit`. One that divides the count spares compiling a shorter batch."""
    size = max(min(limit, count), 1)
    return next((n for n in range(size, size // 2, -1) if count % n == 0), size)


def _bytes(atoms: Iterable[Atom]) -> int:
    arrays = [atom.aval for atom in atoms if isinstance(atom.aval, jax.core.ShapedArray)]
    return sum(math.prod(aval.shape) * aval.dtype.itemsize for aval in arrays)


@dataclasses.dataclass
class _Buffer:
    """A value that differs between samples, and the steps that make it and last read it."""

    size: int
    first: int
    last: int


def _peak_bytes(program: core.ClosedJaxpr, varying: list[bool]) -> int:
    """The most bytes that values computed from the `varying` inputs hold at one time."""
    buffers: list[_Buffer] = []
    scratch = [0]  # What each step needs beyond its operands and results.

    def allocate(atom: Atom) -> _Buffer:
        buffers.append(_Buffer(_bytes([atom]), len(scratch) - 1, len(scratch) - 1))
        return buffers[-1]

    def apply(eqn: core.JaxprEqn, operands: list[_Buffer | None]) -> Sequence[_Buffer | None]:
        if not any(operands):
            return [None] * len(eqn.outvars)
        inner = [_inner_bytes(body, operands) for body in programs.bodies(eqn)]
        scratch.append(max(max(inner, default=0) - _bytes(eqn.outvars), 0))
        for buffer in filter(None, operands):
            buffer.last = len(scratch) - 1
        return [allocate(var) for var in eqn.outvars]

    flagged = zip(program.jaxpr.invars, varying, strict=True)
    inputs = [allocate(var) if flag else None for var, flag in flagged]
    for buffer in filter(None, programs.interpret(program, inputs, apply, lambda *_: None)):
        buffer.last = len(scratch) - 1
    changes = [0] * (len(scratch) + 1)
    for buffer in buffers:
        changes[buffer.first] += buffer.size
        changes[buffer.last + 1] -= buffer.size
    return max(held + more for held, more in zip(accumulate(changes), scratch, strict=False))


def _inner_bytes(body: core.ClosedJaxpr, operands: list[_Buffer | None]) -> int:
    # Calls, loops and branches all put their extra operands first, so align the ends.
    count = len(body.in_avals)
    varying = ([False] * count + [x is not None for x in operands])[len(operands) :]
    return _peak_bytes(body, varying) - _bytes(compress(body.jaxpr.invars, varying))
