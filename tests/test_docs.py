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
from tests.helpers import slow

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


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


@pytest.mark.parametrize("page", [page.name for page in PAGES if blocks(page)])
@slow
def test_snippets(page, tmp_path, monkeypatch):
    (page,) = [path for path in PAGES if path.name == page]
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
