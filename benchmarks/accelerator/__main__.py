"""`python -m benchmarks.accelerator` prints one table, and fails if an answer is wrong."""

import argparse
import sys
import traceback

import jax

from benchmarks.accelerator import checks, races
from benchmarks.harness import header, race, row


def main(is_small: bool) -> bool:
    """Whether every answer was right."""
    title = f"On {jax.devices()[0].device_kind}, at its default precision"
    header(title, "Call", "Error", "Allowed", "Coverage", "ms", "By hand, ms", "Verdict")
    verdicts = []
    for name, check in checks.every_check(is_small).items():
        try:
            error, coverage, is_right = check.outcome()
        except Exception:  # The other calls are still worth knowing about.
            traceback.print_exc()
            error, coverage, is_right = float("nan"), None, False
        covered = "–" if coverage is None else f"{coverage:.2f}"
        verdict = "right" if is_right else "WRONG"
        row(name, f"{error:.1e}", f"{check.allowed:.0e}", covered, "–", "–", verdict)
        verdicts.append(is_right)
    for name, make in races.RACES.items():
        ours, by_hand, arguments = make(is_small)
        mine, theirs = (x.seconds for x in race([ours, by_hand], *arguments, rounds=5))
        times = f"{1e3 * mine:.3g}", f"{1e3 * theirs:.3g}"
        row(name, "–", "–", "–", *times, f"{theirs / mine:.2f}× the speed")
    return all(verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="use sizes that suit a CPU's tests")
    sys.exit(0 if main(parser.parse_args().small) else "Some answers are wrong.")
