"""An `Estimate` as a short table."""

import collections
import dataclasses
import re
from typing import NamedTuple

import jax
import numpy as np

from jaxdiag._core.statistics import intervals, looks
from jaxdiag._core.statistics.description import Description, Law, Traits
from jaxdiag._core.statistics.measured import Measured
from jaxdiag._core.statistics.table import left_out, paragraphs, table
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.order import leaf_order
from jaxdiag._core.vectors.trees import PyTree, Vector

DELTA = 0.05  # Of the interval that the heading speaks of.
_MAX_ROWS = 20
_LARGE_ERROR = 0.2  # Of the median entry. Above it, a call that would lower it is named.
_ROUNDING = 1e-6  # Of the largest row. One whose error is below this is 0, and no noise.
_MAX_ENTRIES = 10  # One array of up to this size is shown entry by entry.
_SAMPLED = 20_000  # Of a leaf's entries. They fix its medians to about 1%.

_INEXACT = 0.01  # Of an entry. If its interval is wider, the result is not called exact.

_DOUBTS = {
    "solver": "`matvec` runs a solver, or calls the host. An error that is itself linear, such as "
    "a stored factor's, does not show in its products. For the diagonal of an inverse, use "
    "`inverse_diagonal`, which checks every solve. Or give `interval` a `product_error`.",
    "unchecked": "A training step keeps the loss's own precision, which may be less than "
    "float32's, and does not measure its error. `hessian_diagonal` does.",
}


class Errors(NamedTuple):
    """For each leaf: `stderr`, its part that is sampling noise, and half the 95% interval."""

    stderr: Vector
    noise: Vector
    width: Vector


class _Row(NamedTuple):
    name: str
    shape: str
    size: int
    value: complex  # The entry itself, or the median size of several.
    stderr: float
    noise: float
    width: float

    @classmethod
    def of(cls, name: str, value: Vector, errors: Errors, skips_nan: bool) -> "_Row":
        """The row of one leaf, or of several."""
        columns = [np.concatenate([np.ravel(x) for x in each]) for each in (value, *errors)]
        values, _, noise, _ = columns
        shape = (
            "×".join(map(str, np.shape(value[0]))) if len(value) == 1 else f"{len(value)} leaves"
        )
        if values.size == 1:
            return cls(name, shape, 1, *(x[0] for x in columns))
        if np.isnan(values).all() if skips_nan else np.isnan(values).any():
            return cls(name, shape, values.size, np.nan, np.nan, np.nan, np.nan)
        # Entries that are exactly 0, such as a table's unused rows, would hide the others.
        counted = np.flatnonzero(((values != 0) | (noise != 0)) & ~np.isnan(values))
        counted = counted if len(counted) else np.flatnonzero(~np.isnan(values))
        picked = counted[np.linspace(0, len(counted) - 1, min(len(counted), _SAMPLED), dtype=int)]
        medians = [np.median(np.abs(x[picked])) if len(picked) else 0.0 for x in columns]
        return cls(name, shape, values.size, *medians)

    @property
    def is_noise(self) -> bool:
        """Noise alone has a median size of 0.67 errors. Values as large as it make that 1."""
        return bool(abs(self.value) < self.noise < np.inf)


class Run(NamedTuple):
    """What is known of an estimate only once it has been computed."""

    num_probes: int
    count: int  # type: ignore[assignment]
    looks: jax.Array
    converged: bool
    measured: Measured | None


def render(value: PyTree, errors: Errors, description: Description, run: Run) -> str:
    traits = description.traits
    choice = int(looks.choice(run.looks)) if traits.choices else 0
    name = description.label
    if choice:
        name = dataclasses.replace(description, method=traits.choices[choice - 1].name).label
    modest = re.sub(r" that is exact to rounding| \(exact\)", "", name)
    modest = re.sub(r"^Exact", "unit vectors", modest)
    claims_exact = modest != name or description.laws[choice] == "exact"
    if spoiled := _num_inexact(value, errors.width) if claims_exact else 0:
        name = modest
    unit = "solve" if "inverse" in description.tags else traits.unit
    cost = f"{run.num_probes:,} {unit}{'s' * (run.num_probes != 1)}"
    if run.measured is not None and run.measured.num_entries:
        cost += f" and {run.measured.num_entries:,} exact entries"
    rows = _rows(value, errors, traits.of_matrix)
    has_nan = any(np.isnan(x).any() for x in jax.tree.leaves(value))
    unknown = any(np.isinf(row.stderr) for row in rows)
    verdict, about_interval = _interval(description, description.laws[choice], run, unknown)
    if has_nan and (traits.of_matrix or not run.converged):
        verdict, about_interval = "unknown", []
    if run.measured is not None and traits.spend_more and not has_nan:
        is_large = run.measured.median > _LARGE_ERROR
        remarks = about_interval + (
            [_how_to_lower(rows, run, traits.spend_more)] if is_large else []
        )
    else:
        remarks = _remarks(rows, traits, has_nan) + about_interval
    if spoiled:
        remarks.append(
            f"It is not exact: {spoiled:,} of the values may be over {_INEXACT:.0%} off, through "
            "the products' own error. Compute in more precision, such as float64."
        )
    remarks += [] if run.converged else ["It did not converge."]
    heading = f"Estimate by {name}: {cost}, interval {verdict}"
    return "\n".join([heading, *_table(rows), *paragraphs(remarks)])


def _num_inexact(value: PyTree, widths: Vector) -> int:
    """An entry that came out as exactly 0 has no digits to lose, unless its error is unknown."""
    pairs = zip(map(np.abs, jax.tree.leaves(value)), map(np.asarray, widths), strict=True)
    return sum(int(np.sum((h > _INEXACT * x) & ((x > 0) | np.isinf(h)))) for x, h in pairs)


