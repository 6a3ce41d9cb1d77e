"""Every benchmark, each in a new process, so that none inherits another's memory."""

import subprocess
import sys

NAMES = """speed growth bare_calls default_call accuracy functions curvature zoo first_answers
scanned memory data_sets laplacian lbfgs sensitivity sobol accelerator"""

for name in NAMES.split():
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
