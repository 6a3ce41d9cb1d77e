"""A model's outputs as one array. A dict of them is flattened, and results are split again."""

import dataclasses
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.names import Names
from jaxdiag._core.vectors.trees import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outputs:
    """The layout of a model that returns a tree. Pickles of its results name this class."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]


def joined(output: Any, xp: ModuleType, *, discrete: bool) -> tuple[Any, Outputs | None]:
    """One real array, and its layout if it was a tree. `discrete` lets integers through."""
    if isinstance(output, tuple | list) and _stacks(output):
        output = xp.asarray(jax.tree.map(_unmasked, output))
    leaves, structure = jax.tree.flatten(output)
    arrays = [_real_array(leaf, xp, discrete) for leaf in leaves]
    if not sum(array.size for array in arrays):
        raise TypeError(f"`f` must return at least one number, got {checks.describe(output)}.")
    if jax.tree_util.treedef_is_leaf(structure):
        return arrays[0], None
    layout = Outputs(structure, tuple(array.shape for array in arrays))
    if xp is jnp and len({array.dtype for array in arrays}) > 1:
        return trees.flatten(arrays), layout
    return xp.concatenate([array.ravel() for array in arrays]), layout


def by_point(output: Any, count: int) -> Any:
    """What a vectorized model returned for `count` points, checked to have them along axis 0."""
    if isinstance(output, list) and all(np.ndim(x) == 0 for x in output):
        output = np.array([np.nan if x is None else x for x in output])
    output = jax.tree.map(lambda x: x.to_numpy() if hasattr(x, "to_numpy") else x, output)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(output)]
    if not shapes or any(shape[:1] != (count,) for shape in shapes):
        raise ValueError(
            f"With `vectorized=True`, `f` must return its outputs along axis 0. For {count} "
            f"points, it returned the shapes {shapes}."
        )
    return output


def rows_of(output: Any, count: int) -> np.ndarray:
    """Each point's joined outputs, from those of a vectorized model."""
    leaves = jax.tree.leaves(by_point(output, count))
    return np.hstack([_real_array(x, np, discrete=True).reshape(count, -1) for x in leaves])


def _stacks(parts: tuple[Any, ...] | list[Any]) -> bool:
    """Whether a tuple of outputs is one array: its items, nested or not, have one shape."""

    def shape(part: Any) -> tuple[int, ...] | None:
        if not isinstance(part, tuple | list):
            return np.shape(part) if jax.tree_util.all_leaves([part]) else None
        inner = {shape(item) for item in part}
        only = inner.pop() if len(inner) == 1 else None
        return None if only is None else (len(part), *only)

    return shape(parts) is not None


def _unmasked(leaf: Any) -> Any:
    if not isinstance(leaf, np.ma.MaskedArray):
        return leaf
    return np.ma.filled(leaf if leaf.dtype.kind in "fc" else leaf.astype(float), np.nan)


def _real_array(leaf: Any, xp: ModuleType, discrete: bool) -> Any:
    if isinstance(leaf, int):
        leaf = float(leaf)
    leaf = _unmasked(leaf)
    is_array = (
        isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "U") not in "OSU"
    )
    array = xp.asarray(leaf) if is_array else None
    if array is not None and discrete and array.dtype.kind in "biu":
        array = array.astype(float)
    if array is None or not jnp.issubdtype(array.dtype, jnp.floating):
        fix = "Encode a label as a number."
        if isinstance(leaf, complex) or (array is not None and array.dtype.kind == "c"):
            fix = "Return the real and imaginary parts, or the size."
        elif array is not None:
            fix = "For a count or a yes-or-no output, use `sobol_indices` or `total_indices`."
        raise TypeError(
            f"`f` must return real floating-point scalars or arrays, or a dict of them, got "
            f"{checks.describe(leaf)}. {fix}"
        )
    return array


def split(field: PyTree, outputs: Outputs | None) -> PyTree:
    """A tree whose leaves have the joined outputs first, as one such tree for each output."""
    if outputs is None:
        return field
    leaves, structure = jax.tree.flatten(field)

    def pieces(leaf: jax.Array) -> list[jax.Array]:
        edges = trees.offsets(math.prod(shape) for shape in outputs.shapes)
        spans = zip(edges, edges[1:], outputs.shapes, strict=False)
        return [leaf[start:stop].reshape(shape + leaf.shape[1:]) for start, stop, shape in spans]

    by_output = zip(*(pieces(leaf) for leaf in leaves), strict=True)
    return outputs.structure.unflatten([jax.tree.unflatten(structure, each) for each in by_output])


def names_of(outputs: Outputs | None, shape: tuple[int, ...]) -> Names:
    """Of the entries of the joined array, which has `shape`."""
    if outputs is None:
        return Names(["f"], [shape])
    specs = [jax.ShapeDtypeStruct(each, jnp.float32) for each in outputs.shapes]
    return Names.of(outputs.structure.unflatten(specs), "f")
