"""Test models of sensitivity analysis, with total indices by NumPy and SciPy alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

from examples import circuit, flood


class Model(NamedTuple):
    f: Callable[..., Any]  # Of a list of inputs, and the array module to use.
    inputs: list[Any]


THRESHOLDS = np.array([0.3, 0.5, 0.6, 0.4])
SLOPES = 2 / np.sqrt(np.arange(2, 102))


def uniform(*ranges: tuple[float, float]) -> list[Any]:
    return [stats.uniform(low, high - low) for low, high in ranges]


def ishigami(x: Any, xp: Any = jnp) -> Any:
    return xp.sin(x[0]) + 7 * xp.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * xp.sin(x[0])


def sobol_g(x: Any, xp: Any = jnp) -> Any:
    weights = [0, 1, 4.5, 9, 99, 99, 99, 99]
    factors = [(xp.abs(4 * x[i] - 2) + a) / (1 + a) for i, a in enumerate(weights)]
    return functools.reduce(xp.multiply, factors)


def borehole(x: Any, xp: Any = jnp) -> Any:
    well, reach, upper, upper_head, lower, lower_head, length, conductivity = x
    log = xp.log(reach / well)
    resistance = 1 + 2 * length * upper / (log * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)


def wing_weight(x: Any, xp: Any = jnp) -> Any:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x
    cosine = xp.cos(sweep * np.pi / 180)
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


def piston(x: Any, xp: Any = jnp) -> Any:
    mass, area, volume, spring, pressure, ambient, filling = x
    force, gas = (
        pressure * area + 19.62 * mass - spring * volume / area,
        pressure * volume / filling,
    )
    filled = area / (2 * spring) * (xp.sqrt(force**2 + 4 * spring * gas * ambient) - force)
    return 2 * np.pi * xp.sqrt(mass / (spring + area**2 * gas * ambient / filled**2))


def steps(x: Any, xp: Any = jnp) -> Any:
    return xp.prod(1.0 + (xp.asarray(x).T > THRESHOLDS), -1)


def epidemic(x: Any) -> Any:
    """The infected share of a population at 25 times, in a model with a latent stage."""
    import diffrax

    contact, onset, recovery, waning, seeded = x

    def rates(_: Any, state: Any, __: Any) -> Any:
        healthy, latent, ill = state
        infections, returning = contact * healthy * ill, waning * (1 - state.sum())
        return jnp.stack(
            [returning - infections, infections - onset * latent, onset * latent - recovery * ill]
        )

    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        *(0, 100, 1, jnp.stack([1 - seeded, 0, seeded])),
        saveat=diffrax.SaveAt(ts=np.linspace(4, 100, 25)),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-8),
    ).ys[:, 2]


def product(x: Any, xp: Any = jnp) -> Any:
    """Of 100 inputs, whose effects fall off slowly."""
    return xp.prod(1 + SLOPES * (xp.asarray(x).T - 0.5), -1)


def log_normal_product(x: Any, xp: Any = jnp) -> Any:
    return x[0] * x[1] * x[2]


def by_name(f: Callable[[dict[str, Any]], Any], names: Any) -> Callable[..., Any]:
    return lambda x, xp=jnp: f(dict(zip(names, x, strict=True)))


_PEAKED = [
    stats.triang(0.5, a, b - a) for a, b in [(49, 51), (54, 56), (55, 56), (4990, 5010), (295, 305)]
]
MODELS = {
    "Ishigami": Model(ishigami, uniform(*[(-np.pi, np.pi)] * 3)),
    "Sobol-G": Model(sobol_g, uniform(*[(0, 1)] * 8)),
    "Borehole": Model(
        borehole,
        uniform(
            (0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110), (63.1, 116), (700, 820),
            (1120, 1680), (9855, 12_045),
        ),
    ),
    "OTL circuit": Model(
        by_name(circuit.voltage, circuit.RANGES), uniform(*circuit.RANGES.values())
    ),
    "Wing weight": Model(
        wing_weight,
        uniform(
            (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6),
            (1700, 2500), (0.025, 0.08),
        ),
    ),
    "Flood": Model(
        by_name(flood.overflow, flood.INPUTS),
        [
            flood.INPUTS["Q"], stats.truncnorm(-15 / 8, np.inf, 30, 8), *_PEAKED[:2],
            stats.uniform(7, 2), *_PEAKED[2:],
        ],
    ),
}  # fmt: skip


def exact_indices(model: Model, digits: int = 17) -> np.ndarray:
    """Jansen's formula on 2^digits of SciPy's Sobol points, which is good to about three digits."""
    size = len(model.inputs)
    levels = stats.qmc.Sobol(2 * size, seed=0).random_base2(digits).T
    quantiles = [law.ppf if hasattr(law, "ppf") else law.icdf for law in model.inputs] * 2
    columns = [quantile(u) for quantile, u in zip(quantiles, levels, strict=True)]
    y = model.f(columns[:size], np)

    def redrawn(i: int) -> np.ndarray:
        return model.f([columns[j + size * (j == i)] for j in range(size)], np)

    return np.array([np.mean((y - redrawn(i)) ** 2) / 2 for i in range(size)]) / y.var()
