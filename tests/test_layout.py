"""Imports go one way, primitives have one home, and only documented names are public."""

import ast
import graphlib
import re

import pytest

import jaxdiag as jd
from jaxdiag._programs.operations import RULES
from jaxdiag._programs.tracing.control_flow import PRIMITIVES
from tests.helpers import ROOT

# Each imports only from those before it.
PLACES = [
    "_checks", "_serialization",
    "_programs.tracing", "_programs.operations", "_programs.dataflow",
    "_core.runtime", "_core.vectors", "_core.statistics", "_core.sampling",
    "_operators.methods", "_operators.estimators",
    "_curvature.backprop", "_curvature", "_sensitivity", "bounds", "optim", "plot", "_migrations",
]  # fmt: skip
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("jaxdiag/**/*.py")
}


def imported(path):
    """Wherever the import stands, also in a function or under `TYPE_CHECKING`."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module


def place_of(module):
    """The index of the first place that holds it. None for a package that only gathers places."""
    inside = [f"{module}.".startswith(f"jaxdiag.{place}.") for place in PLACES]
    return inside.index(True) if any(inside) else None


def test_every_place_is_listed_and_every_folder_has_its_tests():
    unplaced = {name.removeprefix("jaxdiag") for name in MODULES if place_of(name) is None}
    assert unplaced == {"", "._programs", "._core", "._operators"}
    for folder in [place.replace(".", "/") for place in PLACES]:
        if (ROOT / "jaxdiag" / folder).is_dir():
            assert list((ROOT / "tests" / folder.lstrip("_")).glob("test_*.py"))


@pytest.mark.parametrize("place", PLACES)
def test_imports_go_one_way(place):
    own = PLACES.index(place)
    paths = [path for name, path in MODULES.items() if place_of(name) == own]
    names = {name for path in paths for name in imported(path)}
    assert paths and [name for name in names if (place_of(name) or 0) > own] == []
    assert [name for name in names if name.startswith("jax._src")] == []


def test_no_modules_import_each_other_in_a_circle():
    needs = {name: MODULES.keys() & set(imported(path)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(MODULES)


def test_only_rules_and_control_flow_know_primitives_by_name():
    # These name other things too.
    words = {"log", "max", "name", "slice", "stack", "threefry2x32"}
    names = (RULES.keys() | PRIMITIVES.keys()) - words
    homes = tuple(
        f"jaxdiag._programs.{name}"
        for name in ("operations", "tracing.compat", "tracing.control_flow")
    )
    for module, path in MODULES.items():
        if not module.startswith(homes):
            nodes = ast.walk(ast.parse(path.read_text()))
            strings = {node.value for node in nodes if isinstance(node, ast.Constant)}
            assert (module, strings & names) == (module, set())
            assert not re.search(r"primitive\.name|op\.name (==|!=|in) ", path.read_text())


@pytest.mark.parametrize(
    "module", [jd, jd.bounds, jd.optim, jd.plot], ids=lambda module: module.__name__
)
def test_the_public_names_are_the_documented_ones(module):
    if module is not jd.plot:
        assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
    reference = (ROOT / "docs" / "api.md").read_text()
    sections = re.findall(rf"currentmodule:: {module.__name__}\n(.*?)```", reference, re.DOTALL)
    documented = set(re.findall(r":: (\w+)", "".join(sections)))
    assert documented == set(module.__all__) - {"bounds", "optim", "plot"}
