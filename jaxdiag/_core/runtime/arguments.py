"""Taking a call's arguments apart into arrays, and a key that says what all the rest is.

Two calls of one of our functions that have the same key trace to the same program. So the key may
hold only what cannot change unseen: numbers, strings, structures, our own dataclasses and
module-level functions, and programs that were traced just now.
"""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._core.runtime import fingerprint
from jaxdiag._core.runtime.fingerprint import Unrecognisable
from jaxdiag._programs.tracing import programs
from jaxdiag._programs.tracing.programs import Operands, Traced

_PLAIN = (type(None), str, bytes, int, float, complex, np.generic, np.dtype, enum.Enum)


class Parts(NamedTuple):
    key: Hashable
    rebuild: Callable[[Iterator[Any]], Any]  # The value, with other arrays in the place of its own.


def taken_apart(value: Any, arrays: Operands) -> Parts:
    """Appends the value's arrays to `arrays`. It raises `Unrecognisable` if no key will do."""
    if isinstance(value, jax.Array | np.ndarray | jax.Ref):
        arrays.append(value)
        return Parts("array", next)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return Parts(_Structure(value), lambda _: value)
    if isinstance(value, (*_PLAIN, jax.ShapeDtypeStruct)) or _is_own_function(value):
        return Parts(fingerprint.of_value(value), lambda _: value)
    kind, children, join = _opened(value)
    parts = [taken_apart(child, arrays) for child in children]
    key = kind, *(part.key for part in parts)
    return Parts(key, lambda given: join([part.rebuild(given) for part in parts]))


def _opened(value: Any) -> tuple[Any, list[Any], Callable[[list[Any]], Any]]:
    """A container's kind, its children, and how to make another like it."""
    if isinstance(value, Traced):
        function = fingerprint.self_contained(value)
        key = fingerprint.with_rules(function.program)
        children = [list(function.program.consts), function.output]
        return key, children, lambda new: _with_constants(function, *new)
    if dataclasses.is_dataclass(value) and _is_own(type(value)):
        names = [field.name for field in dataclasses.fields(value)]

        def join(children: list[Any]) -> Any:
            copy = object.__new__(type(value))  # It has been checked already.
            vars(copy).update(zip(names, children, strict=True))
            return copy

        return type(value), [getattr(value, name) for name in names], join
    children, structure = jax.tree.flatten(value, is_leaf=lambda x: x is not value)
    if jax.tree_util.all_leaves([value]):
        raise Unrecognisable
    return _Structure(structure), children, functools.partial(jax.tree.unflatten, structure)


def _with_constants(function: Traced[Any], constants: Operands, output: Any) -> Traced[Any]:
    def run(*args: Any) -> Operands:
        return jax.core.eval_jaxpr(function.program.jaxpr, constants, *args)

    return Traced(programs.traced(run, *function.program.in_avals).program, output)


def _is_own(value: Any) -> bool:
    return str(value.__module__).partition(".")[0] == "jaxdiag"


def _is_own_function(value: Any) -> bool:
    return inspect.isfunction(value) and _is_own(value) and "<locals>" not in value.__qualname__


@dataclasses.dataclass(frozen=True, eq=False)
class _Structure:
    """A pytree's. It may hold static fields, such as arrays, that refuse to be compared."""

    treedef: jax.tree_util.PyTreeDef

    def __hash__(self) -> int:
        return self.treedef.num_nodes

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, _Structure) and self.treedef == other.treedef
        except (TypeError, ValueError):
            return False
