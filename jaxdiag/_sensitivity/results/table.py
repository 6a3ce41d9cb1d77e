"""A `Sensitivity` as rows: ranked, as text, and as a DataFrame."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.statistics.table import left_out
from jaxdiag._core.vectors.names import Names
from jaxdiag._core.vectors.order import leaf_order
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._sensitivity.models.outputs import Outputs, names_of
from jaxdiag._sensitivity.results.index_bounds import IndexBounds
from jaxdiag._sensitivity.results.precision import Precision
from jaxdiag._sensitivity.results.report import Ranking, frame, report, title
from jaxdiag._sensitivity.results.sums import RunningSums

if TYPE_CHECKING:
    import pandas

_MAX_OUTPUTS = 5
_LOOSE = 0.5  # A wider range is worth refining.

_ADVICE = {
    "jump": "jump: f jumps as this input varies, or may. Derivatives do not see that, so there is "
    "no upper bound. Use `sobol_indices`.",
    "few samples": "few samples: a few of them carry this measure, or none, so it may be far too "
    "small. The input is unused, or acts only in a small region. Add samples, or use "
    "`sobol_indices`.",
    "constant": "If a small change is lost beside a large offset, subtract the offset inside f, or "
    "use float64.",
    "loose": "Where a range is too wide, `sobol_indices` gives the index itself.",
    "units": "The squares of such small or large numbers do not fit their type, so there are no "
    "bounds. Change the units, use float64, or use `sobol_indices`.",
    "dropped": "Pass `drop_invalid=True` to leave out the points that are not finite.",
    "given": "Sobol indices need independent distributions: use `dgsm`.",
    "invalid": "No bound holds while f or its derivative is not finite at some points. Narrow the "
    "inputs' ranges, or mend f.",
    "format 1": "This result was stored without the errors of its bounds, so the ranges leave out "
    "sampling error, and nothing is flagged. Merge it with a new run to add both.",
}


class Columns(NamedTuple):
    """Each has a row for each output, and a column for each input or group."""

    value: np.ndarray
    stderr: np.ndarray
    mean_gradient: np.ndarray
    sobol_low: np.ndarray
    sobol_high: np.ndarray
    sobol_lower: np.ndarray
    sobol_upper: np.ndarray
    jump: np.ndarray
    few_samples: np.ndarray


class Row(NamedTuple):
    name: str
    value: float
    stderr: float
    low: float
    high: float
    flag: str


@jax.jit
def _figures(
    sums: RunningSums, precision: Precision | None, poincare: PyTree, delta: float
) -> tuple[list[jax.Array], jax.Array, jax.Array]:
    bounds = IndexBounds(sums, precision, poincare)
    means = (sums.means.square, sums.stderr[0], sums.means.gradient)
    columns = [
        *(jnp.where(sums.kept > 0, bounds.flat.join(field), jnp.nan) for field in means),
        *bounds.interval(delta),
        *bounds.point_bounds(),
        bounds.jump,
        bounds.few_samples,
    ]
    rows = [column.reshape(sums.spread.size, -1) for column in columns]
    return rows, bounds.deviation.ravel() ** 2, bounds.constant.ravel()


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A result's figures on the host, with the names of their rows and columns."""

    outputs: Names
    inputs: Names
    columns: Columns
    variance: np.ndarray
    constant: np.ndarray
    bounds: IndexBounds
    members: dict[str, PyTree]  # Which entries each group holds.

    @classmethod
    def of(
        cls,
        bounds: IndexBounds,
        members: dict[str, PyTree],
        names: tuple[str, ...] | None,
        outputs: Outputs | None,
        delta: float,
    ) -> "Sheet":
        figures = _figures(bounds.sums, bounds.precision, bounds.poincare, delta)
        columns, variance, constant = jax.device_get(figures)
        shape = bounds.sums.spread.shape
        inputs = Names.of(bounds.sums.means.square, "x", len(shape), names)
        output_names = names_of(outputs, shape)
        return cls(output_names, inputs, Columns(*columns), variance, constant, bounds, members)

    @property
    def has_errors(self) -> bool:
        return self.bounds.precision is not None

    def of_groups(self) -> "Sheet":
        members = self.members
        masks = [
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
            for tree in members.values()
        ]
        summed = Columns(*(np.stack([x[:, m].sum(1) for m in masks], 1) for x in self.columns))
        stderr = np.stack([np.ravel(self.bounds.sums.stderr[1][name]) for name in members], 1)
        columns = summed._replace(
            stderr=stderr,
            sobol_low=np.minimum(summed.sobol_low, 1),
            sobol_high=np.minimum(summed.sobol_high, 1),
            jump=summed.jump > 0,
            few_samples=summed.few_samples > 0,
        )
        names = Names(["group"], [(len(members),)], tuple(str(name) for name in members))
        return dataclasses.replace(self, inputs=names, columns=columns)

    def ranked(self, output: int, top: int) -> list[Row]:
        own = Columns(*(column[output] for column in self.columns))
        # The bounds have no units, so they can rank inputs whose measures cannot be compared. One
        # that is void or unknown says only that the input may matter.
        lower = np.nan_to_num(own.sobol_lower)
        order = np.lexsort((-own.value, -lower, -np.fmin(own.sobol_upper, 1)))[:top]
        low, high = own.sobol_low, own.sobol_high
        if not self.has_errors:
            high = np.minimum(own.sobol_upper, 1)
            low = np.minimum(own.sobol_lower, high)

        def row(i: int, name: str) -> Row:
            flag = "jump" if own.jump[i] else "few samples" if own.few_samples[i] else ""
            return Row(name, own.value[i], own.stderr[i], low[i], high[i], flag)

        return [row(i, name) for i, name in zip(order, self.inputs.at(order), strict=True)]


