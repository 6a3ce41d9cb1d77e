"""Checks any number of random networks, and prints those that fail at their smallest."""

import argparse
import sys

import tests.quick_compiles  # noqa: F401

# isort: split
import jax

from tests.random_programs.check import CHECKS, DENSE, TOO_NOISY, drawn_for, report


def main():
    parser = argparse.ArgumentParser("python -m tests.random_programs", description=__doc__)
    parser.add_argument("count", type=int, help="how many programs to check")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument(
        "--check", choices=CHECKS, help="one alone; the last two are for LocalCurvature"
    )
    options = parser.parse_args()
    failed = noisy = 0
    for seed in range(options.first, options.first + options.count):
        fault = report(drawn_for(options.check, seed), [options.check] if options.check else DENSE)
        print(f"seed {seed}: {fault or 'passed'}", flush=True)
        failed += fault not in (None, TOO_NOISY)
        noisy += fault == TOO_NOISY
        if seed % 25 == 0:
            jax.clear_caches()
    print(f"{options.count - failed - noisy} passed, {failed} failed, {noisy} too noisy to tell")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
