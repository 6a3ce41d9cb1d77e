"""`SobolIndices` as rows: ranked, as text, and as a DataFrame."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxdiag._sensitivity.results.table import CONSTANT, frame
from jaxdiag._statistics.table import left_out, paragraphs, table
from jaxdiag._vectors.names import Names

if TYPE_CHECKING:
    import pandas

_MAX_OUTPUTS = 3
_REASONS = {
    "groups": "Gradients say nothing of a group, so all is by pick-and-freeze.",
    "no derivative": "f has no derivative that JAX can take, so all is by pick-and-freeze.",
}
_MARKED = (
    "*: by pick-and-freeze, since gradients did not serve. f jumps as this input varies, or is too "
    "rough in it, or it or its derivative was not finite."
)


@dataclasses.dataclass(frozen=True)
class IndexSheet:
    """A result's figures on the host, as in `Findings`.

    Attributes:
        written: The inputs' entries, in the order in which the user wrote them.
        first, total: The values, the low ends and the high ends, along a first axis.
    """

    outputs: Names
    inputs: Names
    written: np.ndarray
    kind: str
    first: np.ndarray
    total: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    is_constant: np.ndarray
    by_pairs: np.ndarray

    def ranked(self, output: int, top: int) -> np.ndarray:
        """Output −1 is all of them together."""
        return self.written[np.argsort(-self.total[0, output, self.written], kind="stable")[:top]]


def render(
    sheet: IndexSheet,
    top: int,
    points: str,
    reason: str,
    gradients: int,
    evaluations: int,
    invalid: int,
) -> str:
    count = len(sheet.outputs)
    lines = []
    for output in range(count if count <= _MAX_OUTPUTS else 0):
        (name,) = sheet.outputs.at([output])
        if sheet.is_constant[output]:
            lines.append(f"{name} {CONSTANT}")
        else:
            lines += _block(
                sheet, output, f"{name} has variance {sheet.variance[output]:.4g}", top, reason
            )
    if count > 1:
        constant = f", of which {sheet.is_constant.sum():,} constant" * bool(
            sheet.is_constant.any()
        )
        lines += _block(sheet, -1, f"Aggregated over {count:,} outputs{constant}", top, reason)
    lines.append(f"{gradients:,} gradients and {evaluations:,} evaluations, at {points}")
    remarks = [_REASONS[reason]] if reason else [_MARKED] * bool(sheet.by_pairs[0].any())
    if invalid:
        is_void = np.isnan(sheet.total[0, -1]).all()
        fix = "Pass `drop_invalid=True` to leave those out." if is_void else "Those are left out."
        remarks.append(f"An evaluation failed in {invalid:,} of the samples. {fix}")
    return "\n".join(lines + paragraphs(remarks))


def _block(sheet: IndexSheet, output: int, title: str, top: int, reason: str) -> list[str]:
    def cells(figures: np.ndarray, i: int) -> tuple[str, str]:
        value, low, high = figures[:, output, i]
        return f"{value:.4f}", f"{low:.4f} to {high:.4f}"

    order = sheet.ranked(output, top)
    rows = [
        (
            name + "*" * bool(sheet.by_pairs[0, i] and not reason),
            *cells(sheet.first, i),
            *cells(sheet.total, i),
        )
        for i, name in zip(order, sheet.inputs.at(order), strict=True)
    ]
    if sheet.noise[output] > 0:
        title += f"; {sheet.noise[output]:.1%} is f's own noise"
    heading = sheet.kind, "first-order", "95% interval", "total", "95% interval"
    return [
        title,
        *table([heading, *rows], "<><><"),
        *left_out(len(sheet.inputs), top, f"{sheet.kind}s"),
    ]


def to_dataframe(sheet: IndexSheet) -> "pandas.DataFrame":
    columns: dict[str, np.ndarray] = {}
    kinds = {"first_order": (sheet.first, "gradients"), "total": (sheet.total, "bounds")}
    for (name, (figures, way)), by_pairs in zip(kinds.items(), sheet.by_pairs, strict=True):
        own = figures[:, :-1]
        columns |= dict(zip((name, f"{name}_low", f"{name}_high"), own, strict=True))
        ways = np.where(by_pairs, "pick-and-freeze", way)
        columns[f"{name}_from"] = np.broadcast_to(ways, own[0].shape)
    return frame(columns, sheet.outputs, sheet.inputs, sheet.written, sheet.kind)
