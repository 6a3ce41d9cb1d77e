"""Sets of inputs that are judged together."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.names import Names
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree

Pick: TypeAlias = Callable[[PyTree], PyTree] | Sequence[str]
Groups: TypeAlias = Mapping[str, Pick] | Sequence[str]

_USAGE = (
    '`groups` must map each name to its inputs\' names, as in `{"ab": ["a", "b[0]"]}`, or to a '
    'function that picks them, as in `{"ab": lambda x: (x["a"], x["b"][:2])}`. A list of names '
    "makes a group of each."
)


def members_of(
    groups: Groups | None, space: Space, given_names: tuple[str, ...] | None
) -> dict[str, PyTree]:
    """For each group, sorted by name, a tree like the inputs that is true on its entries."""
    if groups is None:
        return {}
    if _is_list_of_names(groups):
        groups = {name: [name] for name in groups}
    if not isinstance(groups, Mapping):
        raise TypeError(_USAGE)
    names = Names.of(space.result(space.specs), "x", given=given_names)

    def members(name: str, pick: Pick) -> PyTree:
        entries = _picked(name, pick, space) if callable(pick) else _named(pick, names)
        mask = jnp.zeros(space.size, bool).at[entries].set(True)
        return space.result(trees.unflatten(mask, space.shapes))

    return {
        name: members(name, pick) for name, pick in sorted(groups.items(), key=lambda item: item[0])
    }


def _is_list_of_names(value: object) -> bool:
    listed = isinstance(value, list | tuple | set) or np.ndim(value) == 1  # type: ignore[arg-type]
    return listed and all(isinstance(name, str) for name in value)  # type: ignore[attr-defined]


def _picked(name: str, pick: Callable[[PyTree], PyTree], space: Space) -> jax.Array:
    picked = jax.tree.leaves(pick(space.result(space.positions())))
    if not picked or not all(getattr(x, "dtype", None) == jnp.int32 for x in picked):
        raise ValueError(f"`groups[{name!r}]` must return some of its argument's entries.")
    return jnp.concatenate([x.ravel() for x in picked])


def _named(listed: Sequence[str], names: Names) -> np.ndarray:
    if not _is_list_of_names(listed) or len(listed) == 0:
        raise TypeError(_USAGE)
    found = {name: names.entries(name) for name in listed}
    if unknown := [name for name, entries in found.items() if not entries]:
        some = ", ".join(names.at(range(min(len(names), 8))))
        raise ValueError(f"No input is called {unknown[0]!r}; the first are {some}. {_USAGE}")
    return np.concatenate(list(found.values())).astype(np.int32)


def group_sum(field: PyTree, members: PyTree) -> jax.Array:
    def one(x: jax.Array, member: jax.Array) -> jax.Array:
        selected = jnp.where(jnp.broadcast_to(member, x.shape), x, 0)
        return selected.sum(tuple(range(-member.ndim, 0)))

    sums = jax.tree.leaves(jax.tree.map(one, field, members))
    return jnp.stack([trees.widen(part, *sums) for part in sums]).sum(0)
