"""The diagonal of a function of a Hermitian matrix."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.sampling import probes, threefry
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.estimate import Estimate, with_doubts_of
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.operator import Matvec, Operator
from jaxdiag._core.vectors.reduction import Reduce, Reduction
from jaxdiag._core.vectors.trees import Index, PyTree, Scalar, Vector
from jaxdiag._operators.estimators.checked import check, has_interval
from jaxdiag._operators.estimators.functions import recurrence
from jaxdiag._operators.estimators.functions import spectrum as spectra
from jaxdiag._operators.estimators.functions.chebyshev import MAX_DEGREE, Function, Interval, Series
from jaxdiag._operators.estimators.linearity import gap_and_verdict
from jaxdiag._operators.methods.base import Method, Probing, Request, joined
from jaxdiag._operators.methods.choice import method_and_request

_MIN_PROBES_FOR_PILOT = 8  # With fewer, the two that choose the degree cost more than they save.
_NO_DIGIT = (
    "`function_diagonal` did not converge. `f` spans so wide a range that the rounding of its "
    "largest values hides some entries, as `stderr` shows. Use float64."
)
_NO_POLYNOMIAL = (
    "No polynomial comes near `f` on ({:.6g}, {:.6g}): it has a pole or a jump there, or is not "
    "finite, or is too steep at one end. Shift the matrix away from the pole, or smooth the jump. "
    "For the inverse of such a matrix, give a solver to `diagonal`."
)


@matmul_precision()
def function_diagonal(
    f: Function,
    matvec: Matvec,
    like: PyTree,
    key: jax.Array,
    *,
    spectrum: tuple[Scalar, Scalar] | None = None,
    num_probes: int | None = None,
    method: Method | None = None,
    degree: int | None = None,
    args: tuple[Any, ...] = (),
    reduce: Reduce | None = None,
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates diag f(A) for a Hermitian A, as that of a Chebyshev polynomial p(A).

    No entry of f(A) − p(A) exceeds max|f − p| on the spectrum. `stderr` and `interval` count that.
    Rounding goes with the largest |f| there. If it leaves some row no digit, `converged` is false.

    If f has a pole or a jump in the spectrum, or the products show that `spectrum` is wrong or A
    is not Hermitian, the value is NaN and `converged` is false. Outside `jit`, a warning says why.

    Args:
        f: Acts on each entry of an array, as `jnp.exp` does. Its values may be complex.
        spectrum: `(low, high)`, which enclose A's eigenvalues. If None, Lanczos's method finds
            them, and the interval is not proven.
        num_probes: The most vectors to apply p(A) to. Each takes `degree` products with A.
            The default call chooses a method for p(A) as `diagonal` does, and so takes `degree`
            times as many products.
        degree: The degree of p, up to 2,048. With plain probes, the default makes p's bias a tenth
            of a typical entry's standard error. With `reduce`, or any other method, it makes that
            bias as small as rounding.
        reduce: As in `diagonal`. With `jnp.log` for f, `jnp.sum` gives the log-determinant.

    The other arguments are those of `diagonal`.

    >>> A, key = jnp.array([[2.0, 1.0], [1.0, 2.0]]), jax.random.key(0)
    >>> est = jd.function_diagonal(jnp.log, A.dot, 2, key, spectrum=(1, 3), num_probes=1000)
    >>> low, high = est.interval(0.01)
    >>> bool(low[0] < jnp.log(3) / 2 < high[0]), est.proven
    (True, True)
    """
    checks.function("f", f, "It comes first, as in `function_diagonal(jnp.exp, matvec, ...)`.")
    operator = Operator.of(matvec, like, args)
    schedule, space = Schedule(batch_size, axis_name, progress), operator.space
    method, request = method_and_request(
        method, checks.key(key), num_probes, schedule, Reduction.of(reduce, space), space.size
    )
    if degree is not None:
        degree = checks.count("degree", degree, minimum=0, maximum=MAX_DEGREE)
    series = None if spectrum is None else _given_series(f, spectrum, operator)
    estimate, report = compiled(_estimate, f, series, degree, operator, method, request)
    report.explain()
    return estimate


def _given_series(f: Function, spectrum: Any, operator: Operator) -> Series:
    dtype = trees.real_dtype(trees.wide_dtype(*(spec.dtype for spec in operator.space.specs)))
    ends = _ends(spectrum)
    # What is known at trace time is then checked at trace time, also under `jit`.
    with jax.ensure_compile_time_eval():
        interval = Interval(*(jax.lax.stop_gradient(jnp.asarray(x).astype(dtype)) for x in ends))
        series = Series.of(f, interval, max(operator.space.roundoff))
    if not checks.is_traced(series.converges) and not np.asarray(series.converges):
        raise ValueError(_NO_POLYNOMIAL.format(*np.asarray(interval)))
    return series


def _ends(spectrum: Any) -> list[Scalar]:
    is_pair = isinstance(spectrum, tuple | list) or np.ndim(spectrum) == 1
    if not is_pair or len(spectrum) != 2:
        raise TypeError(
            f"`spectrum` must be a pair `(low, high)`, got {checks.describe(spectrum)}. From a "
            "list of eigenvalues, pass the least and the greatest."
        )
    with jax.ensure_compile_time_eval():
        ends = [spectrum[0], spectrum[1]]
    if any(checks.is_traced(end) for end in ends):
        return ends
    low, high = (checks.real("spectrum", end) for end in ends)
    if not -np.inf < low <= high < np.inf:
        raise ValueError(f"`spectrum` must be finite, with its low end first, got {(low, high)}.")
    return [low, high]


