"""The examples run, at a small size, and their answers agree with the exact ones."""

import pytest

from examples import demo


def test_demo():
    for error, reported, covered in demo.main(hidden=16):
        assert reported == pytest.approx(error, rel=0.3)
        assert covered > 0.9