def _interval(description: Description, law: Law, run: Run, unknown: bool) -> tuple[str, list[str]]:
    """What the heading calls the interval, and the remarks that explain it."""
    if run.measured is not None and run.measured.num_entries:
        return "calibrated", [_measured(run.measured)]
    if law == "biased" and run.measured is None:
        return "unbounded", [
            "The method's bias is not in `stderr`. `calibrate` and `spot_check` measure it."
        ]
    if law == "signs" and run.count < (needed := int(intervals.fewest_signs(run.looks, DELTA))):
        sample = description.traits.sample
        each = 1 if sample == description.traits.unit else run.num_probes // run.count
        budget = run.num_probes + (needed - run.count) * each
        return "unbounded", [
            f"A 95% interval takes at least {needed} {sample}s, and this has {run.count}. Pass "
            f"`num_probes={budget}` or more to bound it."
        ]
    if unknown and run.count < 2:
        return "unbounded", []
    doubts = [text for tag, text in _DOUBTS.items() if tag in description.tags]
    has_theorem = description.proven or run.measured is not None
    return "proven" if has_theorem and not doubts else "approximate", doubts


def _measured(found: Measured) -> str:
    ends = "" if found.range is None else " (90% range: {:.1%} to {:.1%})".format(*found.range)
    return (
        f"By the exact entries, the median one of all is {found.median:.1%} off{ends}. `interval` "
        "counts all of that error."
    )


def _how_to_lower(rows: list[_Row], run: Run, call: str) -> str:
    assert run.measured is not None
    sizes = np.array([row.size for row in rows])
    ratios = np.array([row.noise / abs(row.value) if row.value else 0.0 for row in rows])
    # The median size of a normal error is two thirds of its standard error.
    noise = 2 / 3 * np.quantile(ratios, 0.5, weights=sizes, method="inverted_cdf")
    exact = f"`{call.format(sizes.sum())}` is exact, at one product for each entry."
    if 2 * noise < run.measured.median or 16 * run.count >= sizes.sum():
        return exact
    return f"Much of it is noise, which `{call.format(16 * run.count)}` would cut fourfold. {exact}"


def _rows(values: PyTree, errors: Errors, of_matrix: bool) -> list[_Row]:
    leaves = jax.tree.leaves_with_path(values)
    # NNX wraps each array, which adds the same last step to every path.
    names = [trees.leaf_name(path, "value").removesuffix(".value") for path, _ in leaves]
    if len(leaves) == 1 and 1 < np.size(leaves[0][1]) <= _MAX_ENTRIES:
        columns = [np.asarray(x) for x in (leaves[0][1], *(each[0] for each in errors))]
        return [
            _Row(f"{names[0]}{list(i)}", "", 1, *(x[i].item() for x in columns))
            for i in np.ndindex(columns[0].shape)
        ]
    # A Hessian's layers are easiest to find sorted, and a model's inputs as they were written.
    order = range(len(leaves)) if of_matrix else leaf_order(values)
    groups = (
        _grouped({i: names[i] for i in order}) if of_matrix else [(names[i], [i]) for i in order]
    )

    def of_group(name: str, group: list[int]) -> _Row:
        own = Errors(*([each[i] for i in group] for each in errors))
        return _Row.of(name, [leaves[i][1] for i in group], own, not of_matrix)

    return [of_group(*each) for each in groups]


def _grouped(names: dict[int, str]) -> list[tuple[str, list[int]]]:
    """Few enough rows for a screen. The layers' numbers go first, then the names' last parts."""
    if len(names) <= _MAX_ROWS:
        return [(name, [i]) for i, name in names.items()]
    parts = {i: re.sub(r"\d+", "*", name).split(".") for i, name in names.items()}
    for depth in range(max(map(len, parts.values())), 0, -1):
        groups = collections.defaultdict(list)
        for i, own in parts.items():
            groups[".".join(own[:depth] + ["*"] * (len(own) > depth))].append(i)
        if len(groups) <= _MAX_ROWS:
            break
    return [(name if len(group) > 1 else names[group[0]], group) for name, group in groups.items()]


def _table(rows: list[_Row]) -> list[str]:
    single = all(row.shape == "" for row in rows)
    cells = [
        ("leaf", "", "value", "stderr", "ratio", "95% ±")
        if single
        else ("leaf", "shape", "median |value|", "median stderr", "ratio", "95% ±")
    ]
    for name, shape, _, value, stderr, _, width in rows[:_MAX_ROWS]:
        with np.errstate(all="ignore"):
            ratio = np.divide(stderr, abs(value)) if stderr != 0 else 0.0
        cells.append((name, shape, f"{value:.4g}", f"{stderr:.2g}", f"{ratio:.2g}", f"{width:.2g}"))
    return table(cells, "<<>>>>") + left_out(len(rows), _MAX_ROWS, "leaves")


def _remarks(rows: list[_Row], traits: Traits, has_nan: bool) -> list[str]:
    remarks = []
    least = _ROUNDING * max(abs(row.value) for row in rows)
    noisy = sum(row.is_noise and row.noise > least for row in rows)
    if noisy:
        where = f" in {noisy} of {len(rows)} rows" if len(rows) > 1 else ""
        remarks.append(
            f"The error exceeds the values{where}, so those are mostly noise. {traits.advice}"
        )
    if any(np.isinf(row.stderr) for row in rows):
        remarks.append(
            "The error is unknown. It takes finite products, and at least two probes, or sweeps of "
            "a colouring."
        )
    if has_nan:
        remarks.append(f"Some values are NaN. {traits.if_nan}")
    return remarks
