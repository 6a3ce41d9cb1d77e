"""`benchmarks.accelerator`, on a CPU as it is, and on one that imitates an accelerator."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxdiag as jd
from benchmarks.accelerator import checks
from tests.helpers import ROOT, long, slow

# What it may not import. None makes an import fail.
WITHOUT_EXTRAS = """
import runpy, sys
sys.modules.update(dict.fromkeys(["flax", "matplotlib", "pandas", "sklearn", "tqdm", "matfree"]))
sys.argv[1:] = ["--small"]
runpy.run_module("benchmarks.accelerator", run_name="__main__")
"""


def run(*arguments):
    child = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert child.returncode == 0, child.stdout + child.stderr[-4000:]
    return child.stdout


@slow
def test_the_command_finds_every_answer_right():
    rows = [line for line in run("-c", WITHOUT_EXTRAS).splitlines() if line.startswith("| ")]
    assert sum(row.endswith("| right |") for row in rows) == len(checks.every_check(True))
    assert sum(row.endswith("the speed |") for row in rows) == 4


@slow
@pytest.mark.parametrize("bits", [7, pytest.param(10, marks=long)])
def test_every_answer_is_right_with_an_accelerators_arithmetic(bits):
    run("-m", "tests.core.runtime.imitated", str(bits))


def test_a_wrong_value_or_a_false_interval_is_seen():
    def exactly(_):
        return jd.diagonal(lambda v: 1.001 * v, 4)

    assert checks.Check(exactly, np.full(4, 1.001), 1e-5).outcome()[2]
    assert not checks.Check(lambda _: exactly(_).value, np.ones(4), 1e-5).outcome()[2]
    assert checks.Check(exactly, np.ones(4), 0.01).outcome()[1:] == (0, False)
    assert not checks.Check(lambda _: jax.numpy.nan, np.ones(1), 1).outcome()[2]
