"""Imports go one way, and only the documented names are public."""

import ast
import pathlib
import re

import pytest

import jaxdiag as jd

ROOT = pathlib.Path(__file__).parent.parent
OPERATORS = {"_core", "_methods", "_verbs"}
MAY_IMPORT = {
    "_core": set(),
    "_methods": {"_core"},
    "_verbs": OPERATORS,
    "_curvature": OPERATORS,
    "optim": OPERATORS | {"_curvature"},
    "_sensitivity": {"_core"},
    "bounds": OPERATORS,
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("room", MAY_IMPORT)
def test_imports_go_one_way(room):
    names = {name for path in ROOT.glob(f"jaxdiag/{room}/**/*.py") for name in imported(path)}
    assert {n.split(".")[1] for n in names if n.startswith("jaxdiag.")} <= MAY_IMPORT[room] | {room}
    assert [name for name in names if name.startswith("jax._src")] == []


@pytest.mark.parametrize("module", [jd, jd.bounds, jd.optim], ids=lambda module: module.__name__)
def test_the_public_names_are_the_documented_ones(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
    documented = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text()))
    assert set(module.__all__) - documented == set()
