"""Pytrees as vectors: the floating-point leaves vary, and the rest are held fixed."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core import checks
from jaxdiag._core.layout import anchored, numbered

PyTree: TypeAlias = Any
Vector: TypeAlias = list[jax.Array]
"""The floating-point leaves of a pytree, in order."""

SMALL_LEAF = 4096  # Below this size, launching a kernel costs more than running it.


def is_inexact(leaf: Any) -> bool:
    if hasattr(leaf, "dtype") and hasattr(leaf, "shape"):
        return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))
    return isinstance(leaf, float | complex)


def is_complex(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.complexfloating))


def wide_dtype(*dtypes: Any) -> np.dtype:
    """The type that sums are kept in: float32 or wider."""
    kinds = [np.float32 if np.dtype(d).itemsize < 4 else d for d in dtypes]
    return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *kinds))


def real_dtype(dtype: Any) -> np.dtype:
    return jnp.finfo(dtype).dtype


def widen(x: jax.Array, *others: Any) -> jax.Array:
    """`x` in a type that is float32 or wider, and holds `others` too."""
    return x.astype(wide_dtype(x.dtype, *(other.dtype for other in others)))


def times(x: jax.Array, y: jax.Array) -> jax.Array:
    """x∘y in float32 or wider, without relying on implicit promotion."""
    return widen(x, y) * widen(y, x)


def scaled(x: jax.Array, factor: Any) -> jax.Array:
    """`x` times a real factor, in the type of `x`."""
    return x * jnp.asarray(factor).astype(x.dtype)


def total(leaves: Sequence[jax.Array]) -> jax.Array:
    """The sum of every entry."""
    dtype = wide_dtype(*(leaf.dtype for leaf in leaves))
    return jnp.sum(jnp.stack([jnp.sum(leaf.astype(dtype)) for leaf in leaves]))


def all_finite(leaves: Sequence[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.logical_and, [jnp.isfinite(leaf).all() for leaf in leaves])


def offsets(sizes: Iterable[int]) -> list[int]:
    return list(itertools.accumulate(sizes, initial=0))


def split(flat: Any, shapes: Sequence[tuple[int, ...]]) -> Vector:
    """Cuts the last axis of `flat` into consecutive pieces of the given shapes."""
    edges = offsets(math.prod(shape) for shape in shapes)
    return [
        flat[..., start:stop].reshape(flat.shape[:-1] + shape)
        for start, stop, shape in zip(edges, edges[1:], shapes, strict=False)
    ]


def _spec(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    sharding = aval.sharding if any(aval.sharding.spec) else None
    dtype = jax.dtypes.canonicalize_dtype(aval.dtype)
    return jax.ShapeDtypeStruct(aval.shape, dtype, sharding=sharding)


@dataclasses.dataclass(frozen=True)
class Space:
    """The vectors that are shaped like one pytree."""

    name: str
    treedef: Any
    leaves: list[Any]
    active: list[int]
    paths: list[str]
    specs: list[jax.ShapeDtypeStruct]

    @classmethod
    def of(cls, tree: PyTree, name: str, active: list[int] | None = None) -> "Space":
        with_paths, treedef = jax.tree.flatten_with_path(tree)
        leaves = [leaf for _, leaf in with_paths]
        active = active or [i for i, leaf in enumerate(leaves) if is_inexact(leaf)]
        paths = [jax.tree_util.keystr(with_paths[i][0]) for i in active]
        space = cls(name, treedef, leaves, active, paths, [_spec(leaves[i]) for i in active])
        if space.size == 0:
            found = f"its first leaf is {checks.describe(leaves[0])}" if leaves else "it is empty"
            raise ValueError(
                f"`{name}` has no floating-point entries: {found}. Cast integers to a float "
                "type, and check the order of the arguments."
            )
        return space

    @property
    def size(self) -> int:
        return sum(spec.size for spec in self.specs)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [spec.shape for spec in self.specs]

    @property
    def shardings(self) -> list[Any]:
        """Each leaf's sharding, if any leaf is split over an explicit mesh axis."""
        split = [spec.sharding for spec in self.specs if spec.sharding is not None]
        return split and [spec.sharding or split[0].update(spec=jax.P()) for spec in self.specs]

    @property
    def roundoff(self) -> tuple[float, ...]:
        return tuple(float(jnp.finfo(spec.dtype).eps) for spec in self.specs)

    def point(self) -> Vector:
        """The values of the floating-point leaves."""
        return [jnp.asarray(self.leaves[i]) for i in self.active]

    def argument(self, vector: Sequence[Any]) -> PyTree:
        """The tree to hand to the user's function: fixed leaves keep their values."""
        fixed = [
            jnp.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf
            for leaf in self._fill(self.leaves, [None] * len(self.active))
        ]
        return self.treedef.unflatten(self._fill(fixed, vector))

    def result(self, vector: Sequence[Any]) -> PyTree:
        """The tree to hand back to the user: fixed leaves are None."""
        return self.treedef.unflatten(self._fill([None] * len(self.leaves), vector))

    def _fill(self, leaves: list[Any], vector: Sequence[Any]) -> list[Any]:
        filled = list(leaves)
        for i, value in zip(self.active, vector, strict=True):
            filled[i] = value
        return filled

    def vector(self, tree: PyTree, what: str) -> Vector:
        """The varying leaves of `tree`, which must have this space's structure and shapes."""
        try:
            leaves = self.treedef.flatten_up_to(tree)
        except (ValueError, TypeError):
            raise ValueError(
                f"{what} must have the structure of `{self.name}`, {self.treedef}, "
                f"but has {jax.tree.structure(tree)}."
            ) from None
        for i, path, shape in zip(self.active, self.paths, self.shapes, strict=True):
            leaf = leaves[i]
            if not (hasattr(leaf, "shape") or is_inexact(leaf)) or np.shape(leaf) != shape:
                raise ValueError(
                    f"{what} must have the structure and shapes of `{self.name}`, but where "
                    f"`{self.name}{path}` has shape {shape} it has {checks.describe(leaf)}."
                )
        return [jnp.asarray(leaves[i]) for i in self.active]

    def place(self, vector: Sequence[jax.Array]) -> Vector:
        """Gives each array the sharding of its leaf."""
        return [
            x if spec.sharding is None else jax.sharding.reshard(x, spec.sharding)
            for x, spec in zip(vector, self.specs, strict=True)
        ]

    def cast(self, vector: Sequence[jax.Array]) -> Vector:
        """Gives each array the dtype and sharding of its leaf."""
        return self.place([x.astype(s.dtype) for x, s in zip(vector, self.specs, strict=True)])

    def anchor(self, vector: Sequence[jax.Array]) -> Vector:
        """`place`, for new arrays, which nothing else ties to a leaf's automatic mesh axes."""
        return list(map(anchored, self.place(vector), [self.leaves[i] for i in self.active]))

    def generate(self, make: Callable[..., Vector], *args: Any) -> Vector:
        """`make(*args)`, of which each device computes only its own part."""
        if shardings := self.shardings:
            axes = shardings[0].mesh.explicit_axes
            make = jax.sharding.auto_axes(make, axes=axes, out_sharding=shardings)
        return self.anchor(make(*args))

    def positions(self) -> Vector:
        """The number of each entry, counting through the leaves in order."""
        checks.count(f"{self.name}.size", self.size)
        edges = offsets(spec.size for spec in self.specs)
        pairs = zip(self.shapes, edges, strict=False)
        return self.place([numbered(shape, jnp.int32) + start for shape, start in pairs])

    def unit_vector(self, k: jax.Array) -> Vector:
        return self.cast([position == k for position in self.positions()])