class _Report(NamedTuple):
    """What went wrong at run time, if anything."""

    survey: spectra.Survey
    converges: jax.Array
    finite: jax.Array
    is_linear: jax.Array
    keeps_digits: jax.Array

    @property
    def sound(self) -> jax.Array:
        return self.survey.hermitian & self.survey.encloses & self.converges & self.is_linear

    def explain(self) -> None:
        if any(checks.is_traced(leaf) for leaf in jax.tree.leaves(self)):
            return
        survey, converges, finite, is_linear, keeps_digits = jax.device_get(self)
        span = "({:.6g}, {:.6g})".format
        if not np.isfinite(survey.seen.low):
            cause = "`matvec` gave a value that is not finite."
        elif not is_linear:
            cause = "`matvec` is not a linear function of its argument."
        elif not survey.hermitian:
            cause = "`matvec` is not symmetric or Hermitian, so no spectrum bounds the error."
        elif not survey.encloses:
            cause = (
                f"`spectrum` is {span(*survey.interval)}, but the eigenvalues reach at least "
                f"{span(*survey.seen)}. Widen it, or leave it out."
            )
        elif not converges:
            cause = _NO_POLYNOMIAL.format(*survey.interval)
        elif not finite:
            cause = (
                f"The probes show an eigenvalue outside {span(*survey.interval)}. Pass a wider "
                "`spectrum`."
            )
        else:
            if not keeps_digits:
                checks.warn(_NO_DIGIT)
            return
        checks.warn(f"`function_diagonal` gives NaN. {cause}")


def _estimate(
    f: Function,
    given: Series | None,
    degree: int | None,
    operator: Operator,
    method: Method,
    request: Request,
) -> tuple[Estimate, _Report]:
    operator = operator.checked(request.key, request.schedule.axis_name)
    operator, request = joined(operator, request)
    space = operator.space
    eps = max(space.roundoff)
    own_key = threefry.subkey(request.key, 0, 1)  # The polynomial must not depend on the probes.

    def own_probe(index: int) -> Vector:
        return probes.sign_vector(own_key, jnp.int32(index), space)

    # Signs could be exactly orthogonal to an eigenvector, as they often are to one of ones.
    start = probes.normals(own_key, jnp.int32(0), space)
    field = operator.over_one_field(start)

    def apply(vector: Vector) -> Vector:
        return field.apply(field.space.cast(vector))

    def held_fixed(vector: Vector) -> Vector:
        return jax.lax.stop_gradient(apply(vector))

    gap, is_linear = gap_and_verdict(apply, space, request.schedule.batch_size, request.key)
    error = 2 * gap.share
    if given is None:
        survey = spectra.find(f, held_fixed, start, eps, error)
        series = Series.of(f, survey.interval, eps)
    else:
        survey = spectra.check(held_fixed, start, given.interval, eps, error)
        series = given
    report = _Report(survey, series.converges, jnp.bool_(True), is_linear, jnp.bool_(True))

    known = not checks.is_traced(series.full_degree)
    limit = int(np.asarray(series.full_degree)) if known else MAX_DEGREE
    # In a sum the entries' biases add up while their noise cancels, so it takes the full degree.
    hides_bias = isinstance(method, Probing) and request.reduction is None
    chosen: Index = limit if known else series.full_degree
    if degree is not None:
        chosen = degree
    elif hides_bias and request.budget(method) >= _MIN_PROBES_FOR_PILOT:
        pilots = own_probe(1), own_probe(2)
        chosen = recurrence.degree_below_noise(held_fixed, series, pilots, request.budget(method))
    if checks.is_traced(chosen):
        chosen = jnp.where(report.sound, chosen, 0)

    def polynomial(probe: Vector) -> Vector:
        return recurrence.series_times(apply, series, chosen, limit, probe)

    symmetry: Any = "likely" if trees.is_complex(series.values) else "known"
    of_polynomial = Operator(space, polynomial, symmetry)
    found = method._estimate(of_polynomial, request)
    values = jax.tree.leaves(found.value)
    report = report._replace(finite=trees.all_finite(Joined.of(values).join(values)))

    gain: Any = 1.0
    if request.reduction is not None:
        gain = request.reduction.gain([trees.widen(z) for z in request.apart(start)])
    distance, least = (
        trees.scaled(series.error(d, eps), gain) for d in (chosen, series.full_degree)
    )
    entries = [jnp.abs(x) for x in request.as_joined(values)]
    bounds = [trees.scaled(jnp.ones_like(x), distance) for x in entries]
    if has_interval(method, request):
        products = check(of_polynomial, request, found, may_be_exact=False, is_linear=True)
        bounds = [x + y.astype(x.dtype) for x, y in zip(bounds, products.bounds, strict=True)]
        # An entry may be rightly 0, so its row's size counts too.
        sizes = [
            jnp.maximum(x, row.astype(x.dtype))
            for x, row in zip(entries, products.sizes, strict=True)
        ]
        kept = [jnp.all((least.astype(x.dtype) <= x) | (x == 0)) for x in sizes]
        report = report._replace(keeps_digits=jnp.stack(kept).all())

    description = found._description.tagged("function")
    found = found._described(description.unproven() if given is None else description)
    found = found._with_bias(request.as_leaves(bounds))._voided_unless(report.sound)
    converged = report.sound & report.finite & report.keeps_digits
    return with_doubts_of(operator, dataclasses.replace(found, converged=converged)), report
