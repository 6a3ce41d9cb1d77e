"""A model is a sum of products of functions of one input, and no input is in two products.

So every index is a closed form in each function's mean and variance. SciPy's quantiles and a
quadrature give those. All the models of a kind differ only in arrays, and share one compilation.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxdiag as jd

SIZE = 6


def kinks(s, p, xp):
    """A hinge, a clipped ramp, or either with a fold."""
    return xp.clip(s - p[0], 0, p[1]) + p[2] * xp.abs(s - p[3])


def steps(s, p, xp):
    return 1.0 * (s > p[0]) + p[2] * s / 4


def peaks(s, p, xp):
    return xp.exp(-(((s - p[0]) / p[4]) ** 2))


def waves(s, p, xp):
    return xp.sin(s / p[4] + 4 * p[0])


def heavy_tails(s, p, xp, i):
    """The fourth moment is infinite for a uniform input, if the power is above a quarter."""
    if i in (0, 5):
        return xp.maximum(s / 4 + 0.5, 1e-30) ** -p[5]
    return xp.exp(3 * p[5] * s) if i == 1 else xp.abs(s + 2) ** (5 * p[5])


KINDS = ["kinks", "steps", "peaks", "waves", "heavy tails", "mixed"]


def shape(kind, i, s, p, xp):
    kind = KINDS[(i + 1) % 5] if kind == "mixed" else kind
    if kind == "heavy tails":
        return heavy_tails(s, p, xp, i)
    return {"kinks": kinks, "steps": steps, "peaks": peaks, "waves": waves}[kind](s, p, xp)


class Arrays(NamedTuple):
    centres: np.ndarray
    spreads: np.ndarray
    shapes: np.ndarray
    offsets: np.ndarray  # Each factor is offset + scale·shape.
    scales: np.ndarray
    members: np.ndarray  # For each product, 1 for its inputs.
    weights: np.ndarray


def evaluate(kind, x, a, xp=jnp):
    """`x` has an item for each input, which may hold many points."""
    s = (xp.stack(list(x), -1) - a.centres) / a.spreads
    if kind in ("heavy tails", "mixed"):
        shapes = xp.stack([shape(kind, i, s[..., i], a.shapes[i], xp) for i in range(SIZE)], -1)
    else:
        shapes = shape(kind, None, s, a.shapes.T, xp)
    factors = (a.offsets + a.scales * shapes)[..., None, :]
    return xp.prod(1 + a.members * (factors - 1), -1) @ a.weights


class Model(NamedTuple):
    kind: str
    inputs: list
    laws: list  # The same in SciPy.
    arrays: Arrays
    first: np.ndarray
    total: np.ndarray
    second: np.ndarray
    dgsm: np.ndarray


def quadrature(law, breaks):
    """Gauss-Legendre panels in the normal score, which end wherever the function is not smooth."""
    inner = stats.norm.ppf(law.cdf(breaks))
    edges = np.unique([*np.linspace(-8, 8, 321), *inner[np.abs(inner) < 8]])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    z = np.ravel(edges[:-1, None] + half * (1 + nodes))
    x = np.where(z < 0, law.ppf(stats.norm.cdf(z)), law.isf(stats.norm.sf(z)))
    return x, np.ravel(half * weights) * stats.norm.pdf(z)


def draw(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    width, mean, std, sigma, peak = (np.array(x, "f4") for x in rng.uniform(0.2, 0.8, 5))
    zero, one = np.zeros((), "f4"), np.ones((), "f4")
    inputs = [
        *(jd.Uniform(zero, width), jd.Normal(mean, std), jd.LogNormal(zero, sigma)),
        *(jd.Triangular(zero, peak, one), stats.gamma(3), jd.Uniform(zero, one)),
    ]
    width, mean, std, sigma, peak = map(float, (width, mean, std, sigma, peak))
    laws = [stats.uniform(0, width), stats.norm(mean, std), stats.lognorm(sigma)]
    laws += [stats.triang(peak), stats.gamma(3), stats.uniform()]
    centres = np.array([width / 2, mean, 1, 0.5, 3, 0.5], "f4").astype(float)
    spreads = np.array([width / 4, std, 2 * sigma, 0.25, 2, 0.25], "f4").astype(float)
    shapes, used = np.zeros((SIZE, 6)), rng.permutation(SIZE)[: rng.integers(2, SIZE + 1)]
    means, variances, slopes = np.zeros((3, SIZE))
    for i, law in enumerate(laws):
        at = (law.ppf(rng.uniform(0.1, 0.9, 2)) - centres[i]) / spreads[i]
        ramp, fold = rng.choice([rng.uniform(0.3, 1.5), 1e9]), rng.choice([0, rng.normal()])
        shapes[i] = at[0], ramp, fold, at[1], rng.uniform(0.15, 1), rng.uniform(0.1, 0.38)
        breaks = centres[i] + spreads[i] * np.array([at[0], at[0] + ramp, at[1]])
        x, chances = quadrature(law, [*breaks, peak])
        s = (x - centres[i]) / spreads[i]
        below, values, above = (shape(kind, i, s + h, shapes[i], np) for h in (-1e-7, 0, 1e-7))
        means[i] = chances @ values
        variances[i] = chances @ (values - means[i]) ** 2
        slopes[i] = chances @ ((above - below) / 2e-7 / spreads[i]) ** 2
    # Each factor gets a mean of 1, or now and then of 0, and a random variance.
    level, own = 1.0 * (rng.random(SIZE) > 0.1), 10 ** rng.uniform(-2, 0, SIZE)
    scales = np.sqrt(own / variances)
    members = np.zeros((3, SIZE))
    members[rng.integers(3, size=len(used)), used] = 1
    weights = rng.uniform(0.5, 1.5, 3)
    arrays = Arrays(centres, spreads, shapes, level - scales * means, scales, members, weights)

    def rest(figures, *inputs):
        """For the product that has these inputs, its weight² times the others' figures."""
        rows = [
            (w, row) for w, row in zip(weights, members, strict=True) if row[list(inputs)].all()
        ]
        others = ~np.isin(range(SIZE), inputs)
        return sum(w * w * np.prod(figures[(row > 0) & others]) for w, row in rows)

    whole = rest(level + own) - rest(level)
    first, total = (own * [rest(x, i) for i in range(SIZE)] / whole for x in (level, level + own))
    second = np.zeros((SIZE, SIZE))
    for i, j in itertools.permutations(range(SIZE), 2):
        second[i, j] = own[i] * own[j] * rest(level, i, j) / whole
    return Model(
        kind, inputs, laws, arrays, first, total, second, total * whole / variances * slopes
    )
