"""What the runs add to an expansion's indices, one sample at a time.

Each index is ‖Pf‖² for a projection P, over f's variance. With the residual r = f − h,

    ‖Pf‖²  =  ‖Ph‖²  +  2·E[Ph·r]  +  ‖Pr‖²

The first part is exact. The second is a mean over runs that h was not fitted to, so it has no bias
whatever h is. The third is measured by pick-and-freeze on r if the input is *open*. If the input is
closed, that part lies between 0 and Var r, and for a continuous model below E[(Dr)²].
"""

from typing import Any, NamedTuple

import jax

from jaxdiag._core.runtime import host
from jaxdiag._sensitivity.expansion.basis import Basis
from jaxdiag._sensitivity.expansion.terms import Expansion, Sets


class Tally(NamedTuple):
    """Of one quantity's finite samples: their sum, their number, and the largest in size."""

    total: Any
    number: Any
    peak: Any

    @classmethod
    def of(cls, samples: Any) -> "Tally":
        xp = host.namespace(samples)
        is_finite = xp.isfinite(samples)
        kept = xp.where(is_finite, samples, 0)
        peak = xp.abs(host.held_fixed(kept)).max(0)
        return cls(kept.sum(0), is_finite.sum(0, dtype=samples.dtype), peak)

    def plus(self, other: "Tally") -> "Tally":
        peak = host.namespace(self, other).maximum(self.peak, other.peak)
        return Tally(self.total + other.total, self.number + other.number, peak)

    @property
    def mean(self) -> Any:
        return self.total / self.number


def added(a: Any, b: Any) -> Any:
    """For two trees of tallies."""
    return jax.tree.map(Tally.plus, a, b, is_leaf=lambda x: isinstance(x, Tally))


class AtPoints(NamedTuple):
    """The tallies that single points give. Those that are not needed are None."""

    residual: Tally  # r
    square: Tally  # r²
    variance: Tally  # 2·(h − its mean)·r + r²
    first: Any = None  # 2·Ph·r for the first-order indices
    shared: Any = None  # What the total indices add to that.
    second: Any = None
    first_by_slopes: Any = None  # The same mean as `first`, as 2·Σ cₖ·Dψₖ·Dr/λₖ
    energy: Any = None  # (Dr)²
    first_gap: Any = None  # A bound on ‖Pr‖² for the first-order indices.
    total_guess: Any = None  # A guess at it for the total ones.


class AtPairs(NamedTuple):
    """The tallies of pick-and-freeze."""

    first: Tally  # 2·E[Ph·r] + ‖Pr‖²
    total: Tally
    second: Any  # ‖Pr‖² alone
    noise: Any


class _Values(NamedTuple):
    """An expansion at some points."""

    polynomials: Any
    factors: Any
    products: Any
    effects: Any
    centred: Any  # h less its mean

    @classmethod
    def of(cls, h: Expansion, basis: Basis, t: Any) -> "_Values":
        polynomials = basis.values(t)
        factors, effects = h.factors.picked(polynomials), h.main_effects(polynomials)
        products = factors.prod(-1)
        return cls(polynomials, factors, products, effects, effects.sum(1) + products @ h.joint)


def at_points(
    h: Expansion,
    basis: Basis,
    sets: Sets,
    t: Any,
    y: Any,
    slopes: Any,
    *,
    has_closed: bool,
    second_order: bool,
) -> AtPoints:
    basis, t, slopes = basis.in_levels(h.in_levels, t, slopes)
    at, terms = _Values.of(h, basis, t), h.factors.incidence(sets, second_order)
    r = y - h.mean - at.centred
    found = AtPoints(Tally.of(r), Tally.of(r * r), Tally.of(r * (2 * at.centred + r)))
    twice = 2 * r[:, None]
    if second_order:
        pairs = h.joint_sum(at.products, terms.second)
        found = found._replace(second=Tally.of(twice[:, None] * pairs))
    if has_closed:
        first = sets.summed(at.effects) + h.joint_sum(at.products, terms.first)
        shared = h.joint_sum(at.products, terms.total & ~terms.first)
        found = found._replace(first=Tally.of(twice * first), shared=Tally.of(twice * shared))
    if slopes is None:
        return found
    derivatives, inverse = basis.slopes(t, at.polynomials), 1 / basis.own_eigenvalues[..., None]
    joint = h.exchanged(at.factors, h.factors.picked(derivatives), h.factors.inside(sets))
    left = slopes - h.main_effects(derivatives) - h.joint_sum(joint, terms.total)
    coefficients = derivatives[..., 1:].transpose(1, 2, 0) @ left.swapaxes(0, 1) * inverse / len(t)
    energy = left * left
    # Noise in the coefficients only adds to their squares. Later ones have at least the next λ.
    gap = (coefficients**2).sum(1) + energy.mean(0) / basis.next_eigenvalue[:, None]
    return found._replace(
        first_by_slopes=Tally.of(2 * left * h.main_effects(derivatives, inverse)),
        energy=Tally.of(energy),
        first_gap=Tally.of(gap[None]),
        total_guess=Tally.of(energy.mean(0)[None] * _smoothness(h, basis)),
    )


def _smoothness(h: Expansion, basis: Basis) -> Any:
    """Var g/E[(Dg)²] for each main effect g, or 1. A product's interactions have that ratio."""
    xp, squares = host.namespace(h), h.additive**2
    energy = (squares * basis.own_eigenvalues[..., None]).sum(1)
    return xp.where(energy > 0, squares.sum(1) / xp.where(energy > 0, energy, 1), 1)


def at_pairs(
    h: Expansion, basis: Basis, sets: Sets, t: Any, y: Any, *, second_order: bool, is_noisy: bool
) -> AtPairs:
    """`t` has an axis for A and B after that of the samples, and `y` has the design's columns.

    Let Δᵢ be the change from taking set i from B, and Δ that from taking all the inputs. Then

        ‖Pr‖² = E[(Δᵢr)²]/2 for a total index, and E[Δᵢr·(Δr − Δᵢr/2)] for a first-order one
        2·E[Ph·r] = E[Δᵢ(Ph)·Δᵢr] for both

    All of these vanish where set i has no effect on r, so small indices get small errors.
    """
    basis, t, _ = basis.in_levels(h.in_levels, t, None)
    a, b = (_Values.of(h, basis, t[:, k]) for k in (0, 1))
    inside, terms = h.factors.inside(sets), h.factors.incidence(sets, False)
    additive, size = sets.summed(b.effects - a.effects), sets.size

    def joint_changes(start: _Values, other: _Values) -> Any:
        return h.exchanged(start.factors, other.factors, inside) - start.products[:, None]

    joint = joint_changes(a, b)
    of_first, of_h = (additive + h.joint_sum(joint, each) for each in (terms.first, terms.total))
    own = y[:, 2 : 2 + size] - y[:, :1] - of_h
    whole = (y[:, 1] - y[:, 0] - (b.centred - a.centred))[:, None]
    noise = (y[:, -1] - y[:, 0]) ** 2 / 2 if is_noisy else 0 * y[:, 0]
    second = None
    if second_order:
        back = h.joint_sum(joint_changes(b, a), terms.total) - additive
        products = own[:, None] * (y[:, 2 + size : 2 + 2 * size] - y[:, 1:2] - back)[:, :, None]
        second = Tally.of((products + products.swapaxes(1, 2)) / 2)
    return AtPairs(
        Tally.of(own * (of_first + whole - own / 2)),
        Tally.of(own * (of_h + own / 2) - noise[:, None]),
        second,
        Tally.of(noise),
    )
