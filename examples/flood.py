"""By how much a river overtops its dyke, and which of eight inputs decide that.

The model and its distributions are those of Iooss and Lemaître, arXiv:1404.2405.
"""

from typing import Any

import jax
import numpy as np
from matplotlib import pyplot
from scipy import stats

import jaxdiag as jd
from examples import figures

Gumbel = stats.make_distribution(stats.gumbel_r)


def peaked(low: float, high: float) -> jd.Triangular:
    return jd.Triangular(low, (low + high) / 2, high)


INPUTS = {
    "Q": stats.truncate(Gumbel() * 558 + 1013, 500, 3000),  # The flow, in m³/s.
    "K": jd.TruncatedNormal(30, 8, 15, np.inf),  # The river bed's smoothness.
    "Zv": peaked(49, 51),  # Its level downstream, in metres, like the rest.
    "Zm": peaked(54, 56),  # Its level upstream.
    "Hd": jd.Uniform(7, 9),  # The dyke's height.
    "Cb": peaked(55, 56),  # The bank's level.
    "L": peaked(4990, 5010),  # The length of the reach.
    "B": peaked(295, 305),  # The river's width.
}


def overflow(x: dict[str, Any]) -> Any:
    slope = (x["Zm"] - x["Zv"]) / x["L"]
    depth = (x["Q"] / (x["B"] * x["K"] * slope**0.5)) ** 0.6
    return x["Zv"] + depth - x["Hd"] - x["Cb"]


def main() -> None:
    key = jax.random.key(0)
    indices = jd.sobol_indices(overflow, INPUTS, key, num_samples=1024)
    print(indices)
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
    jd.plot.sobol_indices(indices, ax=axes[0])
    subspace = jd.active_subspace(overflow, INPUTS, key, num_samples=1024, rank=4, rescale="std")
    jd.plot.active_subspace(subspace, axes=axes[1:])
    figures.save(figure, "flood")


if __name__ == "__main__":
    main()
