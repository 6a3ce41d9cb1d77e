"""Regrouping a sample's entries into arrays of a size that the compiler handles well."""

import collections

import jax
import jax.numpy as jnp

from jaxdiag._core import trees
from jaxdiag._core.layout import may_be_sharded
from jaxdiag._core.trees import Vector

_FEW_ENTRIES = 64


class Joined:
    """Joins the small leaves of each dtype, so that many of them cost one set of kernels."""

    def __init__(self, leaves: Vector) -> None:
        groups = collections.defaultdict(list)
        for i, leaf in enumerate(leaves):
            # With several devices a leaf may be sharded, and joining it would gather it.
            small = leaf.size < trees.SMALL_LEAF and not may_be_sharded()
            groups[leaf.dtype.name if small else i].append(i)
        self._groups = list(groups.values())
        self._shapes = [leaf.shape for leaf in leaves]

    def pack(self, leaves: Vector) -> Vector:
        def joined(group: list[int]) -> jax.Array:
            parts = [jnp.broadcast_to(leaves[i], self._shapes[i]).ravel() for i in group]
            return jnp.concatenate(parts)

        return [joined(group) if group[1:] else leaves[group[0]] for group in self._groups]

    def unpack(self, packed: Vector) -> Vector:
        leaves: dict[int, jax.Array] = {}
        for group, array in zip(self._groups, packed, strict=True):
            parts = trees.split(array, [self._shapes[i] for i in group]) if group[1:] else [array]
            leaves.update(zip(group, parts, strict=True))
        return [leaves[i] for i in range(len(leaves))]


class Separate:
    """Gives each entry its own array, so that the CPU vectorizes along a wide batch."""

    def __init__(self, leaves: Vector) -> None:
        self._specs = [(leaf.shape, leaf.size, leaf.dtype) for leaf in leaves]

    def pack(self, leaves: Vector) -> Vector:
        return [
            entry
            for leaf, (shape, _, _) in zip(leaves, self._specs, strict=True)
            for entry in jnp.broadcast_to(leaf, shape).ravel()
        ]

    def unpack(self, packed: Vector) -> Vector:
        entries = iter(packed)
        return [
            jnp.array([next(entries) for _ in range(size)], dtype).reshape(shape)
            for shape, size, dtype in self._specs
        ]


def packing(leaves: Vector, wide_batch: bool) -> Joined | Separate:
    few = sum(leaf.size for leaf in leaves) <= _FEW_ENTRIES
    on_cpu = jax.default_backend() == "cpu"
    return Separate(leaves) if wide_batch and few and on_cpu else Joined(leaves)
