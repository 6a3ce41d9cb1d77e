"""Probing what is left after a fitted diagonal-plus-low-rank matrix is taken away."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._methods.base import Request
from jaxdiag._methods.low_rank import nystrom, sketch
from jaxdiag._methods.low_rank.nystrom import Nystrom
from jaxdiag._statistics import norms
from jaxdiag._tracing.sharding import varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import Operator

_MAX_ROUNDS = 8
_WORTHWHILE = 0.8  # A fit must cut the variance to this share, which chance alone seldom does.


@dataclasses.dataclass(frozen=True)
class LowRank(sketch.Sketching):
    """The mean of diag(Mᵢ) + ωᵢ∘(A − Mᵢ)ωᵢ, where Mᵢ ≈ A is fitted to the other probes' images.

    Mᵢ is a diagonal plus a Nyström approximation. How much of each to use is chosen by the error
    on the probes left out, and can be none, which is `Rademacher`. So it needs no knowledge of the
    spectrum, no adjoint and no definiteness. It gains on symmetric and Hermitian matrices; for
    others prefer `XDiag`. The diagonal and the choice see all probes, which adds a small bias
    (docs/methods.md gives its size). A budget of n or more runs `Exact`.

    Args:
        max_bytes: The most memory to accept. It holds several arrays of n × `num_probes` numbers.

    >>> d, key = jnp.linspace(1.0, 2.0, 500), jax.random.key(0)
    >>> est = jd.diagonal(lambda v: d * v + v.sum(), d, key, num_probes=60, method=jd.LowRank())
    >>> bool(jnp.allclose(est.value, d + 1, atol=1e-2))
    True
    """

    __module__ = "jaxdiag"

    def _sketch(self, operator: Operator, request: Request) -> sketch.Sketch:
        space = operator.space
        count = request.budget(self)
        y = sketch.images(
            operator.apply, lambda index: sketch.sign_probe(request, space, index), count, request
        )
        y, unit = sketch.normalized(y)
        signs = sketch.sign_rows(request, space, y)
        diagonal, low_rank = _best_fit(signs, jax.lax.stop_gradient(y))
        # To autodiff, the fitted diagonal then scales with A.
        diagonal = trees.scaled(diagonal, norms.growth(y))
        rest = y - diagonal * signs
        fitted, probed = low_rank.split(signs, rest)
        estimates = trees.scaled(diagonal + fitted + probed, unit)
        return sketch.Sketch(estimates, count, low_rank.influences(rest), unit)


class _Search(NamedTuple):
    rounds_left: jax.Array
    trial: jax.Array  # The diagonal to try next.
    last: jax.Array  # The last round's variance.
    least: jax.Array  # The variance of `best`.
    best: tuple[jax.Array, Nystrom]


def _best_fit(signs: jax.Array, y: jax.Array) -> tuple[jax.Array, Nystrom]:
    """Fits a low-rank part to A − D and D to the rest, in turn, for as long as that pays."""

    def mean(rows: jax.Array) -> jax.Array:
        return norms.batch_sum(rows)[None] / len(rows)

    def variance(rows: jax.Array) -> jax.Array:
        return trees.abs_squared(rows - mean(rows)).sum()

    def improve(search: _Search) -> _Search:
        rest = y - search.trial * signs
        low_rank = nystrom.fit(signs, rest)
        fitted, probed = low_rank.split(signs, rest)
        found = variance(fitted + probed)
        better = found < _WORTHWHILE * search.least
        best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (search.trial, low_rank), search.best
        )
        return _Search(
            jnp.where(found < _WORTHWHILE * search.last, search.rounds_left - 1, 0),
            search.trial + mean(probed),
            found,
            jnp.where(better, found, search.least),
            best,
        )

    none = jnp.zeros_like(y[:1])
    plain = variance(signs * y)
    rounds = jnp.int32(_MAX_ROUNDS if len(y) > 1 else 0)
    start = _Search(rounds, none, jnp.full_like(plain, jnp.inf), plain, (none, Nystrom.zero(y)))
    return jax.lax.while_loop(lambda s: s.rounds_left > 0, improve, varying_like(start, y)).best
