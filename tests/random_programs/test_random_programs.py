import pytest

from jaxdiag._curvature.backprop import weights
from tests.helpers import long, slow, sweep, thinned
from tests.random_programs.check import faults, report
from tests.random_programs.grammar import Program


@thinned
@sweep("seed", range(16), quick=[12])
def test_against_dense_derivatives(seed):
    assert report(Program.drawn(seed)) is None


@thinned
@sweep("seed", range(3, 11), quick=[])
def test_local_curvature_has_no_bias_with_two_hidden_layers(seed):
    assert report(Program.shallow(seed), ["local"]) is None


@thinned
@sweep("seed", range(4), quick=[])
def test_local_curvature_agrees_between_spellings(seed):
    assert report(Program.drawn(seed), ["spellings"]) is None


@pytest.fixture
def slices_always_disjoint(monkeypatch):
    """The fault: slices of a lookup, or of a sliding window, are taken to share no entry."""
    sliced = weights._sliced
    monkeypatch.setattr(weights, "_sliced", lambda whole, _, part: sliced(whole, False, part))


@slow
def test_it_finds_the_fault_in_a_sliding_window(slices_always_disjoint):
    assert "entry" in faults(Program.drawn(3691), ["hessian"])["hessian"]


@long
@slow
def test_it_finds_the_fault_in_a_lookup_and_shrinks_it(slices_always_disjoint):
    program = Program.drawn(31)
    found = report(program, ["gauss_newton"])
    assert "rows[0]" in found and "rows[1]" in found and "± 0, not" in found
    assert found.count("h, g = ") < program.source().count("h, g = ")
