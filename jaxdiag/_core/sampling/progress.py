"""Showing progress on the host."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

from jaxdiag import _checks as checks

Progress: TypeAlias = Callable[[int, Any], object] | bool
"""A function of `(done, total)`, or True for a bar."""

_WAITING = "jaxdiag is compiling…"


class Bar:
    """tqdm's bar. A jitted call reuses it for every run."""

    def __init__(self) -> None:
        self._shown: Any = None
        print(_WAITING, end="\r", file=sys.stderr, flush=True)  # The bar is drawn over it.

    def __call__(self, done: int, total: int | None) -> None:
        if self._shown is not None and done < self._shown.n:  # The last run stopped early.
            self.close()
        if self._shown is None:
            from tqdm.auto import tqdm  # Here, so that only a call with a bar pays for the import.

            print(" " * len(_WAITING), end="\r", file=sys.stderr)
            self._shown = tqdm(total=total)
        self._shown.update(done - self._shown.n)
        if done == total:
            self.close()

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()
        self._shown = None


def reporter(progress: Progress | None) -> Callable[[int, Any], object] | None:
    """The function to call for a user's `progress` argument."""
    if progress is None or isinstance(progress, bool):
        return Bar() if progress else None
    checks.function("progress", progress, "Pass True for a bar, or a function of `(done, total)`.")
    return progress
