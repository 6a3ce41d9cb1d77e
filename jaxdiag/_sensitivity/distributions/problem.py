"""Reading a SALib problem, as people write it or load it from a file."""

import difflib
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxdiag import _checks as checks

_KEYS = ("bounds", "dists", "groups", "names", "num_vars", "outputs", "sample_scaled")
_ROW_NUMBERS = ("", "index", "level_0", "unnamed: 0")  # What pandas calls an index that it saved.
_LOW = r"(lo|low|lower|lb|min|minimum)([ _]?(bound|limit|value))?"
_HIGH = r"(hi|high|upper|ub|max|maximum)([ _]?(bound|limit|value))?"


class Problem(NamedTuple):
    names: tuple[str, ...]
    kinds: tuple[str, ...]
    bounds: list[list[float]]
    groups: tuple[str, ...] | None


def read_problem(given: Any) -> Problem:
    problem = _with_known_keys(given)
    bounds = problem["bounds"]
    if hasattr(bounds, "columns"):
        bounds = _rows_of_frame(bounds, problem.get("names"))
    count, stated = len(bounds), problem.get("num_vars")
    if count == 0 or (stated is not None and _number("num_vars", stated) != count):
        raise ValueError(f'`problem` has {count} "bounds", for {stated} "num_vars".')
    listed = problem.get("names")
    if listed is None or len(listed) == 0:
        listed = _labels(bounds) or [f"x{i + 1}" for i in range(count)]
    names = tuple(map(str, listed))
    if len(names) != count:
        raise ValueError(f'`problem["names"]` has {len(names)} entries, but "bounds" has {count}.')
    if len(set(names)) < count:
        raise ValueError(f'`problem["names"]` must all differ, got {list(names)}.')
    if _labels(bounds) and set(_labels(bounds)) != set(names):
        raise ValueError(
            f'`problem["bounds"]` is for {_labels(bounds)}, but the "names" are {list(names)}.'
        )
    kinds = tuple(map(_plain, _column("dists", problem.get("dists"), names) or ["unif"] * count))
    rows = zip(names, kinds, _column("bounds", bounds, names), strict=True)
    return Problem(names, kinds, [_row(*each) for each in rows], _groups(problem, names))


def _plain(label: object) -> str:
    return str(label).strip().lower()


def _with_known_keys(problem: Any) -> dict[str, Any]:
    found = {_plain(key): x for key, x in problem.items()} if isinstance(problem, Mapping) else {}
    if "bounds" not in found:
        raise TypeError(
            f'`problem` must be a SALib problem, a dict with "names" and "bounds", got '
            f"{checks.describe(problem)}."
        )
    if len(found) < len(problem):
        raise ValueError(f"`problem` has keys that differ only in case or spaces: {list(problem)}.")
    for key in sorted(found.keys() - set(_KEYS)):
        near = difflib.get_close_matches(key, [x for x in _KEYS if x not in found], 1, 0.5)
        fix = f'Rename it "{near[0]}".' if near else f"SALib's keys are {', '.join(_KEYS)}."
        checks.warn(f'`problem` has the key "{key}", which is ignored. {fix}')
    return found


def _labels(column: Any) -> list[str]:
    """The keys of a dict, or the text in a Series' index."""
    if isinstance(column, Mapping):
        return [str(key) for key in column]
    index = list(column.index) if hasattr(column, "to_numpy") and hasattr(column, "index") else []
    return index if all(isinstance(label, str) for label in index) else []


def _column(key: str, given: Any, names: tuple[str, ...]) -> list[Any]:
    """One entry for each name: by their labels if those are names, and else by position."""
    if given is None or len(given) == 0:
        return []
    labels = _labels(given)
    entries = list(given.values() if isinstance(given, Mapping) else given)
    if isinstance(given, Mapping) or not set(labels).isdisjoint(names):
        if unknown := set(labels) - set(names):
            raise ValueError(f'`problem["{key}"]` has {min(unknown)!r}, which is not in "names".')
        if len(set(labels)) < len(labels):
            raise ValueError(f'`problem["{key}"]` lists an input twice: {labels}.')
        return list(map(dict(zip(labels, entries, strict=True)).get, names))
    if len(entries) != len(names):
        raise ValueError(
            f'`problem["{key}"]` has {len(entries)} entries, but "bounds" has {len(names)}.'
        )
    return entries


def _rows_of_frame(frame: Any, names: Any) -> dict[str, Any] | list[Any]:
    """Each row as a dict by heading, without the index that `to_csv` may have saved."""
    if names is not None and set(map(str, names)) == set(map(str, frame.columns)):
        frame = frame.T
    headings, cells, labels = [_plain(x) for x in frame.columns], frame.to_numpy(), _labels(frame)
    if len(set(headings)) < len(headings):
        raise ValueError(f'`problem["bounds"]` has columns of the same name: {headings}.')
    while len(headings) > 2 and headings[0] in (*_ROW_NUMBERS, "name", "names"):
        if all(isinstance(x, str) and not x.strip().isdigit() for x in cells[:, 0]):
            labels = list(cells[:, 0])
        headings, cells = headings[1:], cells[:, 1:]
    rows = [dict(zip(headings, row, strict=True)) for row in cells]
    if len(set(labels)) < len(labels):
        raise ValueError(f'`problem["bounds"]` lists an input twice: {labels}.')
    return dict(zip(labels, rows, strict=True)) if labels else rows


def _row(name: str, kind: str, cells: Any) -> list[float]:
    """An input's numbers, without the blanks that fill up its row."""
    if isinstance(cells, Mapping):
        ends = [
            [x for key, x in cells.items() if re.fullmatch(end, _plain(key))]
            for end in (_LOW, _HIGH)
        ]
        has_ends = kind in ("unif", "logunif") and [len(end) for end in ends] == [1, 1]
        cells = ends[0] + ends[1] if has_ends else list(cells.values())
    if isinstance(cells, str):
        text = cells.strip("[]() ")
        too_many = text.count(",") > 2 and kind != "truncnorm"
        if re.search(r"\d,\d", text) and (too_many or re.search(r"[\s;]", text)):
            raise ValueError(
                f"`bounds[{name!r}]` is {cells!r}, in which a comma could part two numbers or two "
                "digits. Write decimal points, and a space between the numbers."
            )
        cells = re.split(r"[\s,;]+", text)
    listed = np.ravel(np.asarray(checks.unmasked(cells), object))
    row = [math.nan if _is_blank(x) else _number(f"bounds[{name!r}]", x) for x in listed]
    while len(row) > 2 and math.isnan(row[-1]):
        row.pop()
    return row


def _is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else str(cell) in ("None", "nan", "<NA>")


def _number(name: str, value: Any) -> float:
    """Text will do, as a file gives it."""
    try:
        return checks.real(name, float(value) if isinstance(value, str) else value)
    except ValueError:
        raise ValueError(f"`{name}` must be a number, got {str(value)!r}.") from None


def _groups(problem: Mapping[str, Any], names: tuple[str, ...]) -> tuple[str, ...] | None:
    """Each input's group. One that has none stands alone."""
    given = problem.get("groups")
    if isinstance(given, Mapping) and all(
        isinstance(x, list | tuple | set) for x in given.values()
    ):
        given = {name: group for group, members in given.items() for name in members}
    labels = [None if _is_blank(x) else str(x).strip() for x in _column("groups", given, names)]
    if not labels:
        return None
    pairs = list(zip(names, labels, strict=True))
    if clash := {name for name, label in pairs if label is None} & set(labels):
        raise ValueError(f"{min(clash)!r} is the name of a group, and of an input that has none.")
    return tuple(label or name for name, label in pairs)
