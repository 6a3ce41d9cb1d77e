"""What can be wrong with a table of runs, and the sentences that say so."""

import numpy as np
import scipy.special

from jaxdiag._sensitivity.tables.marginals import Marginals

_FALSE_ALARMS = 1e-4  # The chance that a test below objects to a sound table.
_LEAST_CORRELATION = 0.1  # A weaker one biases only the fit's correction, which is small itself.
_LEAST_DISTANCE = 0.02  # The same, between two distribution functions.
_POOR_FIT = 0.2  # With this share of the variance missed, each interval is at least that wide.
_RUNS_PER_INPUT = 30
_MAX_ROWS = 2**13
_NO_INTERVALS = "The values may be far off, so each interval runs from 0 to 1."


def clusters(x: np.ndarray) -> np.ndarray:
    """A number for each row, which rows share if they are not independent draws.

    Those are repeats, and the rows of a pick-and-freeze design, which share values. Rounded columns
    share values by chance, and would link all the rows. Then only repeats count. If all the columns
    are discrete, rows repeat by chance too, and are independent.
    """
    from scipy.sparse import coo_array, csgraph

    (count, size), by_chance = x.shape, 1.0
    _, first, repeats, copies = np.unique(x, True, True, True, axis=0)
    repeats = repeats.ravel()
    partners = [first[repeats]]
    for column in x.T:
        _, first, atom, counts = np.unique(column, True, True, True)
        by_chance *= np.sum((counts / count) ** 2)
        if counts.max() <= 2 * size + 2:
            partners.append(first[atom])
    if 0 < np.sum(copies * (copies - 1.0)) < 2 * by_chance * count**2:
        return np.arange(count)
    links = np.tile(np.arange(count), len(partners)), np.concatenate(partners)
    graph = coo_array((np.ones(len(links[0])), links), (count, count))
    labels = csgraph.connected_components(graph, directed=False)[1]
    return labels if np.bincount(labels).max() <= 4 * size + 4 else repeats


def correlation(x: np.ndarray, names: list[str]) -> str | None:
    """`x` has independent rows. The squared ranks are compared too, to find a curved dependence."""
    ranks = Marginals.of_ranks(x[:: -(-len(x) // _MAX_ROWS)])
    basis = ranks.basis._replace(centres=ranks.basis.centres[:, :2], norms=ranks.basis.norms[:, :2])
    columns = basis.values(ranks.t)[..., 1:].reshape(len(ranks.t), -1)
    found = columns.T @ columns / len(columns)
    # Each product has its own spread, which is large if both columns have a rare value.
    spreads = np.sqrt(np.maximum((columns**2).T @ columns**2 / len(columns), 1) / len(columns))
    owner = np.arange(len(found)) // 2
    limit = np.maximum(
        -scipy.special.ndtri(_FALSE_ALARMS / found.size) * spreads, _LEAST_CORRELATION
    )
    strengths = np.where((owner[:, None] < owner) & (np.abs(found) > limit), np.abs(found), 0)
    if not strengths.any():
        return None
    a, b = np.unravel_index(np.argmax(strengths), found.shape)
    what = "their ranks" if a % 2 == b % 2 == 0 else "quadratics in their ranks"
    return (
        f"The columns {names[a // 2]} and {names[b // 2]} are correlated: {what} have a "
        f"correlation of {found[a, b]:.2f}. Sobol indices need independent inputs. {_NO_INTERVALS} "
        "Leave out a column that is derived from others, or use `dgsm_from_samples`."
    )


def mismatch(levels: np.ndarray, names: list[str]) -> str | None:
    """By Kolmogorov's distance, with the bound of Dvoretzky, Kiefer and Wolfowitz."""
    count, size = levels.shape
    distances = np.abs(np.sort(levels, 0) - (np.arange(count)[:, None] + 0.5) / count).max(0)
    if distances.max() <= max(
        np.sqrt(np.log(2 * size / _FALSE_ALARMS) / 2 / count), _LEAST_DISTANCE
    ):
        return None
    return (
        f"The column {names[int(distances.argmax())]} does not follow its distribution in "
        f"`inputs`: the two distribution functions differ by {distances.max():.2f}. "
        f"{_NO_INTERVALS} Check the order and the units of the columns, or leave out `inputs` to "
        "use the table's own ranges."
    )


def poor_fit(missed: np.ndarray, count: int, num_inputs: int) -> str | None:
    worst = float(np.max(np.nan_to_num(missed)))
    if worst <= _POOR_FIT:
        return None
    cause = (
        f"There are too few runs: {count:,} independent ones, for {num_inputs:,} inputs. Add runs."
        if count < _RUNS_PER_INPUT * num_inputs + 100
        else "The output is noisy, depends on an input that `x` lacks, or is too rough for "
        f"{count:,} runs."
    )
    return (
        f"The fit explains little: it misses {min(worst, 1):.0%} of an output's variance, and each "
        f"index may be too low by that much. {cause}"
    )
