"""Checks any number of random networks, and prints those that fail at their smallest."""

import argparse
import gc
import os
import sys

# As in the tests, since compiling takes most of the time.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import jax

from tests.random_programs.check import CHECKS, TOO_NOISY, report
from tests.random_programs.grammar import Program


def main():
    parser = argparse.ArgumentParser("python -m tests.random_programs", description=__doc__)
    parser.add_argument("count", type=int, help="how many programs to check")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=CHECKS)
    options = parser.parse_args()
    gc.set_threshold(100_000, 50, 100)
    failed = noisy = 0
    for seed in range(options.first, options.first + options.count):
        fault = report(Program.drawn(seed), options.checks)
        print(f"seed {seed}: {fault or 'passed'}", flush=True)
        failed += fault not in (None, TOO_NOISY)
        noisy += fault == TOO_NOISY
        if seed % 25 == 0:
            jax.clear_caches()
    print(f"{options.count - failed - noisy} passed, {failed} failed, {noisy} too noisy to tell")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
