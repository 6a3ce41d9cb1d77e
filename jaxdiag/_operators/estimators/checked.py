"""An estimate whose error counts that of its operator's products."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.buffers import zeros_like_result
from jaxdiag._core.runtime.sharding import from_first_device, varying_like
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector, VectorMap
from jaxdiag._operators.estimators.linearity import MARGIN, Gap, gap_and_verdict, gap_of
from jaxdiag._operators.methods.base import Method, Request

# Rounding units of an entry. A bound above this earns a second look.
_TIGHT = 256
_NOT_LINEAR = (
    "`matvec` is not a linear function of its argument, so the result is NaN. If it is a gradient, "
    "use `hessian_matvec(f, x)` or `hessian_diagonal`; for a Jacobian, use "
    "`jax.linearize(f, x)[1]`."
)


class Check(NamedTuple):
    """For each value of an estimate, a bound on what the products' error does to it, and the size
    of its row. Both are joined as the request's vectors are."""

    bounds: Vector
    sizes: Vector
    is_linear: jax.Array


def has_interval(method: Method, request: Request) -> bool:
    """One sample claims nothing, and so needs no check."""
    return request.num_probes != 1 or not method._needs_budget


def with_product_error(
    operator: Operator, request: Request, method: Method, estimate: Estimate
) -> Estimate:
    """For a joined operator that is linear by construction. The value does not wait for the check,
    so the compiler drops that if only the value is used."""
    found = check(operator, request, estimate, method._may_be_exact, is_linear=True)
    return widened(estimate, request, found)


def voided_unless_linear(
    operator: Operator, request: Request, method: Method, estimate: Estimate
) -> tuple[Estimate, jax.Array]:
    """The same for a user's `matvec`. The flag says whether it is linear; if not, all is NaN."""
    found = check(operator, request, estimate, method._may_be_exact)
    return widened(estimate, request, found)._voided_unless(found.is_linear), found.is_linear


def warn_unless(is_linear: jax.Array) -> None:
    if (known := checks.on_host(is_linear)) is not None and not known.all():
        checks.warn(_NOT_LINEAR)


def widened(estimate: Estimate, request: Request, found: Check) -> Estimate:
    return estimate._with_bias(request.as_leaves(found.bounds))


class _Look(NamedTuple):
    """The gaps of the rows, those of what is wanted of them, and whether the map is linear."""

    rows: Gap
    wanted: Gap
    is_linear: jax.Array


def check(
    operator: Operator,
    request: Request,
    estimate: Estimate | None,
    may_be_exact: bool,
    *,
    is_linear: bool = False,
) -> Check:
    """It takes three products, and a fourth unless the operator `is_linear` by construction."""
    space, schedule = operator.space, request.schedule
    how = space, schedule.batch_size, [request.key, schedule.device()]

    def apply(vector: Vector) -> Vector:
        image = [trees.widen(y, z) for y, z in zip(operator.apply(vector), vector, strict=True)]
        return image + ([] if request.is_of_diagonal else request.wanted(image))

    def look(weights: Vector | None) -> _Look:
        if is_linear:
            gap, verdict = gap_of(apply, *how, weights), jnp.bool_(True)
        else:
            gap, verdict = gap_and_verdict(apply, *how, weights)
        rows = Gap(*(each[: len(space.specs)] for each in gap))
        others = Gap(*(each[len(space.specs) :] for each in gap))
        return _Look(rows, rows if request.is_of_diagonal else others, verdict)

    known = None if estimate is None else jax.lax.stop_gradient(estimate._evidence())
    entries = None if known is None else [jnp.abs(x) for x in request.as_joined(known.value)]
    if may_be_exact and known and entries and request.is_of_diagonal:
        found = _with_a_closer_look(look, entries, request.as_joined(known.noise))
    else:
        rows, wanted, verdict = look(None)
        found = Check(wanted.bounds(rows.share, entries or wanted.sizes), wanted.sizes, verdict)
    return from_first_device(found, schedule.axis_name)


def _with_a_closer_look(look: Callable[[Vector], _Look], entries: Vector, noise: Vector) -> Check:
    """A row's error goes with its largest entries, so it may swamp a small diagonal one that was
    measured well. If so, the products are repeated on those entries alone, in units that even them.
    """

    def step(loop: _Loop) -> _Loop:
        rows, _, is_linear = look(loop.weights)
        share = jnp.where(loop.is_first, rows.share, loop.share)
        pairs = zip(entries, loop.weights, strict=True)
        bounds = rows.bounds(share, [x * weight for x, weight in pairs])
        bounds = [
            jnp.where(weight > 0, jnp.minimum(old, new / weight.astype(new.dtype)), old)
            for old, new, weight in zip(loop.found.bounds, bounds, loop.weights, strict=True)
        ]
        sizes, is_linear = jax.tree.map(
            functools.partial(jnp.where, loop.is_first), (rows.sizes, is_linear), loop.found[1:]
        )
        weights, has_doubt = _evening(entries, noise, bounds)
        found = Check(bounds, sizes, is_linear)
        following = _Loop(loop.is_first & has_doubt, jnp.bool_(False), weights, share, found)
        return varying_like(following, [rows, entries])

    ones, yes = [jnp.ones_like(x) for x in entries], jnp.bool_(True)
    rows = zeros_like_result(lambda: look(ones).rows)
    unknown = Check([x + jnp.inf for x in rows.sizes], rows.sizes, yes)
    start = varying_like(_Loop(yes, yes, ones, rows.share, unknown), [rows, entries])
    # As a loop, both looks share one compiled product.
    return jax.lax.while_loop(lambda loop: loop.goes_on, step, start).found


class _Loop(NamedTuple):
    goes_on: jax.Array
    is_first: jax.Array
    weights: Vector
    share: jax.Array  # That of the first look.
    found: Check


def _evening(entries: Vector, noise: Vector, bounds: Vector) -> tuple[Vector, jax.Array]:
    """1/√entry, scaled to at most 1, for the entries that their bounds leave in doubt, and 0 for
    the rest. The flag says whether there are any."""
    doubtful = [
        jnp.where(
            (x > 0) & (bound > jnp.maximum(_TIGHT * jnp.finfo(x.dtype).eps * x, error)), x, jnp.inf
        )
        for x, error, bound in zip(entries, noise, bounds, strict=True)
    ]
    least = jnp.stack([trees.widen(x.min(initial=jnp.inf), *entries) for x in doubtful]).min()
    weights = [trees.scaled(jax.lax.rsqrt(x), jnp.sqrt(least)) for x in doubtful]
    return weights, least < jnp.inf


def with_error_of_squares(
    estimate: Estimate, factor: VectorMap, space: Space, request: Request
) -> Estimate:
    """For sums of squares of a `factor`'s images. Those have twice its relative error, and no
    cancellation."""
    values = jax.tree.leaves(estimate.value)
    schedule = request.schedule
    gap = gap_of(factor, space, schedule.batch_size, [request.key, schedule.device()])
    gap = from_first_device(gap, schedule.axis_name)
    if request.reduction is not None:
        return estimate._with_bias([trees.scaled(abs(x), 2 * MARGIN * gap.share) for x in values])
    joined = Joined.of(values)
    gap = Gap(joined.join([abs(x) for x in gap.signed]), joined.join(gap.sizes))
    leaves = zip(joined.join(values), gap.bounds(gap.share, gap.sizes), gap.sizes, strict=True)
    bias = [trees.scaled(x, 2 * bound / jnp.where(size > 0, size, 1)) for x, bound, size in leaves]
    return estimate._with_bias(joined.split(bias, to_keep=True))
