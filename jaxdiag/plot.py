"""Charts of results. They need matplotlib: `pip install 'jaxdiag[plot]'`."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.names import Names
from jaxdiag._sensitivity.active import ActiveSubspace
from jaxdiag._sensitivity.results.index_table import IndexSheet
from jaxdiag._sensitivity.results.indices import SobolIndices
from jaxdiag._sensitivity.results.report import CONSTANT
from jaxdiag._sensitivity.results.sensitivity import Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["active_subspace", "estimate", "sensitivity", "sobol_indices"]

_NAMES = 50  # About as many as fit along an axis.
_FEW_LEAVES = 8
_COLOURS = 10  # In matplotlib's cycle.


def sobol_indices(
    result: SobolIndices,
    *,
    top: int = 20,
    output: int | tuple[int, ...] | str | None = None,
    times: ArrayLike | None = None,
    delta: float = 0.05,
    formulas: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws ranked bars of both kinds of index, with their intervals, and returns the axes.

    Without an `output`, several outputs are aggregated. Second-order indices get bars below those
    of the inputs.

    With `times`, the chart shows each index against time instead. The model's output must then be a
    series with one entry for each time, or `output` must name such a series. The other arguments
    are as in `sensitivity`.
    """
    _check(result, SobolIndices)
    sheet, top = result._sheet(checks.chance_of_a_miss(delta)), checks.count("top", top)
    label = f"Sobol index, with its {100 * (1 - delta):g}% interval"
    if times is not None:
        rows = _series(sheet.outputs, output, np.shape(times))
        ax = _axes(ax)
        _against_time(ax, sheet, rows, np.asarray(times), top, formulas)
        ax.set(xlabel="time", ylabel=label, ylim=(0, 1.02))
        return ax
    number = -1 if output is None else _output_number(sheet.outputs, output)
    order, ax = sheet.ranked(number, top)[::-1], _axes(ax)
    places, names = np.arange(len(order)), sheet.inputs.at(order)
    bars: list[tuple[str, np.ndarray, np.ndarray]] = [
        ("first-order", sheet.first[:, number, order], places + 0.2),
        ("total", sheet.total[:, number, order], places - 0.2),
    ]
    if sheet.second is not None:
        pairs = sheet.ranked_pairs(number, top)
        bars.append(("second-order", sheet.second[:, number, pairs], -1 - np.arange(len(pairs))))
        places, names = np.append(places, bars[-1][2]), names + sheet.pair_names(pairs)
    for kind, (value, low, high), heights in bars:
        ax.barh(heights, value, 0.4, xerr=np.abs([value - low, high - value]), label=kind)
    ax.set_yticks(places, names, parse_math=formulas)
    ax.set_xlabel(label)
    ax.legend(loc="lower right")
    if np.isnan(sheet.total[0, number]).all():
        _explain(ax, "There are no indices: the output is constant, or was not finite.")
    return ax


def _series(outputs: Names, output: object, shape: tuple[int, ...]) -> np.ndarray:
    """The outputs that make up the series, which has the `shape` of the times."""
    rows = outputs.entries(output) if isinstance(output, str) else range(len(outputs))
    if shape != (len(rows),) or not isinstance(output, str | None):
        raise ValueError(
            f"`times` has shape {shape}, but there are {len(rows)} outputs. Pass one time for "
            f"each, or name one series with `output`. The names are {', '.join(outputs.leaves)}."
        )
    return np.array(rows)


def _against_time(
    ax: "Axes", sheet: IndexSheet, rows: np.ndarray, times: np.ndarray, top: int, formulas: bool
) -> None:
    """An input that matters only for a while is ranked by its largest index."""
    largest = np.nan_to_num(sheet.total[0, rows]).max(0)[sheet.written]
    order = sheet.written[np.argsort(-largest, kind="stable")[: min(top, _COLOURS)]]
    for i, name in zip(order, sheet.inputs.at(order), strict=True):
        (line,) = ax.plot(times, sheet.total[0, rows, i], label=name)
        ax.plot(times, sheet.first[0, rows, i], "--", color=line.get_color())
        for figures in (sheet.first, sheet.total):
            ax.fill_between(times, *figures[1:, rows, i], color=line.get_color(), alpha=0.2, lw=0)
    for text in ax.legend(title="total (solid), first-order (dashed)").get_texts():
        text.set_parse_math(formulas)


