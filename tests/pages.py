"""Runs the Python blocks of a page. `python -m tests.pages [PAGE …]` rewrites what they give.

A `text` block straight after a Python block is what that prints. In a tutorial, a picture straight
after one is the figure that it draws.
"""

import contextlib
import io
import re
import sys
import tempfile

import jax
import matplotlib
from matplotlib import pyplot

from tests.helpers import ROOT

PAGES = [
    *sorted(ROOT.glob("*.md")),
    ROOT / "examples/README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
]
CELL = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(\n```text\n(?P<output>.*?)^```\n)?(\n!\[[^]]*\]\((?P<picture>.*?)\))?",
    re.MULTILINE | re.DOTALL,
)


def cells(page):
    return list(CELL.finditer(page.read_text()))


def run(page):
    """Each cell, with what it printed and the figure that it drew."""
    names, results = {"__name__": "__main__"}, []
    was_wide = jax.config.jax_enable_x64
    try:
        with matplotlib.rc_context(
            {"figure.figsize": (6, 3.4), "figure.constrained_layout.use": True}
        ):
            for cell in cells(page):
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    exec(compile(cell["code"], page.name, "exec"), names)
                results.append(
                    (cell, printed.getvalue(), pyplot.gcf() if pyplot.get_fignums() else None)
                )
                pyplot.close("all")
    finally:
        jax.config.update("jax_enable_x64", was_wide)
    return results


def rewrite(page):
    text = page.read_text()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):  # Some pages save.
        results = run(page)
    for cell, printed, figure in reversed(results):
        if cell["picture"] and figure:
            figure.savefig(page.parent / cell["picture"], dpi=110)
        if cell["output"] is not None:
            text = text[: cell.start("output")] + printed + text[cell.end("output") :]
    page.write_text(text)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for each in [ROOT / name for name in sys.argv[1:]] or PAGES:
        if any(cell["output"] is not None for cell in cells(each)):
            rewrite(each)
