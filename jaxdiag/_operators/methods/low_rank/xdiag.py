"""XDiag (Epperly, Tropp and Webber, arXiv:2301.07825)."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.modes import REFUSALS, can_be_compiled
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.statistics.description import Traits
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.linalg import dot, factorized
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.trees import Index, Vector
from jaxdiag._operators.methods.base import Request
from jaxdiag._operators.methods.low_rank import sketch
from jaxdiag._operators.methods.low_rank.stack import Stack
from jaxdiag._programs.tracing.programs import traced

_PASSES = 3  # Two lift every direction above rounding, and the third makes them orthonormal.


@dataclasses.dataclass(frozen=True)
class XDiag(sketch.Sketching):
    """The mean of diag(PᵢA) + ωᵢ∘(I − Pᵢ)Aωᵢ, where Pᵢ projects on the other probes' images.

    Half the products go to sign probes ωᵢ and half to the adjoint. It is unbiased, exact below
    rank `num_probes`/2, and gains on any matrix, symmetric or not, whose singular values decay.
    On a flat spectrum its error is up to twice `Rademacher`'s. A budget of n or more runs `Exact`.

    Args:
        symmetric: Says that A = Aᴴ, so that `matvec` need not be transposed. If that is not so,
            the error is larger, and `stderr` shows it.
        max_bytes: The most memory to accept. It holds several arrays of n × `num_probes` numbers.

    >>> u, w = jnp.arange(50.0), jnp.cos(jnp.arange(50.0))
    >>> key, method = jax.random.key(0), jd.XDiag()
    >>> est = jd.diagonal(lambda v: u * (w @ v), 50, key, num_probes=6, method=method)
    >>> bool(jnp.allclose(est.value, u * w, atol=1e-3))
    True
    """

    __module__ = "jaxdiag"
    _traits = Traits("Add probes, or for a symmetric matrix use `method=LowRank()`.")

    symmetric: bool = False

    def _sketch(self, operator: Operator, request: Request) -> sketch.Sketch:
        count = request.budget(self) // 2
        if count == 0:
            raise ValueError("XDiag takes two products a probe: `num_probes` must be at least 2.")
        # The basis is complex if any image is.
        operator = operator.over_one_field(sketch.sign_probe(request, operator.space, 0))
        apply = operator.apply
        space = operator.space

        def draw(index: Index) -> Vector:
            return sketch.sign_probe(request, space, index)

        if self.symmetric or _stands_for_its_adjoint(operator, draw(0)):
            adjoint = apply
            y = sketch.images(apply, draw, count, request)
        else:
            # Differentiating at the first probe gives its image too, so no product is wasted.
            first, adjoint = with_adjoint(apply, draw(0))
            y = trees.flatten(first)[None]
            if count > 1:
                rest = sketch.images(apply, lambda i: draw(i + 1), count - 1, request)
                y = jnp.concatenate([y, rest])
        rows, unit = Stack([y]).normalized()
        (y,) = rows.leaves
        q, s = _bases(jax.lax.stop_gradient(y))

        def basis_vector(index: jax.Array) -> Vector:
            return space.cast(trees.unflatten(q[index], space.shapes))

        z = sketch.images(adjoint, basis_vector, count, request).astype(y.dtype).conj()
        z = trees.scaled(z, 1 / unit)
        signs = sketch.sign_rows(request, space, y)
        # Stack throughout: Pᵢ = QQᴴ − (Qsᵢ)(Qsᵢ)ᴴ, and row j of `z` is row j of QᴴA.
        left_out = dot(s, q)
        taken_out = dot(s.conj(), z)
        # QᴴA·ωᵢ comes from `z`, and not from `y`, so that a wrong adjoint can add no bias.
        inside = dot(signs, z.T)
        diagonals = (q * z).sum(0, keepdims=True) - left_out * taken_out
        outside = y - dot(inside, q) + left_out * (s.conj() * inside).sum(1, keepdims=True)
        estimates = diagonals + signs * outside
        influences = _influences(s, dot(z, q.T), dot(signs, q.T), inside)
        on_entries = functools.partial(
            _influences_on_entries, s, left_out, taken_out, signs, inside
        )
        inflation = sketch.inflation(estimates, on_entries)
        # The basis is orthonormal only to rounding, which leaves one error in every estimate.
        rounding = jnp.finfo(y.dtype).eps * count**0.5 * unit * jnp.abs(q * z).sum(0)
        unseen = (jax.lax.stop_gradient(rounding),)
        estimates = trees.scaled(estimates, unit)
        return sketch.Sketch(estimates, 2 * count, influences, unit, inflation, unseen)


def _influences_on_entries(
    s: jax.Array,
    left_out: jax.Array,
    taken_out: jax.Array,
    signs: jax.Array,
    inside: jax.Array,
    step: int,
) -> jax.Array:
    """Row i is diag(N) − ωᵢ∘Nωᵢ, for the N of `_influences` and j = i + `step`."""

    def across(rows: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.roll(rows, -step, 0) - weights * rows

    g = (s.conj() * jnp.roll(s, -step, 0)).sum(1, keepdims=True)
    image_on_t = (across(s, g).conj() * inside).sum(1, keepdims=True)
    second = across(taken_out, g.conj()) - signs * image_on_t
    return across(left_out, g) * second / (1 - g * g.conj())


def _influences(s: jax.Array, core: jax.Array, signs: jax.Array, y: jax.Array) -> jax.Array:
    """Entry [i, j] is tr(N) − ωᵢᵀNωᵢ, for the rank-one part N of PᵢA that probe j supplies.

    The arguments are the rows sᵢ, A, the rows ωᵢ and the rows Aωᵢ, all in the basis Q. Pᵢ lacks the
    direction sᵢ. Taking j out as well removes the part of sⱼ across sᵢ, so N = ttᴴA/(1 − |g|²)
    for t = sⱼ − g·sᵢ and g = sᵢᴴsⱼ. With Bᵢⱼ = sᵢᴴAsⱼ,

        tᴴAt  = Bⱼⱼ − g·Bⱼᵢ − conj(g)·Bᵢⱼ + |g|²·Bᵢᵢ
        ωᵢᵀt  = ωᵢᵀsⱼ − g·ωᵢᵀsᵢ
        tᴴAωᵢ = sⱼᴴAωᵢ − conj(g)·sᵢᴴAωᵢ
    """

    def own(matrix: jax.Array) -> jax.Array:
        return jnp.diag(matrix)[:, None]

    g = dot(s.conj(), s.T)
    b = dot(dot(s.conj(), core), s.T)
    trace = own(b).T - g * b.T - g.conj() * b + g * g.conj() * own(b)
    probes_on_s = dot(signs, s.T)
    images_on_s = dot(y, s.conj().T)
    probe_on_t = probes_on_s - g * own(probes_on_s)
    image_on_t = images_on_s - g.conj() * own(images_on_s)
    return (trace - probe_on_t * image_on_t) / (1 - g * g.conj())


def _whiten(_: int, factors: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The same product r·q, with q's rows nearer to orthonormal. QR would gather a sharded q."""
    r, q = factors
    squares, vectors = factorized(jnp.linalg.eigh, dot(q, q.conj().T))
    info = jnp.finfo(squares.dtype)
    sizes = jnp.sqrt(jnp.maximum(squares, jnp.maximum(info.eps * squares[-1], info.tiny)))[None]
    return dot(r, trees.scaled(vectors, sizes)), dot(trees.scaled(vectors, 1 / sizes).conj().T, q)


