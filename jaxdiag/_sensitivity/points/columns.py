"""A DataFrame's columns as arrays, and the reasons for which some are left out."""

import contextlib
import decimal
import numbers
from collections.abc import Hashable, Iterator
from typing import Any, TypeAlias

import numpy as np

from jaxdiag import _checks as checks

LeftOut: TypeAlias = dict[Hashable, Any]
"""The columns that hold something other than numbers, by name."""


def as_columns(leaf: Any, left_out: LeftOut) -> Any:
    """A DataFrame as a dict of arrays, and a Series as one. It adds the rest to `left_out`."""
    if not (hasattr(leaf, "columns") and hasattr(leaf, "__getitem__")):
        return _numbers(leaf) if hasattr(leaf, "to_numpy") else checks.unmasked(leaf)
    names = list(leaf.columns)
    if len(set(names)) < len(names):
        raise ValueError(f"The columns of a table must have different names, got {names}.")
    alike = len({type(name) for name in names}) == 1  # JAX must be able to sort them.
    columns = {name if alike else str(name): _numbers(leaf[name]) for name in names}
    left_out |= {
        key: leaf[name] for key, name in zip(columns, names, strict=True) if columns[key] is None
    }
    return {name: column for name, column in columns.items() if column is not None}


def _numbers(column: Any) -> np.ndarray | None:
    """Integers are inputs, unless they are categories. JAX cannot hold text or dates."""
    values = np.asarray(column)
    if values.dtype.kind == "O" and getattr(column.dtype, "kind", "") in "iuf":
        values = column.to_numpy(float, na_value=np.nan)  # A nullable type, with gaps.
    if values.dtype.kind == "O" and str(column.dtype) == "object":
        present = [x for x in values if x is not None and type(x).__name__ != "NAType"]
        if present and all(isinstance(x, numbers.Real | decimal.Decimal) for x in present):
            values = np.array(
                [x if isinstance(x, numbers.Number) else np.nan for x in values], float
            )
    if values.dtype.kind in "iu" and str(column.dtype) != "category":
        return values.astype(float)
    return values if values.dtype.kind in "biuf" else None


@contextlib.contextmanager
def explained_columns(argument: str) -> Iterator[LeftOut]:
    """For a block that reads a table and calls `f`, either of which may miss a column."""
    left_out: LeftOut = {}
    try:
        yield left_out
    except (KeyError, ValueError) as error:
        missed = [
            name for name in left_out if isinstance(error, KeyError) and (name,) == error.args
        ]
        separated = [name for name in left_out if _separator(name)]
        none_left = "has no floating-point entries" in str(error)
        if causes := missed or separated or (list(left_out) if none_left else []):
            raise ValueError(_why(argument, causes[0], left_out[causes[0]])) from error
        raise
    for name, column in left_out.items():
        if 2 * len(_bad_cells(column)) < len(column) and str(column.dtype) != "category":
            checks.warn(_why(argument, name, column))


def _separator(name: Hashable) -> str | None:
    """A file that was split at the wrong character has its whole header as one name."""
    return next((mark for mark in ";\t|" if mark in str(name)), None)


def _bad_cells(column: Any) -> list[tuple[int, Any]]:
    def is_number(cell: Any) -> bool:
        try:
            float(cell)
        except (TypeError, ValueError):
            return cell is None or type(cell).__name__ == "NAType"
        return True

    return [(row, x) for row, x in enumerate(np.asarray(column, object)) if not is_number(x)]


def _why(argument: str, name: Hashable, column: Any) -> str:
    start = f"The column {name!r} of `{argument}` is left out, because"
    if mark := _separator(name):
        return f"{start} it holds several columns as text. Read the file with `sep={mark!r}`."
    bad = _bad_cells(column)
    if not bad:
        return f"{start} its numbers are stored as text. Convert it with `pandas.to_numeric`."
    row, cell = bad[0]
    if len(bad) == 1 and row == 0 and str(cell).strip("-– ") and not str(cell)[0].isdigit():
        return (
            f"{start} its first row holds {cell!r}, and not a number. If that is a row of units, "
            "read the file with `skiprows=[1]`."
        )
    return (
        f"{start} row {row} holds {cell!r}, which is not a number. Mend that cell, or read the "
        "file with `na_values`, `thousands` or `decimal`."
    )
