"""`SobolIndices` as rows: ranked, as text, and as a DataFrame."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdiag._core.vectors.names import Names
from jaxdiag._sensitivity.results.report import Ranking, frame, report, title

if TYPE_CHECKING:
    import pandas

FROM_TABLE = "table"

_MAX_OUTPUTS = 3
_MAX_PAIRS = 10
_REASONS = {
    "groups": "Gradients say nothing of a group, so each group took runs of its own.",
    "no derivative": "JAX gave no derivative of f, so each input took runs of its own.",
}
_MARKED = "*: the gradients left this input's indices in doubt, so it took runs of its own."


class Costs(NamedTuple):
    gradients: int
    evaluations: int
    invalid: int


@dataclasses.dataclass(frozen=True)
class IndexSheet:
    """A result's figures on the host, as in `Findings` and `Details`.

    Attributes:
        written: The inputs' entries, in the order in which the user wrote them.
        first, total, second: The values, the low ends and the high ends, along a first axis.
    """

    outputs: Names
    inputs: Names
    written: np.ndarray
    kind: str
    first: np.ndarray
    total: np.ndarray
    second: np.ndarray | None
    variance: np.ndarray
    noise: np.ndarray
    missed: np.ndarray | None
    is_constant: np.ndarray
    by_pairs: np.ndarray
    costs: Costs
    points: str
    reason: str
    remarks: tuple[str, ...]

    def ranked(self, output: int, top: int) -> np.ndarray:
        """Output −1 is all of them together."""
        return self.written[np.argsort(-self.total[0, output, self.written], kind="stable")[:top]]

    @property
    def pairs(self) -> np.ndarray:
        """Each pair's column in `second`, in the written order. Without `second` there are none."""
        a, b = np.triu_indices(0 if self.second is None else len(self.written), 1)
        return self.written[a] * len(self.written) + self.written[b]

    def ranked_pairs(self, output: int, top: int) -> np.ndarray:
        assert self.second is not None
        order = np.argsort(-self.second[0, output, self.pairs], kind="stable")
        return self.pairs[order[: min(top, _MAX_PAIRS)]]

    def pair_names(self, pairs: np.ndarray) -> list[str]:
        sides = map(self.inputs.at, np.divmod(pairs, len(self.written)))
        return [f"{a} × {b}" for a, b in zip(*sides, strict=True)]


def render(sheet: IndexSheet, top: int) -> str:
    count, (gradients, evaluations, invalid) = len(sheet.outputs), sheet.costs
    parts: list[str | Ranking] = []
    for output, name in enumerate(sheet.outputs.at(range(count if count <= _MAX_OUTPUTS else 0))):
        heading = title(name, sheet.variance[output], sheet.is_constant[output])
        parts += [heading] if sheet.is_constant[output] else _block(sheet, output, heading, top)
    if count > 1:
        constants = int(sheet.is_constant.sum())
        heading = f"Aggregated over {count:,} outputs"
        parts += _block(
            sheet, -1, heading + f", of which {constants:,} constant" * bool(constants), top
        )
    is_table = sheet.reason == FROM_TABLE
    counts = f"{gradients:,} gradients and {evaluations:,} evaluations, at {sheet.points}"
    remarks = list(sheet.remarks)
    if not is_table:
        remarks += (
            [_REASONS[sheet.reason]] if sheet.reason else [_MARKED] * bool(sheet.by_pairs.any())
        )
    if invalid:
        is_void = np.isnan(sheet.total[0, -1]).all()
        fix = "Pass `drop_invalid=True` to leave those out." if is_void else "Those are left out."
        where = f"{invalid:,} of the {'rows' if is_table else 'samples'}"
        remarks.append(
            f"{'A value is missing' if is_table else 'An evaluation failed'} in {where}. {fix}"
        )
    return report([*parts, sheet.points if is_table else counts], remarks)


def _block(sheet: IndexSheet, output: int, heading: str, top: int) -> list[str | Ranking]:
    def cells(figures: np.ndarray, i: int) -> tuple[str, str]:
        value, low, high = figures[:, output, i]
        return f"{value:.4f}", f"{low:.4f} to {high:.4f}"

    order, is_marked = (
        sheet.ranked(output, top),
        np.asarray(sheet.by_pairs.any(0)) & (not sheet.reason),
    )
    rows = [
        (name + "*" * bool(is_marked[i]), *cells(sheet.first, i), *cells(sheet.total, i))
        for i, name in zip(order, sheet.inputs.at(order), strict=True)
    ]
    if sheet.noise[output] > 0:
        heading += f"; {sheet.noise[output]:.1%} is f's own noise"
    if sheet.missed is not None and np.isfinite(sheet.missed[output]):
        share = sheet.missed[output]
        heading += f"; the fit misses {f'{share:.2%}' if share >= 1e-4 else 'under 0.01%'} of it"
    columns = "first-order", "95% interval", "total", "95% interval"
    parts: list[str | Ranking] = [
        heading,
        Ranking(sheet.kind, len(sheet.inputs), columns, rows, "<><><"),
    ]
    if sheet.second is not None:
        pairs = sheet.ranked_pairs(output, top)
        names = zip(sheet.pair_names(pairs), pairs, strict=True)
        of_pairs = [(name, *cells(sheet.second, i)) for name, i in names]
        parts.append(
            Ranking("pair", len(sheet.pairs), ("second-order", "95% interval"), of_pairs, "<><")
        )
    return parts


def to_dataframe(sheet: IndexSheet) -> "pandas.DataFrame":
    """The inputs' rows are NaN in the pairs' columns, and the other way round."""
    size, pairs, columns = len(sheet.written), sheet.pairs, dict[str, np.ndarray]()

    def add(name: str, figures: np.ndarray, entries: np.ndarray, rows: slice) -> None:
        for suffix, own in zip(("", "_low", "_high"), figures[:, :-1], strict=True):
            columns[name + suffix] = np.full((len(own), size + len(pairs)), np.nan, own.dtype)
            columns[name + suffix][:, rows] = own[:, entries]

    kinds = {"first_order": (sheet.first, "gradients"), "total": (sheet.total, "bounds")}
    for (name, (figures, way)), by_pairs in zip(kinds.items(), sheet.by_pairs, strict=True):
        add(name, figures, sheet.written, slice(size))
        ways = np.where(by_pairs, "pick-and-freeze", "fit" if sheet.reason == FROM_TABLE else way)
        listed = np.append(ways[sheet.written], [""] * len(pairs))
        columns[f"{name}_from"] = np.broadcast_to(listed, columns[name].shape)
    if sheet.second is not None:
        add("second_order", sheet.second, pairs, slice(size, None))
    labels = sheet.inputs.at(sheet.written) + sheet.pair_names(pairs)
    return frame(columns, sheet.outputs, labels, sheet.kind)
