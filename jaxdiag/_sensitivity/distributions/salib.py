"""SALib's problem dict, as one vector of named inputs."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._sensitivity.distributions.distribution import Distribution, Parameter
from jaxdiag._sensitivity.distributions.families import (
    LogNormal,
    Normal,
    Triangular,
    TruncatedNormal,
    Uniform,
)
from jaxdiag._sensitivity.distributions.problem import read_problem
from jaxdiag._sensitivity.distributions.tabulated import from_scipy


def _from_scipy(family: str, *parameters: np.ndarray) -> Distribution:
    from scipy import stats

    return from_scipy(getattr(stats, family)(*parameters), f'A "{family}" input')


def _triangle(start: np.ndarray, end: np.ndarray, peak: np.ndarray) -> Distribution:
    if not np.all((peak >= 0) & (peak <= 1)):
        raise ValueError(f"its peak is a share of the width, from 0 to 1, but is {peak[0]:g}.")
    return Triangular(start, np.minimum(start + peak * (end - start), end), end)


# For each of SALib's distributions: what its bounds mean, and the law that they give.
_KINDS: dict[str, tuple[str, Callable[..., Distribution]]] = {
    "unif": ("low, high", Uniform),
    "logunif": ("low, high", lambda low, high: _from_scipy("loguniform", low, high)),
    "triang": ("start, end, peak", _triangle),
    "norm": ("mean, std", Normal),
    "truncnorm": ("low, high, mean, std", lambda a, b, mean, std: TruncatedNormal(mean, std, a, b)),
    "lognorm": ("mean of the log, std of the log", LogNormal),
    "weibull": ("shape, scale, location", lambda k, s, loc: _from_scipy("weibull_min", k, loc, s)),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NamedVector(Distribution):
    """One vector, whose entries at `places[k]` have the law `parts[k]`."""

    _settings = ("places", "names", "groups")

    parts: list[Distribution]
    low: Parameter
    high: Parameter
    places: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    groups: tuple[str, ...] | None  # Each entry's.

    def __post_init__(self) -> None:
        """Its parts have checked themselves."""

    def _check(self) -> None: ...

    def __repr__(self) -> str:
        return f"<inputs {', '.join(self.names)}>"

    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.low.shape, self.low.dtype)

    def _joined(self, pieces: Sequence[ArrayLike]) -> jax.Array:
        pairs = zip(pieces, self.places, strict=True)
        whole = [jnp.broadcast_to(jnp.asarray(x, self.low.dtype), len(at)) for x, at in pairs]
        if len(whole) == 1:
            return whole[0]
        return jnp.concatenate(whole)[np.argsort(np.concatenate(self.places))]

    def _draw(self, u: jax.Array) -> tuple[jax.Array, ArrayLike]:
        pairs = zip(self.parts, self.places, strict=True)
        drawn = [part._draw(u if len(at) == len(u) else u[np.array(at)]) for part, at in pairs]
        return self._joined([x for x, _ in drawn]), self._joined([kernel for _, kernel in drawn])

    def _deviation(self) -> ArrayLike:
        return self._joined([part._deviation() for part in self.parts])

    def _poincare(self) -> ArrayLike:
        return self._joined([part._poincare() for part in self.parts])


def from_salib(problem: Mapping[str, Any]) -> Distribution:
    """The `inputs` of a SALib problem. `f` then takes one vector, in the problem's order.

    Tables and plots use the problem's "names". Its "groups" are the default `groups`; as in SALib,
    they are ignored if there is only one, or one for each name. An input whose group is None or
    blank stands alone. A dict, a Series or a DataFrame that is labelled by name is matched by name,
    and a table that could mean two things is refused. Each row of "bounds" is read by its entry in
    "dists", which is "unif" by default:

        unif, logunif   low, high
        triang          start, end, and the peak as a share of the width; a start of 0 is optional
        norm            mean, standard deviation
        truncnorm       low, high, mean, standard deviation
        lognorm         the mean and standard deviation of the logarithm
        weibull         shape, scale, and optionally a location

    >>> problem = {"names": ["a", "b"], "bounds": [[0, 1], [5, 2]], "dists": ["unif", "norm"]}
    >>> inputs = jd.from_salib(problem)
    >>> jd.dgsm(lambda x: x[0] + 3 * x[1], inputs, jax.random.key(0), num_samples=64).value.tolist()
    [1.0, 9.0]
    """
    names, kinds, bounds, groups = read_problem(problem)
    count = len(names)
    rows = [_parameters(*entry) for entry in zip(names, kinds, bounds, strict=True)]
    places = [tuple(i for i in range(count) if kinds[i] == kind) for kind in dict.fromkeys(kinds)]
    parts = [_law(kinds[at[0]], [names[i] for i in at], [rows[i] for i in at]) for at in places]
    low, high = np.empty(count), np.empty(count)
    for part, at in zip(parts, places, strict=True):
        low[list(at)] = getattr(part, "low", -np.inf)
        high[list(at)] = getattr(part, "high", np.inf)
    if groups is not None and (groups == names or len(set(groups)) == 1):
        groups = None
    return NamedVector(parts, low, high, tuple(places), names, groups)


def _parameters(name: str, kind: str, row: list[float]) -> list[float]:
    checks.choice(f"dists[{name!r}]", kind, _KINDS)
    meaning = _KINDS[kind][0]
    if len(row) == 2 and kind in ("triang", "weibull"):
        row = [0.0, *row] if kind == "triang" else [*row, 0.0]
    needed = meaning.count(",") + 1
    if len(row) < needed or (len(row) > needed and kind in ("triang", "weibull")):
        raise ValueError(f'The "{kind}" input {name!r} needs the bounds [{meaning}], got {row}.')
    # SALib skips what it does not need, so that rows of several kinds can fill one array.
    if len(row) > needed and _is_valid(kind, row[1 : needed + 1]):
        raise ValueError(
            f'The "{kind}" input {name!r} has the bounds {row}, of which more than one choice '
            f"could be [{meaning}]. Drop any column of nominal values or of row numbers, and fill "
            "a short row with NaN."
        )
    return row[:needed]


def _is_valid(kind: str, row: list[float]) -> bool:
    try:
        _KINDS[kind][1](*np.transpose([row]))
    except ValueError:
        return False
    return True


def _law(kind: str, names: list[str], rows: list[list[float]]) -> Distribution:
    meaning, make = _KINDS[kind]
    try:
        return make(*np.transpose(rows))
    except ValueError as error:
        if len(rows) == 1:
            raise ValueError(
                f'The "{kind}" input {names[0]!r} has [{meaning}] = {rows[0]}: {error}'
            ) from None
        for name, row in zip(names, rows, strict=True):  # Finds the input that is at fault.
            _law(kind, [name], [row])
        raise
