"""An `Estimate` as a short table."""

import collections
import dataclasses
import re
from typing import NamedTuple

import jax
import numpy as np

from jaxdiag._statistics import intervals, looks
from jaxdiag._statistics.description import Description, Law, Traits
from jaxdiag._statistics.measured import Measured
from jaxdiag._statistics.table import left_out, paragraphs, table
from jaxdiag._vectors import trees
from jaxdiag._vectors.order import leaf_order
from jaxdiag._vectors.trees import PyTree, Vector

_DELTA = 0.05  # Of the interval that the heading speaks of.
_MAX_ROWS = 20
_LARGE_ERROR = 0.2  # Of the median entry. Above it, a call that would lower it is named.
_ROUNDING = 1e-6  # Of the largest row. One whose error is below this is 0, and no noise.
_MAX_ENTRIES = 10  # One array of up to this size is shown entry by entry.
_SAMPLED = 20_000  # Of a leaf's entries. They fix its medians to about 1%.

_SOLVER = (
    "`matvec` runs an iteration, or calls the host. The interval assumes that its products are "
    "exact, as those of a converged solver are. `spot_check` shows if they are not, and `interval` "
    "takes their error as `product_error`."
)


class _Row(NamedTuple):
    name: str
    shape: str
    size: int
    value: complex  # The entry itself, or the median size of several.
    stderr: float

    @classmethod
    def of(cls, name: str, value: Vector, stderr: Vector, skips_nan: bool) -> "_Row":
        """The row of one leaf, or of several."""
        values, errors = (np.concatenate([np.ravel(x) for x in each]) for each in (value, stderr))
        shape = (
            "×".join(map(str, np.shape(value[0]))) if len(value) == 1 else f"{len(value)} leaves"
        )
        if values.size == 1:
            return cls(name, shape, 1, values[0], errors[0])
        if np.isnan(values).all() if skips_nan else np.isnan(values).any():
            return cls(name, shape, values.size, np.nan, np.nan)
        # Entries that are exactly 0, such as a table's unused rows, would hide the others.
        counted = np.flatnonzero(((values != 0) | (errors != 0)) & ~np.isnan(values))
        picked = counted[np.linspace(0, len(counted) - 1, min(len(counted), _SAMPLED), dtype=int)]
        medians = [np.median(np.abs(x[picked])) if len(picked) else 0.0 for x in (values, errors)]
        return cls(name, shape, values.size, *medians)

    @property
    def is_noise(self) -> bool:
        """Noise alone has a median size of 0.67 errors. Values as large as it make that 1."""
        return bool(abs(self.value) < self.stderr < np.inf)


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
    if run.measured is not None and run.measured.num_entries:
        cost += f" and {run.measured.num_entries:,} exact entries"
    rows = _rows(value, stderr, traits.of_matrix)
    has_nan = any(np.isnan(x).any() for x in jax.tree.leaves(value))
    unknown = any(np.isinf(row.stderr) for row in rows)
    verdict, about_interval = _interval(description, description.laws[choice], run, unknown)
    if has_nan and not run.converged:
        verdict, about_interval = "unknown", []
    if run.measured is not None and traits.spend_more and not has_nan:
        is_large = run.measured.median > _LARGE_ERROR
        remarks = about_interval + (
            [_how_to_lower(rows, run, traits.spend_more)] if is_large else []
        )
    else:
        remarks = _remarks(rows, traits, has_nan) + about_interval
    remarks += [] if run.converged else ["It did not converge."]
    heading = f"Estimate by {name}: {cost}, interval {verdict}"
    return "\n".join([heading, *_table(rows), *paragraphs(remarks)])


def _interval(description: Description, law: Law, run: Run, unknown: bool) -> tuple[str, list[str]]:
    """What the heading calls the interval, and the remarks that explain it."""
    if run.measured is not None:
        return (
            ("calibrated", [_measured(run.measured)])
            if run.measured.num_entries
            else ("proven", [])
        )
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


def _measured(found: Measured) -> str:
    ends = "" if found.range is None else " (90% range: {:.1%} to {:.1%})".format(*found.range)
    return (
        f"By the exact entries, the median one of all is {found.median:.1%} off{ends}. `interval` "
        "counts all of that error, and `stderr` only the noise."
    )


def _how_to_lower(rows: list[_Row], run: Run, call: str) -> str:
    assert run.measured is not None
    sizes = np.array([row.size for row in rows])
    ratios = np.array([row.stderr / abs(row.value) if row.value else 0.0 for row in rows])
    # The median size of a normal error is two thirds of its standard error.
    noise = 2 / 3 * np.quantile(ratios, 0.5, weights=sizes, method="inverted_cdf")
    exact = f"`{call.format(sizes.sum())}` is exact, at one product for each entry."
    if 2 * noise < run.measured.median or 16 * run.count >= sizes.sum():
        return exact
    return f"Much of it is noise, which `{call.format(16 * run.count)}` would cut fourfold. {exact}"


def _rows(values: PyTree, stderrs: PyTree, of_matrix: bool) -> list[_Row]:
    leaves = jax.tree.leaves_with_path(values)
    errors = jax.tree.leaves(stderrs)
    # NNX wraps each array, which adds the same last step to every path.
    names = [trees.leaf_name(path, "value").removesuffix(".value") for path, _ in leaves]
    if len(leaves) == 1 and 1 < np.size(errors[0]) <= _MAX_ENTRIES:
        value, stderr = np.asarray(leaves[0][1]), np.asarray(errors[0])
        return [
            _Row(f"{names[0]}{list(i)}", "", 1, value[i].item(), stderr[i].item())
            for i in np.ndindex(value.shape)
        ]
    # A Hessian's layers are easiest to find sorted, and a model's inputs as they were written.
    order = range(len(leaves)) if of_matrix else leaf_order(values)
    groups = (
        _grouped({i: names[i] for i in order}) if of_matrix else [(names[i], [i]) for i in order]
    )
    return [
        _Row.of(name, [leaves[i][1] for i in group], [errors[i] for i in group], not of_matrix)
        for name, group in groups
    ]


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
        ("leaf", "", "value", "stderr", "ratio")
        if single
        else ("leaf", "shape", "median |value|", "median stderr", "ratio")
    ]
    for name, shape, _, value, stderr in rows[:_MAX_ROWS]:
        with np.errstate(all="ignore"):
            ratio = np.divide(stderr, abs(value)) if stderr != 0 else 0.0
        cells.append((name, shape, f"{value:.4g}", f"{stderr:.2g}", f"{ratio:.2g}"))
    return table(cells, "<<>>>") + left_out(len(rows), _MAX_ROWS, "leaves")


def _remarks(rows: list[_Row], traits: Traits, has_nan: bool) -> list[str]:
    remarks = []
    least = _ROUNDING * max(abs(row.value) for row in rows)
    noisy = sum(row.is_noise and row.stderr > least for row in rows)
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
