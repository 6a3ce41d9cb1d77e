"""The diagonal and the trace of an operator."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxdiag._core.runtime.compiled import compiled, is_bare
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.estimate import Estimate, with_doubts_of
from jaxdiag._core.vectors.operator import Matvec, Operator
from jaxdiag._core.vectors.reduction import TRACE, Reduce, Reduction
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._operators.estimators.checked import has_interval, voided_unless_linear, warn_unless
from jaxdiag._operators.methods.auto.method import Auto
from jaxdiag._operators.methods.auto.run import Run
from jaxdiag._operators.methods.base import Method, Request, joined
from jaxdiag._operators.methods.choice import method_and_request
from jaxdiag._programs.tracing.programs import traced

Result = TypeVar("Result")


@matmul_precision()
def diagonal(
    matvec: Matvec,
    like: PyTree,
    key: jax.Array | None = None,
    *,
    num_probes: int | None = None,
    method: Method | None = None,
    args: tuple[Any, ...] = (),
    reduce: Reduce | None = None,
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates diag(A) from products with A.

    The default call, with neither `num_probes` nor `method`, is exact up to 256 entries. Above that
    it finds the matrix's structure, as `Auto` describes. With `num_probes` alone, it is the mean of
    z∘Az over that many vectors z of random signs.

    Four further products measure the error of `matvec`'s own, which `stderr` and `interval` then
    count. If they show that it is not linear, the result is NaN.

    Args:
        matvec: A linear map from a pytree to a pytree of the same shapes. It may be real or
            complex, symmetric or not.
        like: That pytree, of arrays or `jax.ShapeDtypeStruct`s, or an int n for one vector.
            Leaves that are not floating point are held fixed, and come back as None.
        key: A PRNG key. An exact result needs none.
        num_probes: The most vectors to apply A to. `Auto`, `Exact` and `Coloring` need none.
        method: The estimator. With `num_probes`, it is `Rademacher()` by default.
        args: Further arguments of `matvec`, which is called as `matvec(v, *args)`.
        reduce: A linear function of the diagonal, such as `lambda d: jax.tree.map(jnp.sum, d)`,
            to estimate in its place. It is applied to each sample, so the error allows for the
            correlation between entries. The interval is approximate.
        batch_size: How many probes to `vmap` together. It changes speed and memory only. The
            default keeps a batch in cache; 1 also serves a matvec that cannot be vmapped.
        axis_name: Inside `jax.shard_map`, a mesh axis whose devices share the probes. Give each
            the same key and operator; each gets the pooled result.
        progress: Called on the host as `progress(done, total)` after each batch. True shows a
            bar.

    >>> A = jnp.array([[2.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 4.0]])
    >>> est = jd.diagonal(lambda v: A @ v, 3, jax.random.key(0), num_probes=10_000)
    >>> print(est.value.round(1))
    [2. 3. 4.]
    """
    operator = Operator.of(matvec, like, args)
    schedule = Schedule(batch_size, axis_name, progress)
    reduction, size = Reduction.of(reduce, operator.space), operator.space.size
    return estimate_of(
        operator, *method_and_request(method, key, num_probes, schedule, reduction, size)
    )


@matmul_precision()
def trace(
    matvec: Matvec,
    like: PyTree,
    key: jax.Array | None = None,
    *,
    num_probes: int | None = None,
    method: Method | None = None,
    args: tuple[Any, ...] = (),
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates tr(A) = Σᵢ Aᵢᵢ. The arguments are those of `diagonal`.

    The value is the sum of `diagonal`'s for the same key. The standard error accounts for the
    correlation between entries.

    >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    >>> est = jd.trace(lambda v: A @ v, 2, jax.random.key(0), num_probes=10_000)
    >>> round(float(est.value), 1), round(float(est.stderr), 3)
    (5.0, 0.02)
    """
    operator = Operator.of(matvec, like, args)
    schedule, size = Schedule(batch_size, axis_name, progress), operator.space.size
    return estimate_of(
        operator, *method_and_request(method, key, num_probes, schedule, TRACE, size)
    )


def estimate_of(operator: Operator, method: Method, request: Request) -> Estimate:
    operator = operator.checked(request.key, request.schedule.axis_name)
    if not has_interval(method, request):
        return with_doubts_of(operator, estimate_by(operator, method, request))
    if isinstance(method, Auto) and _runs_in_stages(operator, method, request):
        staged = _in_stages(operator, method, request)
        found, is_linear = compiled(_checked, operator, method, request, staged)
    else:
        found, is_linear = _in_one_program(_estimate_and_check, operator, method, request)
    warn_unless(is_linear)
    return with_doubts_of(operator, found)


def estimate_by(operator: Operator, method: Method, request: Request) -> Estimate:
    """For an operator whose program has been read. It takes the products as they come."""
    if isinstance(method, Auto) and _runs_in_stages(operator, method, request):
        return _in_stages(operator, method, request)
    return _in_one_program(_estimate, operator, method, request)


def _in_stages(operator: Operator, method: Auto, request: Request) -> Estimate:
    return Run(operator.space, request, method.max_bytes, joined, (operator,)).estimate()


def _chooses(operator: Operator, method: Method, request: Request) -> bool:
    return isinstance(method, Auto) and not method._in_its_place(operator, request)


def _runs_in_stages(operator: Operator, method: Method, request: Request) -> bool:
    if not _chooses(operator, method, request):
        return False
    once = traced(lambda: request.reduce(operator.apply(operator.space.zeros())))
    return is_bare(once.program.consts, request.key)


def _in_one_program(
    function: Callable[..., Result], operator: Operator, method: Method, request: Request
) -> Result:
    # Which columns are distinct, and which constants are traced, must be known at trace time.
    if request.selection is not None or _chooses(operator, method, request):
        return compiled(lambda: function(operator, method, request))
    return compiled(function, operator, method, request)


def _estimate(operator: Operator, method: Method, request: Request) -> Estimate:
    return method._estimate(*joined(operator, request))


def _checked(
    operator: Operator, method: Method, request: Request, found: Estimate
) -> tuple[Estimate, jax.Array]:
    return voided_unless_linear(*joined(operator, request), method, found)


def _estimate_and_check(
    operator: Operator, method: Method, request: Request
) -> tuple[Estimate, jax.Array]:
    return _checked(operator, method, request, _estimate(operator, method, request))
