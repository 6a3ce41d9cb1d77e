"""Joining small leaves into one array, since each array costs its own kernels."""

import collections
import dataclasses
import math
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.runtime.buffers import materialize
from jaxdiag._core.runtime.sharding import may_be_sharded, varying_axes
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Shaped, Vector

_MANY = 16  # Up to this many slices compile in about the time of one other kernel.


@dataclasses.dataclass(frozen=True)
class Joined:
    """A regrouping of leaves. A group of several is one flat array, and a lone leaf stays as it is.

    Attributes:
        groups: The positions of the leaves in each group.
        shapes: The shape of each leaf.
    """

    groups: tuple[tuple[int, ...], ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, leaves: Sequence[Shaped], *kinds: Sequence[Hashable]) -> "Joined":
        """Groups the small leaves that agree in their type, and in each list of `kinds`."""
        groups = collections.defaultdict(list)
        for i, (leaf, *kind) in enumerate(zip(leaves, *kinds, strict=True)):
            # With several devices a leaf may be sharded, and joining it would gather it.
            small = leaf.size < trees.SMALL_LEAF and not may_be_sharded() and not _is_split(leaf)
            groups[(leaf.dtype, varying_axes(leaf), *kind) if small else i].append(i)
        return cls(tuple(map(tuple, groups.values())), tuple(leaf.shape for leaf in leaves))

    @property
    def changes_nothing(self) -> bool:
        return len(self.groups) == len(self.shapes)

    @property
    def joined_shapes(self) -> list[tuple[int, ...]]:
        return [
            self.shapes[group[0]] if len(group) == 1 else (sum(self._sizes(group)),)
            for group in self.groups
        ]

    def _sizes(self, group: tuple[int, ...]) -> list[int]:
        return [math.prod(self.shapes[i]) for i in group]

    def join(self, leaves: Sequence[jax.Array]) -> Vector:
        """One array for each group. A leaf may be anything that broadcasts to its shape."""

        def joined(group: tuple[int, ...]) -> jax.Array:
            if len(group) == 1:
                return leaves[group[0]]
            return jnp.concatenate(
                [jnp.broadcast_to(leaves[i], self.shapes[i]).ravel() for i in group]
            )

        return [joined(group) for group in self.groups]

    def split(self, arrays: Sequence[jax.Array], *, to_keep: bool = False) -> Vector:
        """The inverse of `join`.

        Leaves `to_keep` are a call's results. Others get plain slices, which XLA can fuse with
        what reads them.
        """
        leaves: dict[int, jax.Array] = {}
        for group, array in zip(self.groups, arrays, strict=True):
            sizes = self._sizes(group)
            if len(group) == 1:
                leaves[group[0]] = array
                continue
            if to_keep and len(group) > _MANY:
                pieces = _cut_for_output(array, sizes)
            else:
                pieces = list(jax.lax.split(array, sizes))
            leaves.update(
                {i: x.reshape(self.shapes[i]) for i, x in zip(group, pieces, strict=True)}
            )
        return [leaves[i] for i in range(len(leaves))]

    def of_scalars(self) -> "Joined":
        """The same groups, for one number to a leaf."""
        return Joined(self.groups, ((),) * len(self.shapes))

    def owners(self) -> list[tuple[np.ndarray, int]]:
        """For each group, which of its leaves each entry is from, and how many leaves it has."""
        return [
            (
                np.repeat(np.arange(len(group)), self._sizes(group) if len(group) > 1 else 0),
                len(group),
            )
            for group in self.groups
        ]


def _cut_for_output(array: jax.Array, sizes: list[int]) -> Vector:
    """XLA compiles a slice anew for each offset, together with the steps that made the array.

    So the array is written out first and the offsets are hidden. Pieces of one size then share a
    kernel.
    """
    whole = materialize(lambda: array)
    starts = jax.lax.optimization_barrier([np.int32(n) for n in trees.offsets(sizes)])
    return [
        jax.lax.dynamic_slice(whole, [start], [size], allow_negative_indices=False)
        for start, size in zip(starts, sizes, strict=False)
    ]


def _is_split(leaf: Shaped) -> bool:
    """Whether its type says that it is split over a mesh axis, if only one of one device."""
    sharding = getattr(getattr(leaf, "aval", leaf), "sharding", None)
    return any(getattr(sharding, "spec", ()))
