"""Arithmetic on the floating-point leaves of a pytree, and the one way to flatten them."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

PyTree: TypeAlias = Any
Vector: TypeAlias = list[jax.Array]
"""The floating-point leaves of a pytree, in order."""

VectorMap: TypeAlias = Callable[[Vector], Vector]
ArrayMap: TypeAlias = Callable[[jax.Array], jax.Array]

Scalar: TypeAlias = float | jax.Array
"""A Python number, or a scalar array that may be traced."""

Index: TypeAlias = int | jax.Array

Shaped: TypeAlias = jax.Array | jax.ShapeDtypeStruct | jax.core.ShapedArray

SMALL_LEAF = 4096  # Below this size, launching a kernel costs more than running it.
_CONVERSIONS = {
    "keras": "x.value",
    "numpy": "np.ma.filled(x, np.nan)",
    "torch": "x.detach().cpu().numpy()",
    "Ref": "x[...]",
}


def is_inexact(leaf: object) -> bool:
    if hasattr(leaf, "dtype") and hasattr(leaf, "shape"):
        return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))
    return isinstance(leaf, float | complex)


def check_leaves(tree: PyTree, name: str) -> None:
    """Refuses another library's floating-point tensors, which JAX would only fail on later."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not (hasattr(leaf, "dtype") and hasattr(leaf, "shape")):
            continue
        try:
            usable = not is_inexact(leaf) or isinstance(jax.typeof(leaf), jax.core.ShapedArray)
        except (TypeError, ValueError):
            usable = False
        if not usable:
            kind = type(leaf)
            library = "Ref" if isinstance(leaf, jax.Ref) else kind.__module__.split(".")[0]
            raise TypeError(
                f"`{name}{jax.tree_util.keystr(path)}` is a {kind.__module__}.{kind.__name__}, "
                f"which JAX cannot take as an array. Convert the leaves with `jax.tree.map(lambda "
                f"x: {_CONVERSIONS.get(library, 'np.asarray(x)')}, {name})`."
            )


def is_concrete(tree: PyTree) -> bool:
    """False if a leaf is traced, or is a placeholder such as a shape."""
    arrays = jax.Array | np.ndarray | np.generic
    leaves = jax.tree.leaves(tree)
    return all(isinstance(x, arrays) and not isinstance(x, jax.core.Tracer) for x in leaves)


def is_complex(leaf: Shaped) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.complexfloating))


def wide_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The type that sums are kept in: float32 or wider."""
    kinds = [np.float32 if np.dtype(d).itemsize < 4 else d for d in dtypes]
    return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *kinds))


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return jnp.finfo(dtype).dtype


def widen(x: jax.Array, *others: Shaped) -> jax.Array:
    """`x` in a type that is float32 or wider, and holds `others` too."""
    return x.astype(wide_dtype(x.dtype, *(other.dtype for other in others)))


def converted(x: jax.Array, dtype: DTypeLike) -> jax.Array:
    """`x` in that type. If the type is real, only the real part is wanted."""
    return (x if jnp.issubdtype(dtype, jnp.complexfloating) else x.real).astype(dtype)


def with_floats_as(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Converts the real floating-point leaves, and keeps the others."""
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def times(x: jax.Array, y: jax.Array) -> jax.Array:
    """x∘y in float32 or wider, without relying on implicit promotion."""
    return widen(x, y) * widen(y, x)


def scaled(x: jax.Array, factor: ArrayLike) -> jax.Array:
    """`x` times a real factor, in the type of `x`."""
    return x * jnp.asarray(factor).astype(x.dtype)


def abs_squared(x: jax.Array) -> jax.Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def total(leaves: Sequence[jax.Array]) -> jax.Array:
    """The sum of every entry."""
    dtype = wide_dtype(*(leaf.dtype for leaf in leaves))
    return jnp.sum(jnp.stack([jnp.sum(leaf.astype(dtype)) for leaf in leaves]))


def inner(a: Vector, b: Vector) -> jax.Array:
    """aᴴb, in float32 or wider."""
    return total([times(x.conj(), y) for x, y in zip(a, b, strict=True)])


def plus(a: Vector, factor: ArrayLike, b: Vector) -> Vector:
    """a + factor·b for a real factor, in the types of `a`."""
    return [x + scaled(y, factor).astype(x.dtype) for x, y in zip(a, b, strict=True)]


def all_finite(leaves: Sequence[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.logical_and, [jnp.isfinite(leaf).all() for leaf in leaves])


def leaf_name(path: jax.tree_util.KeyPath, root: str) -> str:
    """A path as users write it, such as `layers[0].weight`. One with no name starts at `root`."""
    steps = [
        f"[{step.idx}]"
        if hasattr(step, "idx")
        else "." + jax.tree_util.keystr((step,), simple=True)
        for step in path
    ]
    name = "".join(steps)
    return name[1:] if name.startswith(".") else root + name


def offsets(sizes: Iterable[int]) -> list[int]:
    return list(itertools.accumulate(sizes, initial=0))


def flatten(leaves: Sequence[jax.Array]) -> jax.Array:
    """Every entry in one flat array, of a type that is float32 or wider and holds them all."""
    return jnp.concatenate([widen(leaf, *leaves).ravel() for leaf in leaves])


def cut(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Cuts the last axis of `flat` into consecutive pieces of the given shapes."""
    edges = offsets(math.prod(shape) for shape in shapes)
    return [
        flat[..., start:stop].reshape(flat.shape[:-1] + shape)
        for start, stop, shape in zip(edges, edges[1:], shapes, strict=False)
    ]


def unflatten(flat: jax.Array | np.ndarray, shapes: Sequence[tuple[int, ...]]) -> Vector:
    """`cut`, into JAX arrays."""
    return [jnp.asarray(piece) for piece in cut(flat, shapes)]
