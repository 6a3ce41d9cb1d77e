"""Every docstring example, and every Python block of the README and the manual, runs."""

import doctest
import importlib
import pathlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import pytest

import jaxdiag as jd
from tests import pages
from tests.helpers import ROOT, slow

NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?"


def name_of(page):
    return str(page.relative_to(ROOT))


def docstring_examples():
    # Read from the source, since doctest skips classes that name the public module as theirs.
    for module in pkgutil.walk_packages(jd.__path__, "jaxdiag."):
        source = pathlib.Path(importlib.util.find_spec(module.name).origin).read_text()
        for number, text in enumerate(re.findall(r'"""(.*?)"""', source, re.DOTALL)):
            if ">>>" in text:
                yield pytest.param(text, id=f"{module.name}-{number}")


@slow
@pytest.mark.parametrize("text", list(docstring_examples()))
def test_docstring(text):
    test = doctest.DocTestParser().get_doctest(text, {"jax": jax, "jnp": jnp, "jd": jd}, "", "", 0)
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize("page", [page for page in pages.PAGES if pages.cells(page)], ids=name_of)
@slow
def test_snippets_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for cell, printed, figure in pages.run(page):
        assert figure is not None or cell["picture"] is None or "tutorials" not in page.parts
        if cell["output"] is not None:
            words, numbers = zip(*map(split, (printed, cell["output"])), strict=True)
            assert words[0] == words[1]
            assert numbers[0] == numbers[1]


@pytest.mark.parametrize("page", [x for x in pages.PAGES if "tutorials" in x.parts], ids=name_of)
def test_a_tutorial_needs_nothing_from_the_clone(page):
    code = "".join(cell["code"] for cell in pages.cells(page))
    assert "import" in code and not re.search(r"(from|import) (examples|benchmarks|tests)", code)


def split(text):
    return re.sub(NUMBER, "#", text).split(), [Figure(x) for x in re.findall(NUMBER + "%?", text)]


class Figure(str):
    """A printed number. Noisy ones differ a little between versions of JAX."""

    def __eq__(self, shown):
        found, wanted = (float(x.strip("%").replace(",", "")) for x in (self, shown))
        if shown.endswith("%") and wanted > 50:  # What it lacks of 100% is the noisy part.
            return abs(found - wanted) <= max(0.2 * abs(100 - wanted), 1)
        return found == pytest.approx(wanted, rel=0.2, abs=1e-6)


def test_a_printed_share_must_be_near():
    assert split("99% of 1,000")[1] == split("98% of 1,010")[1]
    assert not split("80%")[1] == split("99%")[1]  # noqa: SIM201


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", pages.PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor
