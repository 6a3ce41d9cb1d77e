"""The law of each column: the one that the user gives, or else that of its ranks."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.vectors import trees
from jaxdiag._sensitivity.expansion import basis as polynomials
from jaxdiag._sensitivity.expansion.basis import Basis
from jaxdiag._sensitivity.expansion.terms import ByIndex, Factors, Sets, Term
from jaxdiag._sensitivity.indices.shares import with_weighted_sum
from jaxdiag._sensitivity.points.joined import JoinedInputs

_MAX_NUMBERS = 2**22


class Marginals(NamedTuple):
    """The columns' polynomials, and where the rows lie in them.

    Attributes:
        t: The rows' coordinates in the `basis`.
        levels, stretches: The rows' levels, and the factors of their slopes. None for ranks.
    """

    basis: Basis
    t: Any
    levels: Any
    stretches: Any

    @classmethod
    def of_ranks(cls, x: np.ndarray) -> "Marginals":
        """Each distinct value of a column is an atom."""
        degree, t, recurrences = polynomials.degree_for(x.shape[1]), np.empty_like(x), []
        for i, column in enumerate(x.T):
            _, atom, counts = np.unique(column, return_inverse=True, return_counts=True)
            t[:, i] = polynomials.atom_coordinates(counts / len(x))[atom]
            recurrences.append(polynomials.recurrence_of_atoms(counts / len(x), degree))
        centres, norms = np.swapaxes(recurrences, 0, 1)
        return cls(Basis(centres, norms, np.zeros(x.shape[1], bool)), t, None, None)

    @classmethod
    def of_laws(cls, inputs: JoinedInputs, x: np.ndarray, has_slopes: bool) -> "Marginals":
        """A value that many levels give takes one of them at random, so the levels are uniform."""
        shares = np.random.default_rng(0).uniform(0.01, 0.99, x.shape)
        given = x.astype(inputs.dtype), shares.astype(inputs.dtype)
        found = jax.device_get(compiled(_of_laws, inputs, *given, has_slopes))
        return trees.with_floats_as(found, float)


def _of_laws(inputs: JoinedInputs, x: jax.Array, shares: jax.Array, has_slopes: bool) -> Marginals:
    least, greatest = jax.vmap(inputs.levels_between, out_axes=1)(x)
    u = least + shares * (greatest - least)
    stretches = jax.vmap(inputs.stretches)(u) if has_slopes else None
    return Marginals(inputs.basis(), jax.vmap(inputs.coordinates)(u), u, stretches)


def rank_errors(
    coefficients: dict[Term, np.ndarray],
    marginals: Marginals,
    sets: Sets,
    second_order: bool,
    weights: np.ndarray,
) -> ByIndex:
    """√N times the error that each index has because the columns only sample their laws.

    Write h as Σ ψ_ρ·(c_ρ + φ_ρ(x)), where x is one input, the ψ_ρ do not involve it, and each φ_ρ
    has mean 0. More weight at a value x changes c_ρ² by 2·c_ρ·φ_ρ(x), and the variance of φ_ρ by
    φ_ρ(x)². The errors are the deviations of those influences, added in squares over the inputs.

    They have a row for each output and for the outputs' weighted sum, as `Figures` do.
    """
    terms = [term for term in coefficients if term]
    c = np.reshape([coefficients[term] for term in terms], (len(terms), len(weights)))
    incidence = Factors.of(terms).incidence(sets, second_order)
    kinds = [x.reshape(np.prod(x.shape[:-1]), len(terms)) for x in incidence if x is not None]
    counted = np.concatenate(kinds).astype(float)
    squares = with_weighted_sum(c * c, weights)
    shares, variances = (
        counted @ squares / squares.sum(0),
        np.zeros((len(counted), len(weights) + 1)),
    )
    count = np.clip(_MAX_NUMBERS // (max(len(terms), len(counted)) * len(weights)), 32, 512)
    at_quantiles = marginals.basis.values(
        np.quantile(marginals.t, (np.arange(count) + 0.5) / count, 0, method="nearest")
    )
    for i in sorted({i for term in terms for i, _ in term}):
        degrees = np.array([dict(term).get(i, 0) for term in terms])
        others = [tuple(factor for factor in term if factor[0] != i) for term in terms]
        same_others = np.equal.outer(*[[others.index(each) for each in others]] * 2)
        own = at_quantiles[:, i, degrees, None] * c * (degrees > 0)[:, None]
        by_term = np.where((degrees > 0)[:, None], own, 2 * c) * (1.0 * same_others @ own)
        influences = with_weighted_sum(by_term, weights)
        variances += np.var(counted @ influences - shares * influences.sum(1, keepdims=True), 0)
    errors = np.nan_to_num(np.sqrt(variances) / squares.sum(0))
    found = [x.T for x in np.split(errors, np.cumsum([len(x) for x in kinds])[:-1])]
    return ByIndex(found[0], found[1], found[2] if second_order else None)
