"""A `Sensitivity` as ranked rows, and as text."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._vectors import trees

if TYPE_CHECKING:
    from jaxdiag._sensitivity.result import Sensitivity

_FIELDS = ("value", "stderr", "sobol_lower", "sobol_upper")
_MAX_OUTPUTS = 5


class Row(NamedTuple):
    name: str
    value: float
    stderr: float
    sobol_lower: float
    sobol_upper: float


def is_printable(result: "Sensitivity") -> bool:
    """False for a batch of results, a traced one, and one that holds placeholders."""
    concrete = all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic) and not checks.is_traced(leaf)
        for leaf in jax.tree.leaves(result)
    )
    return concrete and getattr(result.num_samples, "shape", None) == ()


def _leaf_name(path: jax.tree_util.KeyPath) -> str:
    steps = [
        f"[{step.idx}]"
        if hasattr(step, "idx")
        else "." + jax.tree_util.keystr((step,), simple=True)
        for step in path
    ]
    name = "".join(steps)
    return name[1:] if name.startswith(".") else "x" + name


def _index(position: Sequence[int | np.integer]) -> str:
    return f"[{', '.join(str(i) for i in position)}]" if len(position) else ""


def ranked(result: "Sensitivity", output: tuple[int, ...], top: int) -> list[Row]:
    if not is_printable(result):
        raise ValueError(
            "Only one concrete result can be shown. Index a batch with `jax.tree.map`."
        )
    paths, leaves = zip(*jax.tree.leaves_with_path(result.value), strict=True)
    shapes = [leaf.shape[len(output) :] for leaf in leaves]
    edges = trees.offsets(int(np.prod(shape)) for shape in shapes)
    columns = [
        np.concatenate(
            [np.asarray(x)[output].ravel() for x in jax.tree.leaves(getattr(result, name))]
        )
        for name in _FIELDS
    ]
    # The bounds have no units, so they can rank inputs whose measures cannot be compared.
    score = columns[3] if np.isfinite(columns[3]).all() else columns[0]

    def row(entry: int) -> Row:
        leaf = int(np.searchsorted(edges, entry, side="right")) - 1
        name = _leaf_name(paths[leaf]) + _index(np.unravel_index(entry - edges[leaf], shapes[leaf]))
        return Row(name, *(float(column[entry]) for column in columns))

    return [row(entry) for entry in np.argsort(-score, kind="stable")[:top]]


def _lines(title: str, rows: list[Row]) -> list[str]:
    width = max(len(title), *(len(row.name) for row in rows))
    lines = [f"{title:<{width}}  {'DGSM':>10}  {'± stderr':>9}  total Sobol index"]
    for name, value, stderr, *bounds in rows:
        low, high = ("?" if np.isnan(bound) else f"{bound:.3g}" for bound in bounds)
        lines.append(f"{name:<{width}}  {value:>10.4g}  {stderr:>9.2g}  {low} to {high}")
    return lines


def render(result: "Sensitivity", top: int) -> str:
    shape = np.shape(result.variance)
    lines = []
    for output in itertools.islice(np.ndindex(shape), _MAX_OUTPUTS):
        rows = ranked(result, output, top)
        lines.append(f"f{_index(output)} has variance {float(result.variance[output]):.4g}")
        lines += _lines("input", rows)
        inputs = sum(leaf.size for leaf in jax.tree.leaves(result.value)) // result.variance.size
        if inputs > top:
            lines.append(f"… and {inputs - top:,} more inputs")
        groups = [
            Row(name, *(float(group[field][output]) for field in _FIELDS))
            for name, group in result.groups.items()
        ]
        if groups:
            lines += _lines("group", sorted(groups, key=lambda row: (-row.sobol_upper, -row.value)))
    if result.variance.size > _MAX_OUTPUTS:
        lines.append(f"… and {result.variance.size - _MAX_OUTPUTS:,} more outputs")
    counts = f"{int(result.num_samples):,} samples, {int(result.num_invalid):,} invalid"
    return "\n".join([*lines, f"{counts} ({result._source})"])
