"""The one way in which results print their rows."""

import textwrap
from collections.abc import Sequence

from jaxdiag._core.vectors.trees import PyTree, is_concrete


def is_printable(result: PyTree, count: object) -> bool:
    """False for a traced result, one that holds placeholders, and a batch, in which its scalar
    field `count` has an axis."""
    return is_concrete(result) and getattr(count, "shape", None) == ()


def check_printable(result: PyTree, count: object) -> None:
    if not is_printable(result, count):
        raise ValueError(
            "Only one concrete result can be shown. Index a batch with `jax.tree.map`."
        )


def table(rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    """A table's lines. Its first row is the heading, and `sides` has "<" or ">" for each column."""
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = zip(row, sides, widths, strict=True)
        return "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip()

    return [line(row) for row in rows]


def left_out(total: int, shown: int, things: str) -> list[str]:
    """A line for the rows that a table does not show, if there are any."""
    return [f"… and {total - shown:,} more {things}"] if total > shown else []


def paragraphs(remarks: Sequence[str]) -> list[str]:
    return [textwrap.fill(remark, 100) for remark in remarks]
