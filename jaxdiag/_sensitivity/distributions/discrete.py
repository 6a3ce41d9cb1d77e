"""SciPy's discrete distributions, as tables of their atoms."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdiag._sensitivity.distributions.distribution import Distribution, Parameter
from jaxdiag._sensitivity.expansion import basis

_NEGLIGIBLE = 2.0**-26  # The chance in a tail that is cut off. No level in float32 is so small.
_MAX_REACH = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Discrete(Distribution):
    """Each field has the input's axes, and then one for its atoms or its polynomials.

    Attributes:
        edges: The levels at which one atom gives way to the next.
        coordinates, centres, norms: As in `Basis`.
    """

    atoms: Parameter
    edges: Parameter
    coordinates: Parameter
    centres: Parameter
    norms: Parameter

    @classmethod
    def of(cls, law: Any, median: np.ndarray, name: str) -> "Discrete":
        atoms = _atoms(law, median, name)
        atoms, chances = (np.moveaxis(x, 0, -1) for x in (atoms, law.pmf(atoms)))
        is_possible = (chances > 0).reshape(-1, chances.shape[-1]).any(0)
        atoms, chances = atoms[..., is_possible], chances[..., is_possible]
        chances = chances / chances.sum(-1, keepdims=True)
        rows = chances.reshape(-1, chances.shape[-1])
        recurrences = [basis.recurrence_of_atoms(row, basis.MAX_DEGREE) for row in rows]
        centres, norms = (x.reshape(*median.shape, -1) for x in np.swapaxes(recurrences, 0, 1))
        edges = np.cumsum(chances, -1)[..., :-1]
        return cls(atoms, edges, basis.atom_coordinates(chances), centres, norms)

    def __post_init__(self) -> None:
        """The tables do not broadcast with one another, and `of` has checked them."""

    def _check(self) -> None: ...

    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.atoms.shape[:-1], self.atoms.dtype)

    def read(self, table: jax.Array, u: jax.Array) -> jax.Array:
        """The entry of `table` for the atom at each level."""
        edges, rows = self.edges.reshape(u.size, self.edges.shape[-1]), table.reshape(u.size, -1)
        found = jax.vmap(lambda own, row, level: row[jnp.searchsorted(own, level)])
        return found(edges, rows, u.ravel()).reshape(u.shape)

    def _draw(self, u: jax.Array) -> tuple[jax.Array, ArrayLike]:
        return self.read(self.atoms, u), np.nan

    def _deviation(self) -> ArrayLike:
        return np.nan

    def _poincare(self) -> ArrayLike:
        return np.nan


def _atoms(law: Any, median: np.ndarray, name: str) -> np.ndarray:
    """Along axis 0. They are listed in the law, or else lie whole steps from its median."""
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):
        shift = np.asarray(law.support()[0] - family.xk.min(), float)
        return np.add.outer(family.xk, shift)
    for reach in 2 ** np.arange(_MAX_REACH.bit_length()):
        if np.all(law.cdf(median + reach) - law.cdf(median - reach - 1) > 1 - _NEGLIGIBLE):
            return np.add.outer(np.arange(-reach, reach + 1), median)
    raise ValueError(
        f"{name} spreads over more than {_MAX_REACH:,} values. Use a continuous distribution, and "
        "round its value inside `f`."
    )
