"""Where the examples put their figures: in `build/figures`, or in the folder named by `FIGURES`."""

import os
import pathlib
from typing import Any

from matplotlib import pyplot

ROOT = pathlib.Path(__file__).parent.parent


def save(figure: Any, name: str) -> None:
    path = ROOT / os.environ.get("FIGURES", "build/figures") / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    pyplot.close(figure)
    print(f"Wrote {path}")
