"""Every benchmark, each in a new process, so that none inherits another's memory."""

import subprocess
import sys

for name in ("speed", "growth", "sensitivity", "accuracy", "curvature", "scanned", "data_sets"):
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
