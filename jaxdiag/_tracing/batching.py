"""The default batch size, from the memory that one sample needs."""

import math
from collections.abc import Iterable

import jax
from jax.extend import core

from jaxdiag._tracing import programs

_CPU_BYTES = 4 * 2**20
_ACCELERATOR_BYTES = 256 * 2**20

Atom = core.Var | core.Literal


def batch_bytes() -> int:
    """The memory that a batch should stay within."""
    return _CPU_BYTES if jax.default_backend() == "cpu" else _ACCELERATOR_BYTES


def default_batch_size(program: core.ClosedJaxpr, count: int, limit: int) -> int:
    """A size for which a batch of `program`'s intermediates stays in cache."""
    # A large constant, such as a dense matrix, is read once a batch: widen to amortize it.
    operands = [atom for eqn in programs.equations(program) for atom in eqn.invars]
    budget = max([batch_bytes(), *(_bytes([atom]) // 2 for atom in operands)])
    fits = budget // max(_peak_bytes(program.jaxpr, list(program.jaxpr.invars)), 1)
    return even_size(count, min(limit, 1 << max(fits.bit_length() - 1, 0)))


def even_size(count: int, limit: int) -> int:
    """A batch size near `limit`. One that divides the count spares compiling a shorter batch."""
    size = max(min(limit, count), 1)
    return next((n for n in range(size, size // 2, -1) if count % n == 0), size)


def size_for_devices(count: int, limit: int) -> int:
    """A divisor of `count` near `limit`, which the devices share as evenly as they do `count`."""
    devices = math.gcd(count, jax.device_count())
    return max(n for n in range(devices, max(limit, devices) + 1, devices) if count % n == 0)


def _bytes(atoms: Iterable[Atom]) -> int:
    arrays = [atom.aval for atom in atoms if isinstance(atom.aval, jax.core.ShapedArray)]
    return sum(math.prod(aval.shape) * aval.dtype.itemsize for aval in arrays)


def _variables(atoms: Iterable[Atom]) -> list[core.Var]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _peak_bytes(jaxpr: core.Jaxpr, inputs: list[core.Var]) -> int:
    """The most bytes that values computed from `inputs` hold at one time."""
    last_use = {v: i for i, eqn in enumerate(jaxpr.eqns) for v in _variables(eqn.invars)}
    last_use.update(dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns)))
    live = set(inputs)
    peak = held = _bytes(live)
    for i, eqn in enumerate(jaxpr.eqns):
        if live.isdisjoint(_variables(eqn.invars)):
            continue
        varying = [isinstance(v, core.Var) and v in live for v in eqn.invars]
        inner = [_inner_bytes(body.jaxpr, varying) for body in programs.bodies(eqn)]
        made = _bytes(eqn.outvars)
        peak = max(peak, held + max([made, *inner]))
        live.update(eqn.outvars)
        touched = _variables([*eqn.invars, *eqn.outvars])
        dead = {v for v in touched if v in live and last_use.get(v, i) == i}
        held += made - _bytes(dead)
        live -= dead
    return peak


def _inner_bytes(jaxpr: core.Jaxpr, varying: list[bool]) -> int:
    # Calls, loops and branches all put their extra operands first, so align the ends.
    inputs = [v for v, flag in zip(jaxpr.invars[::-1], varying[::-1], strict=False) if flag]
    return _peak_bytes(jaxpr, inputs) - _bytes(inputs)
