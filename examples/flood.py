"""By how much a river overtops its dyke: screen eight inputs, then refine those that matter.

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


def screen_and_refine() -> tuple[jd.Sensitivity, jd.Estimate]:
    key = jax.random.key(0)
    screening = jd.dgsm(overflow, INPUTS, key, num_samples=1024)
    _, high = screening.sobol_interval()
    kept = [name for name in INPUTS if high[name] > 0.01]
    options = {"num_samples": 4096, "sampling": "sobol", "groups": kept}
    return screening, jd.total_indices(overflow, INPUTS, key, **options)


def main() -> None:
    screening, refined = screen_and_refine()
    print(screening, refined, sep="\n\n")
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
    bars = jd.plot.sensitivity(screening, sobol=True, ax=axes[0])
    bars.plot([float(x) for x in refined.value.values()], list(refined.value), "k|", markersize=12)
    options = {"num_samples": 1024, "rank": 4, "rescale": "std"}
    subspace = jd.active_subspace(overflow, INPUTS, jax.random.key(0), **options)
    jd.plot.active_subspace(subspace, axes=axes[1:])
    figures.save(figure, "flood")


if __name__ == "__main__":
    main()
