"""Probing what is left after a fitted diagonal-plus-low-rank matrix is taken away."""

import dataclasses
import functools

import jax

from jaxdiag import _checks as checks
from jaxdiag._core.statistics import norms
from jaxdiag._core.statistics.description import Traits
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._operators.methods.base import Method, Probing, Request, check_method
from jaxdiag._operators.methods.coloring import Coloring
from jaxdiag._operators.methods.low_rank import sketch
from jaxdiag._operators.methods.low_rank.deflated import Deflated, DeflatedStream
from jaxdiag._operators.methods.low_rank.fit import best_fit, overfit, rounding
from jaxdiag._operators.methods.low_rank.stack import Stack
from jaxdiag._operators.methods.rademacher import Rademacher


@dataclasses.dataclass(frozen=True)
class LowRank(sketch.Sketching):
    """The mean of diag(Mᵢ) + ωᵢ∘(A − Mᵢ)ωᵢ, where Mᵢ ≈ A is fitted to the other probes' images.

    Mᵢ is a diagonal plus a Nyström approximation. How much of each to use is chosen by the error
    on the probes left out, and can be none, which is `Rademacher`. So it needs no knowledge of the
    spectrum, no adjoint and no definiteness. It gains on symmetric and Hermitian matrices; for
    others prefer `XDiag`.

    By default every product serves both the fit and the probing, which is the most accurate. The
    diagonal and the choice of fit then see all probes, which adds a small bias, and the interval is
    approximate. A budget of n or more runs `Exact`.

    Args:
        fit_probes: If given, M is fitted to this many products, and the rest of `num_probes` are
            sign probes of A − M. That is unbiased, its interval is proven, its memory does not grow
            with the budget, and it works in `adaptive_diagonal` and `entries`.
        probes: With `fit_probes`, what probes A − M. It may be a `Coloring`, for a matrix with
            both a few large eigenvalues and entries that decay with distance.
        max_bytes: The most memory to accept. It holds several arrays of n × `num_probes` numbers,
            or of n × `fit_probes`.

    >>> d, key = jnp.linspace(1.0, 2.0, 500), jax.random.key(0)
    >>> est = jd.diagonal(lambda v: d * v + v.sum(), d, key, num_probes=60, method=jd.LowRank())
    >>> bool(jnp.allclose(est.value, d + 1, atol=1e-2))
    True
    """

    __module__ = "jaxdiag"
    _traits = Traits("Add probes, or for a sparse matrix use `method=Coloring(...)`.")
    _law_of_sums = "selected"

    fit_probes: int | None = None
    probes: Method = Rademacher()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fit_probes is not None:
            count = checks.count("fit_probes", self.fit_probes, minimum=2)
            object.__setattr__(self, "fit_probes", count)
        if not isinstance(check_method(self.probes), Probing | Coloring):
            raise ValueError(
                "`probes` must be a kind of plain probes or a `Coloring`, got "
                f"{type(self.probes).__name__}."
            )
        if self.fit_probes is None and self.probes != Rademacher():
            raise ValueError("`probes` are for what a fit leaves. Pass `fit_probes` too.")

    def _as_probing(self) -> Probing | None:
        if self.fit_probes is None or not isinstance(self.probes, Probing):
            return None
        return DeflatedStream(self.fit_probes, self.probes, self.max_bytes)

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        if self.fit_probes is None:
            return super()._estimate(operator, request)
        return Deflated(self.fit_probes, self.probes, self.max_bytes)._estimate(operator, request)

    def _sketch(self, operator: Operator, request: Request) -> sketch.Sketch:
        space = operator.space
        count = request.budget(self)
        images = sketch.images(
            operator.apply, lambda index: sketch.sign_probe(request, space, index), count, request
        )
        y, unit = Stack([images]).normalized()
        signs = Stack([sketch.sign_rows(request, space, images)])
        fixed = jax.lax.stop_gradient(y)
        fit = best_fit(signs, fixed)
        # To autodiff, the fitted diagonal then scales with A.
        diagonal = fit.diagonal.scaled(norms.growth(y.leaves[0]))
        rest = y - diagonal * signs
        (estimates,) = fit._replace(diagonal=diagonal).estimates(signs, y).leaves
        influences = fit.low_rank.influences_on_entries
        on_entries = functools.partial(influences, signs.leaves[0], rest.leaves[0])
        unseen = [*overfit(fit, signs, fixed), rounding(fit, signs, fixed)]
        return sketch.Sketch(
            trees.scaled(estimates, unit),
            count,
            fit.low_rank.influences(rest),
            unit,
            sketch.inflation(estimates, on_entries),
            tuple(error.scaled(unit).leaves[0][0] for error in unseen),
        )
