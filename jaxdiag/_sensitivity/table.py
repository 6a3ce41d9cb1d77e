"""A `Sensitivity` as rows: ranked, as text, and as a DataFrame."""

import dataclasses
import textwrap
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._sensitivity.names import Names
from jaxdiag._sensitivity.outputs import names_of
from jaxdiag._vectors import trees

if TYPE_CHECKING:
    import pandas

    from jaxdiag._sensitivity.result import Sensitivity

_MAX_OUTPUTS = 5
_LOOSE = 0.5  # A wider range is worth refining.

CONSTANT = "is constant up to rounding, so it has no Sobol indices"
_ADVICE = {
    "jump": "jump: f jumps as this input varies, or may. Derivatives do not see that, so there is "
    "no upper bound. Use `total_indices`.",
    "few samples": "few samples: a few of them carry this measure, or none, so it may be far too "
    "small. The input is unused, or acts only in a small region. Add samples, or use "
    "`total_indices`.",
    "constant": "If a small change is lost beside a large offset, subtract the offset inside f, or "
    "use float64.",
    "loose": "Where a range is too wide, `total_indices` gives the index itself.",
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


def is_printable(result: "Sensitivity") -> bool:
    """False for a batch of results, a traced one, and one that holds placeholders."""
    return trees.is_concrete(result) and getattr(result.num_samples, "shape", None) == ()


@jax.jit
def _figures(result: "Sensitivity", delta: float) -> tuple[list[jax.Array], jax.Array, jax.Array]:
    bounds, sums = result._bounds, result._tally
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
    has_errors: bool

    @classmethod
    def of(cls, result: "Sensitivity", delta: float = 0.05) -> "Sheet":
        if not is_printable(result):
            raise ValueError(
                "Only one concrete result can be shown. Index a batch with `jax.tree.map`."
            )
        columns, variance, constant = jax.device_get(_figures(result, delta))
        shape = result._tally.spread.shape
        inputs = Names.of(result._tally.means.square, "x", len(shape), result._names)
        has_errors = result._precision is not None
        outputs = names_of(result._outputs, shape)
        return cls(outputs, inputs, Columns(*columns), variance, constant, has_errors)

    def of_groups(self, result: "Sensitivity") -> "Sheet":
        members = result._design.members
        masks = [
            np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
            for tree in members.values()
        ]
        summed = Columns(*(np.stack([x[:, m].sum(1) for m in masks], 1) for x in self.columns))
        stderr = np.stack([np.ravel(result._tally.stderr[1][name]) for name in members], 1)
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


def _lines(title: str, rows: list[Row], heading: str) -> list[str]:
    width = max(len(title), *(len(row.name) for row in rows))
    lines = [f"{title:<{width}}  {'DGSM':>10}  {'± stderr':>9}  {heading}"]
    for name, value, stderr, low, high, flag in rows:
        ends = " to ".join("?" if np.isnan(end) else f"{end:.3g}" for end in (low, high))
        lines.append(f"{name:<{width}}  {value:>10.4g}  {stderr:>9.2g}  {ends:<23}{flag}".rstrip())
    return lines


def render(result: "Sensitivity", top: int) -> str:
    sheet = Sheet.of(result)
    groups = sheet.of_groups(result) if result._design.members else None
    heading = "total Sobol index, 95%" if sheet.has_errors else "total Sobol index"
    shown = range(min(len(sheet.outputs), _MAX_OUTPUTS))
    lines = []
    for output, name in zip(shown, sheet.outputs.at(shown), strict=True):
        variance = f"has variance {sheet.variance[output]:.4g}"
        lines.append(f"{name} {CONSTANT if sheet.constant[output] else variance}")
        lines += _lines("input", sheet.ranked(output, top), heading)
        if len(sheet.inputs) > top:
            lines.append(f"… and {len(sheet.inputs) - top:,} more inputs")
        if groups is not None:
            lines += _lines("group", groups.ranked(output, len(groups.inputs)), heading)
    if len(sheet.outputs) > _MAX_OUTPUTS:
        lines.append(f"… and {len(sheet.outputs) - _MAX_OUTPUTS:,} more outputs")
    counts = f"{int(result.num_samples):,} samples, {int(result.num_invalid):,} invalid"
    advice = [textwrap.fill(_ADVICE[topic], 100) for topic in _topics(result, sheet)]
    return "\n".join([*lines, f"{counts} ({result._source})", *advice])


def _topics(result: "Sensitivity", sheet: Sheet) -> list[str]:
    columns = sheet.columns
    has_laws = result._design.poincare is not None
    bounded = has_laws and sheet.has_errors and result.num_invalid == 0
    unflagged = ~(columns.jump | columns.few_samples)
    applies = {
        "jump": columns.jump.any(),
        "few samples": (columns.few_samples & ~columns.jump).any(),
        "constant": sheet.constant.any(),
        "loose": bounded and (unflagged & (columns.sobol_high - columns.sobol_low > _LOOSE)).any(),
        "given": not has_laws,
        "invalid": has_laws and result.num_invalid > 0,
        "format 1": not sheet.has_errors,
    }
    return [topic for topic, holds in applies.items() if holds]


def to_dataframe(result: "Sensitivity", delta: float, groups: bool) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "`to_dataframe` needs pandas: `pip install 'jaxdiag[pandas]'`."
        ) from error
    sheet = Sheet.of(result, delta)
    if groups and not result._design.members:
        raise ValueError("This result has no groups. Pass `groups` to the analysis.")
    sheet = sheet.of_groups(result) if groups else sheet
    index = pandas.Index(
        sheet.inputs.at(range(len(sheet.inputs))), name="group" if groups else "input"
    )
    if result._tally.spread.ndim:
        outputs = pandas.Index(sheet.outputs.at(range(len(sheet.outputs))), name="output")
        index = pandas.MultiIndex.from_product([outputs, index])
    frame = pandas.DataFrame(
        {name: x.ravel() for name, x in sheet.columns._asdict().items()}, index
    )
    return frame.drop(columns="mean_gradient") if groups else frame
