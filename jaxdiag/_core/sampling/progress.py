"""Showing progress on the host."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

from jaxdiag import _checks as checks

Progress: TypeAlias = Callable[[int, Any], object] | bool
"""A function of `(done, total)`, or True for a bar."""

_WAITING = "jaxdiag is compiling…"


class Bar:
    """tqdm's bar, or a plain counter without tqdm. A jitted call reuses it for every run."""

    def __init__(self) -> None:
        self._shown: Any = None
        print(_WAITING, end="\r", file=sys.stderr, flush=True)  # The bar is drawn over it.

    def __call__(self, done: int, total: int | None) -> None:
        if self._shown is not None and done < self._shown.n:  # The last run stopped early.
            self.close()
        if self._shown is None:
            print(" " * len(_WAITING), end="\r", file=sys.stderr)
            self._shown = _open(total)
        self._shown.update(done - self._shown.n)
        if done == total:
            self.close()

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()
        self._shown = None


class _Counter:
    def __init__(self, total: int | None) -> None:
        self.n = 0
        self._out_of = "" if total is None else f"/{total}"

    def update(self, step: int) -> None:
        self.n += step
        print(f"\r{self.n}{self._out_of}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        print(file=sys.stderr)


def _open(total: int | None) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        return _Counter(total)
    return tqdm(total=total)


def reporter(progress: Progress | None) -> Callable[[int, Any], object] | None:
    """The function to call for a user's `progress` argument."""
    if progress is None or isinstance(progress, bool):
        return Bar() if progress else None
    checks.function("progress", progress, "Pass True for a bar, or a function of `(done, total)`.")
    return progress
