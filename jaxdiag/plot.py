"""Charts of results. They need matplotlib: `pip install 'jaxdiag[plot]'`."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._sensitivity.result import Sensitivity
from jaxdiag._sensitivity.table import ranked
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._vectors import trees

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["estimate", "sensitivity"]


def sensitivity(
    result: Sensitivity,
    *,
    sobol: bool = False,
    top: int = 20,
    output: int | tuple[int, ...] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws ranked bars of the measures, each with one standard error, and returns the axes.

    Args:
        result: What `dgsm` returned.
        sobol: Draw the bounds on the total Sobol indices in place of the measures.
        top: How many inputs to show.
        output: For an array-valued model, the index of the output.
        ax: The matplotlib axes; new ones by default.
    """
    _check(result, Sensitivity, "estimate")
    output = output if isinstance(output, tuple) else (output,)
    if len(output) != result.variance.ndim:
        raise ValueError(f"`output` must index an array of shape {result.variance.shape}.")
    rows = ranked(result, output, checks.count("top", top))[::-1]
    names, value, stderr, lower, upper = zip(*rows, strict=True)
    ax = _axes(ax)
    if sobol:
        ax.barh(names, upper, color="C0", alpha=0.35, label="upper bound")
        ax.barh(names, lower, color="C0", label="lower bound")
        ax.legend()
    else:
        ax.barh(names, value, xerr=stderr)
    ax.set_xlabel("total Sobol index" if sobol else "mean squared derivative")
    return ax


def estimate(
    result: Estimate, *, delta: float = 0.05, simultaneous: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Draws every entry in order, in the band of `result.interval`, and returns the axes.

    Complex entries get one line for each part. The edges between leaves are marked.
    """
    _check(result, Estimate, "sensitivity")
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
    for edge in np.cumsum([leaf.size for leaf in jax.tree.leaves(result.value)])[:-1]:
        ax.axvline(edge - 0.5, color="0.8", linewidth=0.5)
    ax.set_xlabel("entry")
    ax.legend()
    return ax


def _check(result: object, kind: type, other: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(
            f"`result` must be of type {kind.__name__}, got {checks.describe(result)}. "
            f"See also `jaxdiag.plot.{other}`."
        )


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: `pip install 'jaxdiag[plot]'`.") from error
    return pyplot.subplots(layout="constrained")[1]
