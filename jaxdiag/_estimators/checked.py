"""An estimate whose error counts that of its operator's products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._estimators.linearity import MARGIN, Gap, gap_of
from jaxdiag._methods.base import Method, Request
from jaxdiag._runtime.buffers import zeros_like_result
from jaxdiag._runtime.sharding import from_first_device, varying_like
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._vectors import trees
from jaxdiag._vectors.joined import Joined
from jaxdiag._vectors.operator import Operator
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector, VectorMap

# Rounding units of an entry. A bound above this earns a second look, which costs three products.
_TIGHT = 256
# Of the products' size. No float type rounds by this much, and the bound would leave no digit.
_FAR_FROM_LINEAR = 0.1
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


def with_product_error(operator: Operator, request: Request, estimate: Estimate) -> Estimate:
    """For a joined operator that is linear by construction. The value does not wait for the check,
    so the compiler drops that if only the value is used."""
    return widened(estimate, request, check(operator, request, estimate))


def voided_unless_linear(
    operator: Operator, request: Request, estimate: Estimate
) -> tuple[Estimate, jax.Array]:
    """The same for a user's `matvec`. The flag says whether it is linear; if not, all is NaN."""
    found = check(operator, request, estimate)
    return widened(estimate, request, found)._voided_unless(found.is_linear), found.is_linear


def warn_unless(is_linear: jax.Array) -> None:
    if (known := checks.on_host(is_linear)) is not None and not known.all():
        checks.warn(_NOT_LINEAR)


def widened(estimate: Estimate, request: Request, found: Check) -> Estimate:
    return estimate._with_bias(request.as_leaves(found.bounds))


class _Look(NamedTuple):
    """The state between looks. `weights` are those of the next one."""

    number: jax.Array
    goes_on: jax.Array
    weights: Vector
    first: Gap
    found: Check


def check(operator: Operator, request: Request, estimate: Estimate | None) -> Check:
    """It takes three products, and three more if they leave one of two doubts.

    A row's error goes with its largest entries, so it may swamp a small diagonal one that was
    measured well. The second look is then at those entries alone, in units in which they are equal.

    A gap as large as the products may be the rounding of a matrix that cancels to 0. Rounding
    scales exactly with a factor of −2, and an offset or a curve does not.
    """
    space, varies_like = operator.space, [request.key, request.schedule.device()]
    count = len(space.specs)

    def apply(vector: Vector) -> Vector:
        image = [trees.widen(y, z) for y, z in zip(operator.apply(vector), vector, strict=True)]
        return image + ([] if request.is_of_diagonal else request.wanted(image))

    def look(weights: Vector) -> tuple[Gap, Gap]:
        """The gaps of the rows, and those of what is wanted of them."""
        gap = gap_of(apply, space, request.schedule.batch_size, varies_like, weights)
        rows = Gap(gap.signed[:count], gap.sizes[:count])
        return rows, rows if request.is_of_diagonal else Gap(gap.signed[count:], gap.sizes[count:])

    ones = [jnp.ones_like(trees.widen(x).real) for x in space.anchor(space.zeros())]
    rows, wanted = zeros_like_result(lambda: look(ones))
    values, noise = wanted.sizes, wanted.sizes
    if estimate is not None:
        evidence = jax.lax.stop_gradient(estimate._evidence())
        values, noise = (request.as_joined(x) for x in (evidence.value, evidence.noise))
    entries = [jnp.abs(x).astype(like.dtype) for x, like in zip(values, wanted.sizes, strict=True)]

    def after_first(rows: Gap, wanted: Gap) -> _Look:
        found = Check(wanted.bounds(rows.share, entries), wanted.sizes, jnp.bool_(True))
        goes_on = is_far = rows.share > _FAR_FROM_LINEAR
        weights = [-2 * x for x in ones]
        if request.is_of_diagonal:
            evening, any_doubt = _evening(entries, noise, found.bounds)
            pairs = zip(weights, evening, strict=True)
            weights = [jnp.where(is_far, a, b.astype(a.dtype)) for a, b in pairs]
            goes_on |= any_doubt
        return _Look(jnp.int32(1), goes_on, weights, rows, found)

    def after_second(last: _Look, rows: Gap) -> _Look:
        first, bounds = last.first, last.found.bounds
        changes = [a + b / 2 for a, b in zip(first.signed, rows.signed, strict=True)]
        is_far = first.share > _FAR_FROM_LINEAR
        is_linear = ~(is_far & (first.share_of(changes) > _FAR_FROM_LINEAR))
        if request.is_of_diagonal:
            weights = [w.astype(x.dtype) for w, x in zip(last.weights, entries, strict=True)]
            closer = rows.bounds(first.share, list(map(jnp.multiply, entries, weights)))
            bounds = [
                jnp.where(w > 0, jnp.minimum(old, new / w), old)
                for w, old, new in zip(weights, bounds, closer, strict=True)
            ]
        return last._replace(goes_on=jnp.bool_(False), found=Check(bounds, first.sizes, is_linear))

    def step(last: _Look) -> _Look:
        rows, wanted = look(last.weights)
        second = after_second(last, rows)
        second = second._replace(found=second.found._replace(sizes=last.found.sizes))
        either = jax.tree.map(
            lambda a, b: jnp.where(last.number == 0, a, b), after_first(rows, wanted), second
        )
        return varying_like(either, [rows, entries])

    # As a loop, both looks share one compiled product.
    nothing = Check(wanted.sizes, wanted.sizes, jnp.bool_(True))
    start = _Look(jnp.int32(0), jnp.bool_(True), ones, rows, nothing)
    start = varying_like(start, [rows, entries])
    found = jax.lax.while_loop(lambda last: last.goes_on, step, start).found
    return from_first_device(found, request.schedule.axis_name)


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
