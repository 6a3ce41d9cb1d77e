"""Several devices and several processes. JAX fixes their number at start-up, so each is a child."""

import os
import pathlib
import socket
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiag as jd
from tests.helpers import KEY, assert_close, long, slow

ROOT = pathlib.Path(__file__).parents[2]
ALL = "devices/sharded.py devices/mapped.py devices/unchecked.py"


def start(*arguments, devices, cwd=ROOT):
    settings = {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "PYTHONPATH": str(ROOT),
    }
    inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, "-m", *arguments],
        cwd=cwd,
        env=inherited | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*children):
    try:
        for child in children:
            output, _ = child.communicate(timeout=1200)
            assert child.returncode == 0, output
    finally:
        for child in children:
            child.kill()
            child.wait()


@pytest.mark.parametrize(
    ("tests", "marks"),
    [
        (ALL, "not slow"),
        pytest.param("devices/sharded.py", "slow and not long", marks=slow),
        pytest.param("devices/mapped.py devices/unchecked.py", "slow and not long", marks=slow),
        pytest.param(ALL, "long", marks=[slow, long]),
        pytest.param(
            "test_docs.py::test_snippets_run_and_print_what_the_page_shows[docs/tasks/scaling.md]",
            "",
            marks=slow,
        ),
    ],
)
def test_on_four_devices(tests, marks):
    paths = [f"tests/{name}" for name in tests.split()]
    finish(start("pytest", "-q", "--tb=short", "-m", marks, *paths, devices=4))


@slow
def test_two_processes_give_the_answer_of_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    finish(*(start("tests.devices.process", address, n, devices=2, cwd=tmp_path) for n in "01"))
    one = jd.diagonal(lambda v: 2 * v - jnp.roll(v, 1) - jnp.roll(v, -1), 256, KEY, num_probes=16)
    for rank in "01":
        for found in np.load(tmp_path / f"{rank}.npy"):
            assert_close(found, [one.value, one.stderr])
