"""The order of a dict's keys, which JAX forgets: it sorts them."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from jaxdiag._core.vectors.trees import PyTree


def _is_dict(node: object) -> bool:
    return type(node) is dict


@dataclasses.dataclass(frozen=True)
class KeyOrder:
    """The keys of each dict in a tree, as they were written."""

    keys: tuple[tuple[Hashable, ...], ...]

    @classmethod
    def of(cls, tree: PyTree, is_leaf: Callable[[Any], bool] = lambda _: False) -> "KeyOrder":
        def within(node: PyTree) -> Iterator[tuple[Hashable, ...]]:
            for each in filter(
                _is_dict, jax.tree.leaves(node, lambda x: _is_dict(x) or is_leaf(x))
            ):
                yield tuple(each)
                yield from itertools.chain.from_iterable(map(within, each.values()))

        return cls(tuple(within(tree)))

    def applied(self, tree: PyTree) -> PyTree:
        """A tree of the same structure, with its dicts in this order."""
        remaining = iter(self.keys)

        def reordered(node: Any) -> Any:
            return {key: within(node[key]) for key in next(remaining)} if _is_dict(node) else node

        def within(node: PyTree) -> PyTree:
            return jax.tree.map(reordered, node, is_leaf=_is_dict)

        return within(tree)


def with_keys_like(template: PyTree, result: PyTree) -> PyTree:
    """If `template` is a dict, every dict in `result` that has its keys takes its order."""

    def matches(node: Any) -> bool:
        return _is_dict(template) and _is_dict(node) and node.keys() == template.keys()

    def reordered(node: Any) -> Any:
        return {key: node[key] for key in template} if matches(node) else node

    return jax.tree.map(reordered, result, is_leaf=matches)


def leaf_order(tree: PyTree) -> list[int]:
    """The leaves' places in `jax.tree.leaves(tree)`, in the order in which they are written."""
    leaves, structure = jax.tree.flatten(tree)

    def written(node: PyTree) -> list[int]:
        parts = jax.tree.leaves(node, _is_dict)
        return [i for x in parts for i in (written(list(x.values())) if _is_dict(x) else [x])]

    return written(KeyOrder.of(tree).applied(jax.tree.unflatten(structure, range(len(leaves)))))
