"""Choosing an expansion's terms greedily, by least squares on the values and slopes, in NumPy.

Each round lists the products of a chosen term and one polynomial that best match the residual. It
adds those that explain more than chance would, refits, and drops the terms that have become idle.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxdiag._sensitivity.expansion.basis import Basis
from jaxdiag._sensitivity.expansion.terms import MAX_ORDER, Factors, Term

_ROUNDS = 16
_PARENTS = 48
_CANDIDATES = 160
_MAX_TERMS = 400
_COMPONENTS = 8  # Several outputs are judged by this many principal components of their residuals.
_SKETCH = 32  # Random mixtures of the outputs, from which those components are taken.
_STALLED = 0.95  # A round that leaves this share of every residual is the last.
_IDLE = 2  # Akaike's threshold: a term that explains less noise than this makes predictions worse.
LEAST_SEEN = 1 / 3  # See `_is_worthwhile`.


class Fit(NamedTuple):
    coefficients: dict[Term, np.ndarray]
    error: np.ndarray  # For each output, the mean square that it is expected to miss at new points.
    residuals: np.ndarray


class _Residuals(NamedTuple):
    values: np.ndarray
    slopes: np.ndarray | None
    noise: np.ndarray  # The variance of each output's, corrected for the terms that were fitted.


@dataclasses.dataclass
class Search:
    """The runs that a fit is made to.

    Attributes:
        polynomials: ψ, by input, degree and point. `derivatives` are their slopes.
        y: By point and output. `slopes` are by input, point and output, and may be None.
        rounding: The size of each output's rounding errors, below which nothing is fitted.
        weights: Those of each input's slopes, against the values.
    """

    polynomials: np.ndarray
    derivatives: np.ndarray
    eigenvalues: np.ndarray
    y: np.ndarray
    slopes: np.ndarray | None
    rounding: np.ndarray
    weights: np.ndarray
    max_joint: int

    @classmethod
    def of(
        cls,
        basis: Basis,
        t: np.ndarray,
        y: np.ndarray,
        slopes: np.ndarray | None,
        rounding: np.ndarray,
        max_joint: int,
    ) -> "Search":
        """An input whose slopes are not all finite gets no weight."""
        values = derivatives = basis.values(t)
        weights: np.ndarray = np.zeros(t.shape[1])
        if slopes is not None:
            derivatives, is_finite = basis.slopes(t, values), np.isfinite(slopes).all((0, 2))
            slopes, weights = (
                np.where(is_finite[:, None], slopes, 0).swapaxes(0, 1),
                1.0 * is_finite,
            )
        tables = (np.ascontiguousarray(np.moveaxis(x, 0, -1)) for x in (values, derivatives))
        eigenvalues = basis.eigenvalues(np.arange(values.shape[-1]))
        return cls(next(tables), next(tables), eigenvalues, y, slopes, rounding, weights, max_joint)

    def run(self) -> Fit:
        terms: list[Term] = [()]
        coefficients, residuals = self._solve(terms)
        for _ in range(_ROUNDS):
            if (residuals.noise <= self.rounding**2).all():
                break
            self._reweigh(residuals)
            mixed = self._principal(residuals)
            added = self._select(terms, self._candidates(terms, coefficients, mixed), mixed)
            if not added:
                break
            before, terms = residuals.noise, self._pruned(terms + added)
            coefficients, residuals = self._solve(terms)
            if (residuals.noise > _STALLED * before).all():
                break
        error = residuals.noise * (1 + len(terms) / len(self.y))
        return Fit(dict(zip(terms, coefficients, strict=True)), error, residuals.values)

    def _columns(self, terms: list[Term]) -> "_Columns":
        inputs, degrees = Factors.of(terms)
        order = max(map(len, terms)) or 1
        factors = [self.polynomials[inputs[:, k], degrees[:, k]] for k in range(order)]
        by_input = []
        for i in np.unique(inputs[degrees > 0]):
            if self.weights[i] > 0:
                rows, slots = np.nonzero((inputs == i) & (degrees > 0))
                slope = self.derivatives[i, degrees[rows, slots]]
                for k, factor in enumerate(factors):
                    slope[slots != k] *= factor[rows[slots != k]]
                by_input.append((int(i), rows, slope))
        energy = 1 + (self.weights[inputs] * self.eigenvalues[inputs, degrees]).sum(1)
        return _Columns(math.prod(factors), by_input, self.weights, np.sqrt(energy * len(self.y)))  # type: ignore[arg-type]

    def _solve(self, terms: list[Term]) -> tuple[np.ndarray, _Residuals]:
        """An output leaves out the terms that only the others need."""
        columns = self._columns(terms)
        inverse, scores = whitened(columns.gram(), columns.products(self.y, self.slopes))
        noise = self._residuals(columns, inverse.T @ scores).noise
        is_needed = scores**2 * np.minimum(seen_shares(inverse), 1)[:, None] > _IDLE * noise
        is_needed[0] = True
        scaled = inverse.T @ (scores * is_needed)
        return scaled / columns.norms[:, None], self._residuals(columns, scaled)

    def _residuals(self, columns: "_Columns", scaled: np.ndarray) -> _Residuals:
        coefficients = scaled / columns.norms[:, None]
        values, slopes = self.y - columns.values.T @ coefficients, self.slopes
        if slopes is not None:
            slopes = slopes.copy()
            for i, rows, slope in columns.by_input:
                slopes[i] -= slope.T @ coefficients[rows]
        # Each term uses up one value, or a share of one if slopes fix it too.
        freedom = max(len(values) - np.sum(len(values) / columns.norms**2), 1)
        return _Residuals(values, slopes, np.sum(values**2, 0) / freedom)

    def _pruned(self, terms: list[Term]) -> list[Term]:
        columns = self._columns(terms)
        inverse, scores = whitened(columns.gram(), columns.products(self.y, self.slopes))
        scaled = inverse.T @ scores
        noise = np.maximum(self._residuals(columns, scaled).noise, self.rounding**2)
        explained = scaled**2 / np.sum(inverse**2, 0)[:, None]
        is_needed = (explained > _IDLE * noise).any(1)
        return [term for term, needed in zip(terms, is_needed, strict=True) if needed or not term]

    def _reweigh(self, residuals: _Residuals) -> None:
        """Slopes count by the inverse of their residuals' variance, but never more than values."""
        if residuals.slopes is not None:
            noise = np.maximum(residuals.noise, self.rounding**2)
            ratios = np.max(np.mean(residuals.slopes**2, 1) / noise, 1)
            self.weights = np.where(self.weights > 0, 1 / np.maximum(ratios, 1), 0)

    def _principal(self, residuals: _Residuals) -> _Residuals:
        """A few mixtures of the outputs' residuals, each with noise 1."""
        scale = 1 / np.sqrt(np.maximum(residuals.noise, self.rounding**2))
        is_few = len(scale) <= _SKETCH
        mix = (
            np.eye(len(scale))
            if is_few
            else np.random.default_rng(0).normal(size=(len(scale), _SKETCH))
        )
        mix *= scale[:, None]
        _, sizes, directions = np.linalg.svd(residuals.values @ mix, full_matrices=False)
        count = min(np.sum(sizes > sizes[0] / 30), _COMPONENTS)
        freedom = np.sum(residuals.values**2) / np.sum(residuals.noise)
        mix = mix @ directions[:count].T * (np.sqrt(freedom) / sizes[:count])
        slopes = None if residuals.slopes is None else residuals.slopes @ mix
        return _Residuals(residuals.values @ mix, slopes, np.ones(count))

    def _parents(self, terms: list[Term], coefficients: np.ndarray) -> list[Term]:
        """The largest terms, those less one factor, and then the inputs' first polynomials. The
        last find an interaction of inputs that have no effect alone."""
        found: dict[Term, None] = {(): None}
        for index in np.argsort(-np.sum(coefficients**2, 1)):
            term = terms[index]
            found |= dict.fromkeys([term, *(term[:k] + term[k + 1 :] for k in range(len(term)))])
        chosen = [term for term in found if len(term) < MAX_ORDER][: _PARENTS * 3 // 4]
        plain = [((i, degree),) for degree in (1, 2, 3) for i in range(len(self.polynomials))]
        return list(dict.fromkeys([*chosen, *plain]))[: _PARENTS if self.max_joint else 1]

    def _candidates(
        self, terms: list[Term], coefficients: np.ndarray, mixed: _Residuals
    ) -> list[Term]:
        parents = self._parents(terms, coefficients)
        inputs, degrees = Factors.of(parents)
        values = self.polynomials[inputs, degrees].prod(1)
        size, width, count = self.polynomials.shape
        gains = np.zeros((size, width, len(parents)))
        for q, residual in enumerate(mixed.values.T):
            matches = (self.polynomials.reshape(-1, count) @ (values * residual).T).reshape(
                gains.shape
            )
            if mixed.slopes is not None:
                weighted = (
                    self.derivatives * (self.weights[:, None] * mixed.slopes[..., q])[:, None]
                )
                matches += (weighted.reshape(-1, count) @ values.T).reshape(gains.shape)
            gains += matches**2
        gains /= (count * (1 + self.weights[:, None] * self.eigenvalues))[..., None]
        gains /= np.maximum(np.mean(values**2, 1), LEAST_SEEN)
        lengths = np.array([_description(parent, size) for parent in parents])
        gains /= lengths + np.log(2 * np.arange(width).clip(1))[:, None]
        gains[:, 0] = 0
        rows, slots = np.nonzero(degrees)
        gains[inputs[rows, slots], :, rows] = 0
        found, known = dict[Term, None](), set(terms)
        for i, degree, p in zip(
            *np.unravel_index(np.argsort(-gains, None)[: 8 * _MAX_TERMS], gains.shape), strict=True
        ):
            if gains[i, degree, p] == 0 or len(found) == _CANDIDATES:
                break
            if (term := tuple(sorted([*parents[p], (int(i), int(degree))]))) not in known:
                found[term] = None
        return list(found)

    def _select(self, terms: list[Term], candidates: list[Term], mixed: _Residuals) -> list[Term]:
        """Forward selection. Each choice is projected out of the other candidates."""
        columns, old = self._columns(terms + candidates), len(terms)
        gram, matches = columns.gram(), columns.products(mixed.values, mixed.slopes)
        shadows = np.linalg.solve(gram[:old, :old], gram[:old, old:])
        matches = matches[old:] - shadows.T @ matches[:old]
        # The inner products of what is new in the candidates: at the points, and under the law.
        sampled = gram[old:, old:] - gram[old:, :old] @ shadows
        exact = np.eye(len(candidates)) + shadows.T @ shadows
        lengths = np.array([_description(term, len(self.polynomials)) for term in candidates])
        others = matches.shape[1] - 1
        chance = others + 2 * np.sqrt(others * lengths) + 2 * lengths
        is_joint = np.array([len(term) > 1 for term in candidates], bool)
        joint_room = self.max_joint - sum(len(term) > 1 for term in terms)
        room = min(_MAX_TERMS, len(self.y) * (3 if self.weights.any() else 1) // 2) - old
        added: list[Term] = []
        while len(added) < min(room, len(candidates)):
            left = np.maximum(np.diag(sampled), 1e-12)
            gains, seen = (
                np.sum(matches**2, 1) / left,
                np.minimum(left / np.maximum(np.diag(exact), 1), 1),
            )
            allowed = _is_worthwhile(gains, chance, seen, len(self.y)) & (
                ~is_joint | (joint_room > 0)
            )
            if not allowed.any():
                break
            best = int(np.argmax(np.where(allowed, gains / chance, 0)))
            added.append(candidates[best])
            joint_room -= int(is_joint[best])
            shares = sampled[best] / left[best]
            matches = matches - np.outer(shares, matches[best])
            sampled = sampled - np.outer(shares, sampled[best])
            exact = exact - np.outer(shares, exact[best])
            exact = exact - np.outer(exact[:, best], shares)
        return added


class _Columns(NamedTuple):
    """Some terms at the points. The products below are those of the terms over their `norms`."""

    values: np.ndarray
    by_input: list[tuple[int, np.ndarray, np.ndarray]]  # An input, its terms, and their slopes.
    weights: np.ndarray
    norms: np.ndarray  # As the law has them, so that `gram` is near the identity.

    def gram(self) -> np.ndarray:
        found = self.values @ self.values.T
        for i, rows, slope in self.by_input:
            found[np.ix_(rows, rows)] += self.weights[i] * (slope @ slope.T)
        return found / np.outer(self.norms, self.norms)

    def products(self, values: np.ndarray, slopes: np.ndarray | None) -> np.ndarray:
        found = self.values @ values
        for i, rows, slope in self.by_input if slopes is not None else []:
            found[rows] += self.weights[i] * (slope @ slopes[i])  # type: ignore[index]
        return found / self.norms[:, None]


def whitened(gram: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L⁻¹ for the Cholesky factor L, and L⁻¹·products. Each row of the second is what one term
    explains beyond those before it, and L⁻ᵀ times it gives the coefficients."""
    inverse = np.linalg.inv(np.linalg.cholesky(gram + 1e-13 * np.eye(gram.shape[-1])))
    return inverse, inverse @ products


def seen_shares(inverse: np.ndarray) -> np.ndarray:
    """For what is new in each term, its mean square at the points over that under the law."""
    return 1 / np.sum(inverse**2, -1)


def _description(term: Term, num_inputs: int) -> float:
    """About the logarithm of the number of terms that are as simple. Among that many useless terms,
    the best explains twice this much noise by chance."""
    return 1 + math.log(num_inputs) + sum(math.log(2 * degree) for _, degree in term)


def _is_worthwhile(
    gains: np.ndarray, chance: np.ndarray, seen: np.ndarray, count: int
) -> np.ndarray:
    """A term of which the points see a share s has 1/s times the noise in its coefficient.

    If most of it lies beyond the points, as in a tail, it is also an extrapolation. Then it must
    explain most of the residual, as only the true continuation of a smooth model would.
    """
    return (gains * seen > chance) & (gains > count * (1 - seen / LEAST_SEEN))
