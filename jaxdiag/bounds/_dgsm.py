"""The bound for derivative-based sensitivity measures."""

import dataclasses

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag.bounds import _tails as tails
from jaxdiag.bounds._bound import Bound
from jaxdiag.bounds._probing import bernstein_bound

_FLOAT32_SLACK = 1e-6


def dgsm(measures: PyTree, beta: float, *, sharp: bool = False) -> Bound:
    """A bound on the largest error of `jaxdiag.dgsm` with random sampling, relative to max cᵢ.

    It is δ = 8d·exp(−N t²/(2(S1 + S2·t/3))), with t = ε·max cᵢ, S1 = max cᵢ(β² − cᵢ),
    S2 = max cᵢ + β² and d = Σ cᵢ(β² − cᵢ)/S1.

    Args:
        measures: The true cᵢ = E[(∂f/∂xᵢ)²], as an array or a pytree.
        beta: A bound β on every |∂f/∂xᵢ|.
        sharp: Also sum Chernoff's bound over the inputs, and take the better of the two.

    >>> jd.bounds.dgsm([1 / 3], beta=1.0).num_samples(0.1, 0.01)  # f = x²/2 on [−1, 1]
    2853
    """
    beta = checks.positive("beta", checks.real("beta", beta))
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(measures)]
    if not sum(leaf.size for leaf in leaves) or any(np.iscomplexobj(leaf) for leaf in leaves):
        raise ValueError("`measures` must hold at least one number, and only real ones.")
    c = np.concatenate(leaves).astype(np.float64)
    p = c / beta / beta
    if not np.all((p >= 0) & (p <= 1 + _FLOAT32_SLACK)):
        raise ValueError(
            f"`measures` must be finite and lie between 0 and `beta`² = {beta * beta:g}, but range "
            f"from {c.min():g} to {c.max():g}. `beta` must bound every partial derivative."
        )
    p = np.minimum(p, 1)
    bound = bernstein_bound(p * (1 - p), p + 1, beta * beta, float(c.max()))
    names = {"S1": "K1", "S2": "K2", "d": "d", "c_max": "D"}
    constants = {name: bound.constants[general] for name, general in names.items()}
    tail = tails.Better(bound._tail, tails.AnyEntry(tails.Chernoff(p))) if sharp else bound._tail
    return dataclasses.replace(bound, constants=constants | {"beta": beta}, _tail=tail)
