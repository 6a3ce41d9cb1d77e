"""The one way in which sensitivity results are laid out: as text, and as a DataFrame."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxdiag._core.statistics.table import left_out, paragraphs, table
from jaxdiag._core.vectors.names import Names

if TYPE_CHECKING:
    import pandas


class Ranking(NamedTuple):
    """The first rows of a table of `count` things, such as inputs. `sides` aligns the columns."""

    thing: str
    count: int  # type: ignore[assignment]
    heading: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    sides: str

    def lines(self) -> list[str]:
        shown = table([(self.thing, *self.heading), *self.rows], self.sides)
        return shown + left_out(self.count, len(self.rows), f"{self.thing}s")


CONSTANT = "is constant up to rounding, so it has no Sobol indices"


def title(name: str, variance: float, is_constant: bool) -> str:
    if is_constant:
        return f"{name} {CONSTANT}"
    return f"{name} has variance {variance:.4g}"


def report(parts: Sequence[str | Ranking], remarks: Sequence[str]) -> str:
    lines = [line for part in parts for line in ([part] if isinstance(part, str) else part.lines())]
    return "\n".join(lines + paragraphs(remarks))


def frame(
    columns: dict[str, np.ndarray], outputs: Names, labels: list[str], kind: str
) -> "pandas.DataFrame":
    """Each column has a row for each output, and an entry for each label."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "`to_dataframe` needs pandas: `pip install 'jaxdiag[pandas]'`."
        ) from error
    index = pandas.Index(labels, name=kind)
    if outputs.leaves != ["f"] or outputs.shapes != [()]:
        names = pandas.Index(outputs.at(range(len(outputs))), name="output")
        index = pandas.MultiIndex.from_product([names, index])
    return pandas.DataFrame({name: x.ravel() for name, x in columns.items()}, index)
