"""The default batch size, from the memory that one sample needs."""

import math
from typing import Any

import jax
from jax.extend import core

_CPU_BYTES = 4 * 2**20
_ACCELERATOR_BYTES = 256 * 2**20


def _bytes(var: Any) -> int:
    aval = var.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def variables(atoms: Any) -> list[core.Var]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _peak_bytes(jaxpr: core.Jaxpr, inputs: list[core.Var]) -> int:
    """The most bytes that values computed from `inputs` hold at one time."""
    last_use = {v: i for i, eqn in enumerate(jaxpr.eqns) for v in variables(eqn.invars)}
    last_use.update(dict.fromkeys(variables(jaxpr.outvars), len(jaxpr.eqns)))
    live = set(inputs)
    peak = held = sum(map(_bytes, live))
    for i, eqn in enumerate(jaxpr.eqns):
        if live.isdisjoint(variables(eqn.invars)):
            continue
        varying = [isinstance(v, core.Var) and v in live for v in eqn.invars]
        inner = [_inner_bytes(sub, varying) for sub in core.jaxprs_in_params(eqn.params)]
        made = sum(map(_bytes, eqn.outvars))
        peak = max(peak, held + max([made, *inner]))
        live.update(eqn.outvars)
        dead = {v for v in variables([*eqn.invars, *eqn.outvars]) if last_use.get(v, i) == i} & live
        held += made - sum(map(_bytes, dead))
        live -= dead
    return peak


def _inner_bytes(jaxpr: core.Jaxpr, varying: list[bool]) -> int:
    # Calls, loops and branches all put their extra operands first, so align the ends.
    inputs = [v for v, flag in zip(jaxpr.invars[::-1], varying[::-1], strict=False) if flag]
    return _peak_bytes(jaxpr, inputs) - sum(map(_bytes, inputs))


def default_batch_size(program: core.ClosedJaxpr, count: int, limit: int) -> int:
    """A size for which a batch of `program`'s intermediates stays in cache."""
    jaxpr = program.jaxpr
    budget = _CPU_BYTES if jax.default_backend() == "cpu" else _ACCELERATOR_BYTES
    # A large constant, such as a dense matrix, is read once a batch: widen to amortize it.
    budget = max(budget, _constant_bytes(program) // 2)
    fits = budget // max(_peak_bytes(jaxpr, list(jaxpr.invars)), 1)
    size = min(limit, count, 1 << max(fits.bit_length() - 1, 0))
    # A size that divides the count spares compiling a second, shorter batch.
    return next((n for n in range(size, size // 2, -1) if count % n == 0), size)


def _constant_bytes(program: core.ClosedJaxpr) -> int:
    """The largest operand that the program reads, which only a constant makes large."""

    def largest(jaxpr: core.Jaxpr) -> int:
        own = (_bytes(v) for eqn in jaxpr.eqns for v in eqn.invars)
        return max([0, *own, *map(largest, core.subjaxprs(jaxpr))])

    return largest(program.jaxpr)