def sensitivity(
    result: Sensitivity,
    *,
    sobol: bool = False,
    top: int = 20,
    output: int | tuple[int, ...] | str = (),
    formulas: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws ranked bars of the measures, each with one standard error, and returns the axes.

    Args:
        result: What `dgsm` returned.
        sobol: Draw `sobol_interval` in place of the measures.
        top: How many inputs to show.
        output: For a model with several outputs, the index or the name of one.
        formulas: Typeset what stands between dollar signs in a name.
        ax: The matplotlib axes; new ones by default.
    """
    _check(result, Sensitivity)
    sheet = result._sheet()
    number = _output_number(sheet.outputs, output)
    rows = sheet.ranked(number, checks.count("top", top))[::-1]
    _, value, stderr, low, high, _ = zip(*rows, strict=True)
    names = [f"{row.name} ({row.flag})" if row.flag else row.name for row in rows]
    ax = _axes(ax)
    if sobol:
        ax.barh(range(len(names)), high, color="C0", alpha=0.35, label="at most")
        ax.barh(range(len(names)), low, color="C0", label="at least")
        ax.legend(title="with 95% confidence" if sheet.has_errors else "without sampling error")
    else:
        ax.barh(range(len(names)), value, xerr=stderr)
    ax.set_yticks(range(len(names)), names, parse_math=formulas)
    ax.set_xlabel("total Sobol index" if sobol else "mean squared derivative")
    (name,) = sheet.outputs.at([number])
    if sheet.constant[number]:
        _explain(ax, f"{name} has no variance: it {CONSTANT}.")
    elif np.isnan(value).all():
        _explain(
            ax, f"{name} or its derivative was not finite at {int(result.num_invalid):,} points."
        )
    elif sobol and result._design.poincare is None:
        _explain(ax, "Sobol indices need distributions: use `dgsm`.")
    return ax


def _output_number(outputs: Names, output: int | tuple[int, ...] | str) -> int:
    if isinstance(output, str):
        found = outputs.entries(output)
    else:
        shape = outputs.shapes[0] if len(outputs.shapes) == 1 else (len(outputs),)
        index = output if isinstance(output, tuple) else (output,)
        fits = len(index) == len(shape) and all(
            -n <= i < n for i, n in zip(index, shape, strict=True)
        )
        found = [int(np.arange(len(outputs)).reshape(shape)[index])] if fits else []
    if len(found) != 1:
        some = ", ".join(outputs.at(range(min(len(outputs), 5))))
        raise ValueError(f"`output` must be the index or the name of one output, such as {some}.")
    return found[0]


def _explain(ax: "Axes", text: str) -> None:
    box = {"facecolor": "white", "edgecolor": "none"}
    ax.text(
        0.5,
        0.5,
        text,
        transform=ax.transAxes,
        ha="center",
        va="center",
        wrap=True,
        bbox=box,
        parse_math=False,
    )


def active_subspace(
    result: ActiveSubspace, *, axes: "Sequence[Axes] | None" = None
) -> "Sequence[Axes]":
    """Draws the eigenvalues, and f along the first direction, and returns the two axes.

    If the points in the second chart lie near a curve, f is nearly a function of that direction.
    """
    _check(result, ActiveSubspace)
    if np.ndim(result.trace):
        raise ValueError("`result` is a batch of results. Pick one with `jax.tree.map`.")
    if axes is None:
        axes = list(_pyplot().subplots(1, 2, figsize=(8, 3.2), layout="constrained")[1])
    left, right = axes
    numbers = np.arange(1, len(result.eigenvalues) + 1)
    left.errorbar(numbers, result.eigenvalues, result.eigenvalues_stderr, fmt="o-", capsize=3)
    left.set(xlabel="direction", ylabel="eigenvalue")
    left.locator_params(axis="x", integer=True, min_n_ticks=1)
    if result.eigenvalues[0] > 0:
        left.set_yscale("log")
    else:
        _explain(left, "f has no slope at any of the points, or is not finite.")
    right.plot(*np.asarray(result._scatter), ".", alpha=0.6)
    right.set(xlabel="place along the first direction", ylabel="f")
    return axes


def estimate(
    result: Estimate, *, delta: float = 0.05, simultaneous: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Draws every entry in order, in the band of `result.interval`, and returns the axes.

    Complex entries get one line for each part. The leaves are named, and their edges marked.
    """
    _check(result, Estimate)
    if np.ndim(result.num_probes):
        raise ValueError("`result` is a batch of estimates. Pick one with `jax.tree.map`.")
    value, low, high = (
        np.asarray(trees.flatten(jax.tree.leaves(tree)))
        for tree in (result.value, *result.interval(delta, simultaneous=simultaneous))
    )
    ax = _axes(ax)
    entries = np.arange(len(value))
    band = f"{100 * (1 - delta):g}% interval" + ("" if result.proven else " (approximate)")
    parts = {"real part": np.real, "imaginary part": np.imag}
    for label, part in (parts if np.iscomplexobj(value) else {"estimate": np.real}).items():
        ax.plot(entries, part(value), marker="." if len(value) < 50 else None, label=label)
        ax.fill_between(entries, part(low), part(high), alpha=0.3, linewidth=0, label=band)
    _name_leaves(ax, result)
    ax.legend()
    return ax


def _name_leaves(ax: "Axes", result: Estimate) -> None:
    leaves = jax.tree.leaves_with_path(result.value)
    ax.set_xlabel("entry")
    if not leaves[0][0]:
        return
    edges = np.array(trees.offsets(leaf.size for _, leaf in leaves)) - 0.5
    for edge in edges[1:-1]:
        ax.axvline(edge, color="0.8", linewidth=0.5)
    # Names of leaves that are too close together would overlap, so the larger leaf's is kept.
    centres = (edges[1:] + edges[:-1]) / 2
    named: list[int] = []
    for i in np.argsort(-np.diff(edges), kind="stable"):
        crowded = any(abs(centres[i] - centres[j]) < edges[-1] / _NAMES for j in named)
        if not crowded or len(leaves) <= _FEW_LEAVES:
            named.append(int(i))
    named.sort()
    names = [trees.leaf_name(leaves[i][0], "value") for i in named]
    ax.set_xticks(centres[named], names, rotation=90, fontsize="small", parse_math=False)


def _check(result: object, kind: type) -> None:
    if not isinstance(result, kind):
        raise TypeError(
            f"`result` must be of type {kind.__name__}, got {checks.describe(result)}. "
            "`jaxdiag.plot` has `estimate`, `sobol_indices`, `sensitivity` and `active_subspace`."
        )


def _pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: `pip install 'jaxdiag[plot]'`.") from error
    return pyplot


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax
