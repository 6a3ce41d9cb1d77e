"""What tables, plots and `groups` call each entry of a pytree."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import PyTree


@dataclasses.dataclass(frozen=True)
class Names:
    """The names of a tree's entries, made on demand, since there may be millions."""

    leaves: list[str]
    shapes: list[tuple[int, ...]]
    given: tuple[str, ...] | None = None  # The user's own, one for each entry.

    @classmethod
    def of(
        cls, tree: PyTree, root: str, leading: int = 0, given: tuple[str, ...] | None = None
    ) -> "Names":
        """The first `leading` axes of each leaf are not entries."""
        found = jax.tree.leaves_with_path(tree)
        shapes = [tuple(leaf.shape[leading:]) for _, leaf in found]
        return cls([trees.leaf_name(path, root) for path, _ in found], shapes, given)

    def __len__(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def at(self, entries: Sequence[int] | np.ndarray) -> list[str]:
        if self.given is not None:
            return [self.given[entry] for entry in entries]
        edges = trees.offsets(math.prod(shape) for shape in self.shapes)

        def name(entry: int) -> str:
            leaf = int(np.searchsorted(edges, entry, side="right")) - 1
            index = np.unravel_index(entry - edges[leaf], self.shapes[leaf])
            return self.leaves[leaf] + (f"[{', '.join(str(i) for i in index)}]" if index else "")

        return [name(entry) for entry in entries]

    def in_order(self, leaves: Sequence[int]) -> np.ndarray:
        """All the entries, with the leaves in the given order."""
        edges = trees.offsets(math.prod(shape) for shape in self.shapes)
        return np.concatenate([np.arange(edges[i], edges[i + 1]) for i in leaves])

    def entries(self, name: str) -> list[int]:
        """The entries of the leaf, or the one entry, of that name; none if there is no such."""
        edges = trees.offsets(math.prod(shape) for shape in self.shapes)
        if self.given is not None:
            return [entry for entry, each in enumerate(self.given) if each == name]
        for leaf, start, stop in zip(self.leaves, edges, edges[1:], strict=False):
            if name == leaf:
                return list(range(start, stop))
            if name.startswith(leaf + "[") and name in (own := self.at(range(start, stop))):
                return [start + own.index(name)]
        return []
