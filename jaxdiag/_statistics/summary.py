"""An `Estimate` as a short table."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdiag._statistics.intervals import PROVEN, Law
from jaxdiag._statistics.table import left_out, paragraphs, table
from jaxdiag._vectors import trees
from jaxdiag._vectors.order import leaf_order
from jaxdiag._vectors.trees import PyTree

TOTAL_INDICES = "total_indices"
_INDICES = (TOTAL_INDICES, "sobol_indices")
_MAX_ROWS = 48
_MAX_ENTRIES = 10  # One array of up to this size is shown entry by entry.
_SAMPLED = 20_000  # Of a leaf's entries. They fix its medians to about 1%.

# By the start of a result's source. The first that fits applies.
_BETTER = {
    "CurvaturePropagation": "Use `method=LocalCurvature()`, which trades noise for some bias.",
    "LocalCurvature": "Add probes, or use `gauss_newton_diagonal`.",
    "gauss_newton": "Add probes, or for few outputs use `method=Exact()`.",
    "fisher": "Add probes; for cross-entropy or squared error, use `gauss_newton_diagonal`.",
    "empirical_fisher": "Add probes.",
    "gram": "Add probes.",
    "sobol_indices": "Add samples, or lower `tolerance`.",
    TOTAL_INDICES: 'Add samples, or use `sampling="sobol"`.',
    "LowRank": "Add probes, or for a sparse matrix use `method=Coloring(...)`.",
    "XDiag": "Add probes, or for a symmetric matrix use `method=LowRank()`.",
    "Coloring": "Use more colours, as from `Coloring.from_pattern` with a larger `distance`.",
    "": "For a network's Hessian, call `hessian_diagonal(loss, params, key)` with no `num_probes`, "
    "or pass `method=LocalCurvature()`. For another matrix, try `method=LowRank()`.",
}
_NO_INDICES = (
    "An output that is constant has no indices, and is left out of the medians. So is one that was "
    "not finite at some point, unless `drop_invalid=True`."
)
_NOT_CONVEX = (
    " Unless the model or the loss gives NaN, the loss is not convex in the model's output: use "
    "`fisher_diagonal`."
)


class _Row(NamedTuple):
    name: str
    shape: tuple[int, ...]
    value: complex  # The entry itself, or the median size of several.
    stderr: float

    @classmethod
    def of(cls, name: str, value: jax.Array, stderr: jax.Array, skips_nan: bool) -> "_Row":
        values, errors = np.asarray(value).ravel(), np.asarray(stderr).ravel()
        if values.size == 1:
            return cls(name, np.shape(value), values[0], errors[0])
        if np.isnan(values).all() if skips_nan else np.isnan(values).any():
            return cls(name, np.shape(value), np.nan, np.nan)
        # Entries that are exactly 0, such as a table's unused rows, would hide the others.
        counted = np.flatnonzero(((values != 0) | (errors != 0)) & ~np.isnan(values))
        picked = counted[np.linspace(0, len(counted) - 1, min(len(counted), _SAMPLED), dtype=int)]
        medians = [np.median(np.abs(x[picked])) if len(picked) else 0.0 for x in (values, errors)]
        return cls(name, np.shape(value), *medians)

    @property
    def is_noise(self) -> bool:
        """Noise alone has a median size of 0.67 errors. Values as large as it make that 1."""
        return bool(abs(self.value) < self.stderr < np.inf)


class Measured(NamedTuple):
    """An estimate's relative error on some exact entries."""

    num_entries: int
    median_error: float
    norm_error: float


def render(
    value: PyTree,
    stderr: PyTree,
    *,
    source: str,
    law: Law,
    num_probes: int,
    converged: bool,
    measured: Measured | None,
) -> str:
    rows = _rows(value, stderr, of_indices=source.startswith(_INDICES))
    remarks = _remarks(rows, source) + _of_bias(law, measured)
    if source.startswith(_INDICES) and any(np.isnan(x).any() for x in jax.tree.leaves(value)):
        remarks.append(_NO_INDICES)
    remarks += [] if converged else ["It did not converge."]
    heading = _heading(source, law, num_probes, measured)
    return "\n".join([heading, *_table(rows), *paragraphs(remarks)])


def _rows(values: PyTree, stderrs: PyTree, of_indices: bool) -> list[_Row]:
    leaves = jax.tree.leaves_with_path(values)
    errors = jax.tree.leaves(stderrs)
    names = [trees.leaf_name(path, "value") for path, _ in leaves]
    if len(leaves) == 1 and 1 < np.size(errors[0]) <= _MAX_ENTRIES:
        value, stderr = np.asarray(leaves[0][1]), np.asarray(errors[0])
        return [
            _Row(f"{names[0]}{list(i)}", (), value[i].item(), stderr[i].item())
            for i in np.ndindex(value.shape)
        ]
    # A Hessian's layers are easiest to find sorted, and a model's inputs as they were written.
    order = leaf_order(values) if of_indices else range(len(leaves))
    return [_Row.of(names[i], leaves[i][1], errors[i], of_indices) for i in order]


def _heading(source: str, law: Law, count: int, measured: Measured | None) -> str:
    units = {TOTAL_INDICES: "sample", "sobol_indices": "run"}
    unit = next((name for start, name in units.items() if source.startswith(start)), "probe")
    cost = f"{count:,} {unit}{'s' * (count != 1)}"
    interval = "unbounded" if law == "biased" else "proven" if law in PROVEN else "approximate"
    if measured is not None:
        cost, interval = f"{cost} and {measured.num_entries:,} exact entries", "calibrated"
    return f"Estimate by {source}: {cost}, interval {interval}"


def _table(rows: list[_Row]) -> list[str]:
    single = all(row.shape == () for row in rows)
    cells = [
        ("leaf", "", "value", "stderr", "ratio")
        if single
        else ("leaf", "shape", "median |value|", "median stderr", "ratio")
    ]
    for name, shape, value, stderr in rows[:_MAX_ROWS]:
        with np.errstate(all="ignore"):
            ratio = np.divide(stderr, abs(value)) if stderr != 0 else 0.0
        size = "×".join(str(n) for n in shape)
        cells.append((name, size, f"{value:.4g}", f"{stderr:.2g}", f"{ratio:.2g}"))
    return table(cells, "<<>>>") + left_out(len(rows), _MAX_ROWS, "leaves")


def _remarks(rows: list[_Row], source: str) -> list[str]:
    remarks = []
    noisy = sum(row.is_noise for row in rows)
    if noisy:
        where = f" in {noisy} of {len(rows)} rows" if len(rows) > 1 else ""
        better = next(text for start, text in _BETTER.items() if source.startswith(start))
        remarks.append(f"The error exceeds the values{where}, so those are mostly noise. {better}")
    if any(np.isinf(row.stderr) for row in rows):
        remarks.append(
            "The error is unknown. It takes at least two probes, or sweeps of a colouring."
        )
    if any(np.isnan(row.value) for row in rows):
        cause = _NOT_CONVEX if source.startswith("gauss_newton") else ""
        remarks.append(f"Some values are NaN.{cause}")
    return remarks


def _of_bias(law: Law, measured: Measured | None) -> list[str]:
    if measured is not None:
        return [
            f"On the exact entries it is {measured.median_error:.1%} off for the median one, and "
            f"{measured.norm_error:.1%} in the 2-norm. `interval` counts all of that error, and "
            "`stderr` only the noise."
        ]
    if law == "biased":
        return ["The method's bias is not in `stderr`. `calibrate` and `spot_check` measure it."]
    return []
