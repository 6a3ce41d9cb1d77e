"""An `Estimate` as a short table."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxdiag._statistics import intervals, looks
from jaxdiag._statistics.description import Description, Law, Traits
from jaxdiag._statistics.table import left_out, paragraphs, table
from jaxdiag._vectors import trees
from jaxdiag._vectors.order import leaf_order
from jaxdiag._vectors.trees import PyTree

_DELTA = 0.05  # Of the interval that the heading speaks of.
_MAX_ROWS = 48
_MAX_ENTRIES = 10  # One array of up to this size is shown entry by entry.
_SAMPLED = 20_000  # Of a leaf's entries. They fix its medians to about 1%.

_SOLVER = (
    "`matvec` runs an iteration, or calls the host. The interval assumes that its products are "
    "exact, as those of a converged solver are. `spot_check` shows if they are not, and `interval` "
    "takes their error as `product_error`."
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


class Run(NamedTuple):
    """What is known of an estimate only once it has been computed."""

    num_probes: int
    count: int  # type: ignore[assignment]
    looks: jax.Array
    converged: bool
    measured: Measured | None


def render(value: PyTree, stderr: PyTree, description: Description, run: Run) -> str:
    traits = description.traits
    choice = int(looks.choice(run.looks)) if traits.choices else 0
    name = description.label
    if choice:
        name = dataclasses.replace(description, method=traits.choices[choice - 1].name).label
    unit = "solve" if "inverse" in description.tags else traits.unit
    cost = f"{run.num_probes:,} {unit}{'s' * (run.num_probes != 1)}"
    if run.measured is not None:
        cost += f" and {run.measured.num_entries:,} exact entries"
    rows = _rows(value, stderr, traits.of_matrix)
    has_nan = any(np.isnan(x).any() for x in jax.tree.leaves(value))
    unknown = any(np.isinf(row.stderr) for row in rows)
    verdict, about_interval = _interval(description, description.laws[choice], run, unknown)
    if has_nan and not run.converged:
        verdict, about_interval = "unknown", []
    remarks = _remarks(rows, traits, has_nan) + about_interval
    remarks += [] if run.converged else ["It did not converge."]
    heading = f"Estimate by {name}: {cost}, interval {verdict}"
    return "\n".join([heading, *_table(rows), *paragraphs(remarks)])


def _interval(description: Description, law: Law, run: Run, unknown: bool) -> tuple[str, list[str]]:
    """What the heading calls the interval, and the remarks that explain it."""
    if run.measured is not None:
        return "calibrated", [
            f"On the exact entries it is {run.measured.median_error:.1%} off for the median one, "
            f"and {run.measured.norm_error:.1%} in the 2-norm. `interval` counts all of that "
            "error, and `stderr` only the noise."
        ]
    if law == "biased":
        return "unbounded", [
            "The method's bias is not in `stderr`. `calibrate` and `spot_check` measure it."
        ]
    if law == "signs" and run.count < (needed := int(intervals.fewest_signs(run.looks, _DELTA))):
        sample = description.traits.sample
        each = 1 if sample == description.traits.unit else run.num_probes // run.count
        budget = run.num_probes + (needed - run.count) * each
        return "unbounded", [
            f"A 95% interval takes at least {needed} {sample}s, and this has {run.count}. Pass "
            f"`num_probes={budget}` or more to bound it."
        ]
    if unknown and run.count < 2:
        return "unbounded", []
    if description.proven and "solver" in description.tags:
        return "proven if the solver converged", [_SOLVER]
    return "proven" if description.proven else "approximate", []


def _rows(values: PyTree, stderrs: PyTree, of_matrix: bool) -> list[_Row]:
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
    order = range(len(leaves)) if of_matrix else leaf_order(values)
    return [_Row.of(names[i], leaves[i][1], errors[i], skips_nan=not of_matrix) for i in order]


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


def _remarks(rows: list[_Row], traits: Traits, has_nan: bool) -> list[str]:
    remarks = []
    noisy = sum(row.is_noise for row in rows)
    if noisy:
        where = f" in {noisy} of {len(rows)} rows" if len(rows) > 1 else ""
        remarks.append(
            f"The error exceeds the values{where}, so those are mostly noise. {traits.advice}"
        )
    if any(np.isinf(row.stderr) for row in rows):
        remarks.append(
            "The error is unknown. It takes at least two probes, or sweeps of a colouring."
        )
    if has_nan:
        remarks.append(f"Some values are NaN. {traits.if_nan}")
    return remarks
