"""Where the examples put their figures."""

import pathlib
from typing import Any

from matplotlib import pyplot

FOLDER = pathlib.Path(__file__).parent.parent / "docs" / "figures"


def save(figure: Any, name: str) -> None:
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"{name}.png", dpi=90)
    pyplot.close(figure)
    print(f"Wrote {FOLDER / name}.png")
