"""A table of runs as two matrices of NumPy's float64, whatever JAX's precision is."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors.names import Names
from jaxdiag._core.vectors.order import KeyOrder, leaf_order
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._sensitivity.models.outputs import Outputs
from jaxdiag._sensitivity.points.columns import explained_columns
from jaxdiag._sensitivity.points.frames import as_arrays
from jaxdiag._sensitivity.points.inputs import Inputs


@dataclasses.dataclass(frozen=True)
class Table:
    """The inputs, the outputs or the gradients of some runs.

    Attributes:
        rows: A row for each run, with the leaves of `like` one after another.
        like: The shapes of one run.
        eps: The coarsest rounding unit of the columns.
    """

    rows: np.ndarray
    like: PyTree
    eps: float

    @classmethod
    def of(cls, given: Any, argument: str) -> "Table":
        if any(checks.is_traced(leaf) for leaf in jax.tree.leaves(given)):
            raise TypeError(
                f"`{argument}` is traced. A table is read on the host, so make this call outside "
                "`jit`, `vmap` and `grad`."
            )
        with explained_columns(argument) as left_out:
            if hasattr(given, "to_frame"):  # A Series, whose bad cells then get an explanation.
                columns = as_arrays(given.to_frame(given.name or argument), True, left_out)
                tree = next(iter(columns.values()), None)
            else:
                tree = as_arrays(_listed_runs(given), False, left_out)
            tree = KeyOrder.of(tree).applied(jax.tree.map(_column, tree))
            leaves = jax.tree.leaves(tree)
            if not leaves:
                raise ValueError(f"`{argument}` has no floating-point entries.")
        if len({len(leaf) for leaf in leaves}) > 1:
            raise ValueError(
                f"Every array in `{argument}` must have the runs along its first axis, got shapes "
                f"{[leaf.shape for leaf in leaves]}."
            )
        if not len(leaves[0]):
            raise ValueError(f"`{argument}` has no rows. Check any filter that was applied to it.")
        rows = np.hstack([leaf.reshape(len(leaf), -1).astype(float) for leaf in leaves])
        like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], np.float32), tree)
        types = [leaf.dtype for leaf in leaves if leaf.dtype.kind in "fV"]
        eps = max(float(jax.numpy.finfo(dtype).eps) for dtype in [np.dtype(float), *types])
        return cls(rows, KeyOrder.of(tree).applied(like), eps)

    @property
    def names(self) -> list[str]:
        return Names.of(self.like, "x").at(range(self.rows.shape[1]))

    def as_outputs(self) -> tuple[tuple[int, ...], Outputs | None]:
        """The shape of the joined outputs, and their layout if they are a tree."""
        leaves, structure = jax.tree.flatten(self.like)
        if jax.tree_util.treedef_is_leaf(structure):
            return leaves[0].shape, None
        return self.rows.shape[1:], Outputs(structure, tuple(leaf.shape for leaf in leaves))

    def matched(self, like: PyTree, names: tuple[str, ...] | None, argument: str) -> np.ndarray:
        """Its columns for the entries of `like`: by name, or by position if one side has none."""
        entries = Names.of(like, "x", given=names)
        wanted, own = (
            entries.at(range(len(entries))),
            {name: i for i, name in enumerate(self.names)},
        )
        missing = [name for name in wanted if name not in own]
        by_position = not (_has_names(self.like) and (names or _has_names(like)))
        if not missing and not (by_position and len(own) != len(wanted)):
            return self.rows[:, [own[name] for name in wanted]]
        if by_position and len(own) == len(wanted):
            written = Names.of(self.like, "x").in_order(leaf_order(self.like))
            return self.rows[:, written[np.argsort(entries.in_order(leaf_order(like)))]]
        if by_position:
            raise ValueError(f"`{argument}` has {len(own)} columns, for {len(wanted)} inputs.")
        raise ValueError(
            f"`{argument}` has no column of numbers for the input {missing[0]!r}. Its columns "
            f"begin with {', '.join(self.names[:8])}."
        )


def _has_names(like: PyTree) -> bool:
    """The numbers that pandas gives to unnamed columns are no names."""
    if isinstance(like, Mapping):
        return not all(isinstance(key, int) for key in like)
    return not all(name.startswith("x") for name in Names.of(like, "x").leaves)


def _listed_runs(given: Any) -> Any:
    """A list has an item for each run, and None for one that failed."""
    if not isinstance(given, list) or all(run is None for run in given):
        return given
    example = next(run for run in given if run is not None)
    nothing = jax.tree.map(lambda leaf: np.full(np.shape(leaf), np.nan), example)
    runs = [nothing if run is None else run for run in given]
    if isinstance(example, Mapping):
        return KeyOrder.of(example).applied(jax.tree.map(lambda *each: np.array(each), *runs))
    return np.array(runs)


def _column(leaf: Any) -> np.ndarray | None:
    """A lone number, and text, are settings of the model."""
    array = np.asarray(leaf)
    if array.dtype.kind == "c":
        raise TypeError("A table must be real. Pass the real and imaginary parts, or the size.")
    if array.dtype.kind == "O" and all(x is None or np.isreal(x) for x in array.flat):
        array = np.array(array, float)
    return array if array.ndim and array.dtype.kind in "biufV" else None


def check_same_rows(x: Any, y: Any, lengths: tuple[int, int]) -> None:
    if lengths[0] != lengths[1]:
        raise ValueError(
            f"`x` has {lengths[0]:,} rows and `y` has {lengths[1]:,}. Both must have the runs "
            "along their first axis."
        )
    if all(hasattr(each, "iloc") for each in (x, y)) and not x.index.equals(y.index):
        raise ValueError(
            "`x` and `y` have different indexes, so their rows could be paired by label or by "
            "position. Pass `y.loc[x.index]` for the first, or `y.to_numpy()` for the second."
        )


def read_gradients(given: Any, laws: Inputs, shape: tuple[int, int]) -> np.ndarray:
    """By run, input and output. `shape` is the number of runs and of outputs."""
    table, (count, outputs) = Table.of(given, "gradients"), shape
    if table.rows.shape != (count, outputs * laws.space.size):
        raise ValueError(
            f"`gradients` must have {laws.space.size} derivatives for each of {count:,} runs and "
            f"{outputs} outputs, but has {table.rows.shape[1]} for each of {len(table.rows):,}."
        )
    if outputs == 1:
        return table.matched(laws.result_like(), laws.names, "gradients")[..., None]
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(given)]
    shapes = [
        leaf.shape[leaf.ndim - len(own) :]
        for leaf, own in zip(leaves, laws.space.shapes, strict=False)
    ]
    if len(leaves) != len(laws.space.shapes) or shapes != laws.space.shapes:
        raise ValueError(
            "For several outputs, `gradients` must be what `jax.vmap(jax.jacobian(f))` returns for "
            "an f that returns one array."
        )
    return np.concatenate([leaf.reshape(count, outputs, -1) for leaf in leaves], 2).swapaxes(1, 2)
