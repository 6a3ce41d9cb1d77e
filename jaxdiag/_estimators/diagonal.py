"""The diagonal and the trace of an operator."""

from typing import Any

import jax

from jaxdiag._methods.auto.method import Auto
from jaxdiag._methods.auto.run import Run
from jaxdiag._methods.base import Method, Request, joined
from jaxdiag._methods.choice import method_and_request
from jaxdiag._runtime.compiled import compiled, is_bare
from jaxdiag._runtime.sharding import AxisName
from jaxdiag._sampling.progress import Progress
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._statistics.estimate import Estimate, with_doubts_of
from jaxdiag._tracing.programs import traced
from jaxdiag._vectors.operator import Matvec, Operator
from jaxdiag._vectors.reduction import TRACE, Reduce, Reduction
from jaxdiag._vectors.trees import PyTree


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
    checked = operator.checked(request.key, request.schedule.axis_name, warns=True)
    return with_doubts_of(checked, estimate_by(checked, method, request))


def estimate_by(operator: Operator, method: Method, request: Request) -> Estimate:
    """For an operator that has been checked."""
    if request.selection is not None:  # Which columns are distinct must be known at trace time.
        return compiled(lambda: _estimate(operator, method, request))
    if not isinstance(method, Auto) or method._in_its_place(operator, request):
        return compiled(_estimate, operator, method, request)
    once = traced(lambda: request.reduce(operator.apply(operator.space.zeros())))
    if is_bare(once.program.consts, request.key):
        return Run(operator.space, request, method.max_bytes, joined, (operator,)).estimate()
    return compiled(lambda: _estimate(operator, method, request))


def _estimate(operator: Operator, method: Method, request: Request) -> Estimate:
    return method._estimate(*joined(operator, request))
