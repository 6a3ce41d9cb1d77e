"""Imports go one way, and only the documented names are public."""

import ast
import pathlib
import re

import pytest

import jaxdiag as jd

ROOT = pathlib.Path(__file__).parent.parent
# Each imports only from those before it.
PLACES = [
    "_checks", "_serialization", "_tracing", "_vectors", "_statistics", "_sampling", "_methods",
    "_estimators", "_curvature", "_sensitivity", "bounds", "optim", "plot",
]  # fmt: skip


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_place_is_listed_and_every_folder_has_its_tests():
    found = {path.stem for path in (ROOT / "jaxdiag").glob("*") if not path.name.startswith("__")}
    assert found == {*PLACES, "py"}
    for folder in ROOT.glob("jaxdiag/*/__init__.py"):
        assert list((ROOT / "tests" / folder.parent.name.lstrip("_")).glob("test_*.py"))


@pytest.mark.parametrize("place", PLACES)
def test_imports_go_one_way(place):
    paths = [*ROOT.glob(f"jaxdiag/{place}/**/*.py"), *ROOT.glob(f"jaxdiag/{place}.py")]
    names = {name for path in paths for name in imported(path)}
    used = {name.split(".")[1] for name in names if name.startswith("jaxdiag.")}
    assert used <= set(PLACES[: PLACES.index(place) + 1])
    assert [name for name in names if name.startswith("jax._src")] == []


@pytest.mark.parametrize("module", [jd, jd.bounds, jd.optim], ids=lambda module: module.__name__)
def test_the_public_names_are_the_documented_ones(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
    documented = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text()))
    assert set(module.__all__) - documented == set()