def orthonormal(y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """r and q with y = r·q, where q has orthonormal rows."""
    identity = varying_like(jnp.eye(len(y), dtype=y.dtype), y)
    return jax.lax.fori_loop(0, _PASSES, _whiten, (identity, y))


def _bases(y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An orthonormal basis of y's rows and, in it, the direction that only each row supplies."""
    r, q = orthonormal(y)
    u, sigma, vh = factorized(jnp.linalg.svd, r.T)
    info = jnp.finfo(sigma.dtype)
    floor = jnp.maximum(8 * info.eps * sigma[0], info.tiny)
    # The columns of R⁻ᴴ. A row that the others span points into the null space, which is dropped.
    s = trees.scaled(vh.T, (floor / jnp.maximum(sigma, floor))[None])
    s = trees.scaled(s, 1 / jnp.linalg.norm(s, axis=1, keepdims=True))
    kept = (sigma > floor).astype(y.dtype)
    return dot(u.T, q) * kept[:, None], s * kept[None]


def _stands_for_its_adjoint(operator: Operator, probe: Vector) -> bool:
    """A matrix that is only likely to be symmetric is transposed, if it can be."""
    if operator.symmetry != "likely":
        return operator.symmetry == "known"
    return not can_be_compiled(lambda: with_adjoint(operator.apply, probe)[1](probe))


def with_adjoint(
    apply: Callable[[Vector], Vector], probe: Vector
) -> tuple[Vector, Callable[[Vector], Vector]]:
    try:
        image, pull_back = jax.vjp(apply, probe)
        transpose = traced(pull_back, image)
    except REFUSALS as error:
        raise ValueError(
            "XDiag needs the adjoint, but `matvec` cannot be differentiated in reverse mode. If "
            "the matrix is symmetric, use `XDiag(symmetric=True)`; otherwise use `LowRank()`."
        ) from error

    def adjoint(v: Vector) -> Vector:
        conjugate = [x.conj().astype(y.dtype) for x, y in zip(v, image, strict=True)]
        return [x.conj() for x in transpose(conjugate)[0]]

    return image, adjoint
