"""Chosen entries of an operator, on or off its diagonal."""

import dataclasses
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors.operator import Matvec, Operator
from jaxdiag._core.vectors.selection import Selection
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._operators.estimators.diagonal import estimate_of
from jaxdiag._operators.methods.base import Method
from jaxdiag._operators.methods.choice import method_and_request


@matmul_precision()
def entries(
    matvec: Matvec,
    like: PyTree,
    key: jax.Array | None,
    rows: ArrayLike,
    columns: ArrayLike,
    *,
    num_probes: int | None = None,
    method: Method | None = None,
    args: tuple[Any, ...] = (),
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates A[rows, columns]; by default Aᵢⱼ as the mean of zⱼ·(Az)ᵢ over random signs.

    Its variance is Σ_{k≠j} |Aᵢₖ|²/N, which counts the diagonal entry too. All the entries share
    the same products, and their intervals are proven wherever the diagonal's are.

    With neither `num_probes` nor `method`, it is exact for up to 256 distinct columns, and else
    takes 256 probes.

    Args:
        rows, columns: Integers that number the entries of the flattened leaves of `like`, in
            order. They broadcast against each other, as in NumPy, and give the result its shape.
            A traced one that is out of range gives NaN.
        method: Any but `XDiag`, and `LowRank` needs its `fit_probes`. `Exact` takes a product for
            each distinct column, and None for the key. `Coloring` is exact for Aᵢⱼ if no other
            nonzero of row i has the colour of j, as with `Coloring.from_pattern(A, distance=2)` for
            A's own nonzeros.

    The other arguments are those of `diagonal`.

    >>> A = jnp.diag(jnp.arange(6.0)) + 7 * jnp.eye(6, k=1)
    >>> method = jd.Coloring.from_pattern(A, distance=2)
    >>> est = jd.entries(lambda v: A @ v, 6, jax.random.key(0), [2, 2], [2, 3], method=method)
    >>> est.value.tolist(), int(est.num_probes)
    ([2.0, 7.0], 3)
    """
    operator = Operator.of(matvec, like, args)
    schedule = Schedule(batch_size, axis_name, progress)
    selection = Selection.of(rows, columns, operator.space.size)
    method, request = method_and_request(
        method, key, num_probes, schedule, None, selection.num_columns, may_search=False
    )
    return estimate_of(operator, method, dataclasses.replace(request, selection=selection))