def _ranking(sheet: Sheet, thing: str, output: int, top: int) -> Ranking:
    rows = []
    for name, value, stderr, low, high, flag in sheet.ranked(output, top):
        ends = " to ".join("?" if np.isnan(end) else f"{end:.3g}" for end in (low, high))
        rows.append((name, f"{value:.4g}", f"{stderr:.2g}", ends, flag))
    heading = "DGSM", "± stderr", "total Sobol index" + ", 95%" * sheet.has_errors, ""
    return Ranking(thing, len(sheet.inputs), heading, rows, "<>><<")


def render(sheet: Sheet, source: str, top: int) -> str:
    groups = sheet.of_groups() if sheet.members else None
    parts: list[str | Ranking] = []
    for output, name in enumerate(sheet.outputs.at(range(min(len(sheet.outputs), _MAX_OUTPUTS)))):
        parts.append(title(name, sheet.variance[output], sheet.constant[output]))
        parts.append(_ranking(sheet, "input", output, top))
        if groups is not None:
            parts.append(_ranking(groups, "group", output, len(groups.inputs)))
    parts += left_out(len(sheet.outputs), _MAX_OUTPUTS, "outputs")
    sums = sheet.bounds.sums
    parts.append(f"{int(sums.num_samples):,} samples, {int(sums.num_invalid):,} invalid ({source})")
    return report(parts, [_ADVICE[topic] for topic in _topics(sheet)])


def _topics(sheet: Sheet) -> list[str]:
    columns, num_invalid = sheet.columns, sheet.bounds.sums.num_invalid
    has_laws = sheet.bounds.poincare is not None
    bounded = has_laws and sheet.has_errors and num_invalid == 0
    unflagged = ~(columns.jump | columns.few_samples)
    applies = {
        "jump": columns.jump.any(),
        "few samples": (columns.few_samples & ~columns.jump).any(),
        "constant": sheet.constant.any(),
        "loose": bounded and (unflagged & (columns.sobol_high - columns.sobol_low > _LOOSE)).any(),
        "units": np.any(sheet.bounds.out_of_range),
        "dropped": num_invalid > 0 and sheet.bounds.sums.kept == sheet.bounds.sums.num_samples,
        "given": not has_laws,
        "invalid": has_laws and num_invalid > 0,
        "format 1": not sheet.has_errors,
    }
    return [topic for topic, holds in applies.items() if holds]


def to_dataframe(sheet: Sheet, groups: bool) -> "pandas.DataFrame":
    if groups and not sheet.members:
        raise ValueError("This result has no groups. Pass `groups` to the analysis.")
    order = [0] if groups else leaf_order(sheet.bounds.sums.means.square)
    sheet = sheet.of_groups() if groups else sheet
    written, kind = sheet.inputs.in_order(order), "group" if groups else "input"
    columns = {name: x[:, written] for name, x in sheet.columns._asdict().items()}
    found = frame(columns, sheet.outputs, sheet.inputs.at(written), kind)
    return found.drop(columns="mean_gradient") if groups else found
