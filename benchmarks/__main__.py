"""Every benchmark, each in a new process, so that none inherits another's memory."""

import subprocess
import sys

NAMES = "speed growth sensitivity accuracy functions curvature zoo scanned data_sets"

for name in NAMES.split():
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
