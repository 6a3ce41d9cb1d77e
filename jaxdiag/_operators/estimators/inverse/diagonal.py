"""The diagonal of the inverse of a positive definite matrix."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName, varying_like
from jaxdiag._core.sampling import probes, threefry
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.operator import Matvec, NotTraceable, Operator
from jaxdiag._core.vectors.reduction import Reduce, Reduction
from jaxdiag._core.vectors.trees import Index, PyTree, Vector
from jaxdiag._operators.estimators.as_operator import on_host
from jaxdiag._operators.estimators.diagonal import estimate_by
from jaxdiag._operators.estimators.inverse import solver as solvers
from jaxdiag._operators.estimators.inverse.scaling import scaled, scaling, times
from jaxdiag._operators.methods.base import Method
from jaxdiag._operators.methods.choice import method_and_request

_AIM = 1 / 16  # Of `rtol`. The residual that the iteration keeps drifts below the true one.
_MOST_STEPS = 10_000


@matmul_precision()
def inverse_diagonal(
    matvec: Matvec,
    like: PyTree,
    key: jax.Array | None = None,
    *,
    num_probes: int | None = None,
    method: Method | None = None,
    solve: Callable[[PyTree], PyTree] | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    args: tuple[Any, ...] = (),
    reduce: Reduce | None = None,
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Estimate:
    """Estimates diag(A⁻¹) for a positive definite A, such as a posterior's variances.

    It probes D^½·A⁻¹·D^½, where D is A's diagonal, so the unknowns' units change neither the solves
    nor the relative error. Finding D takes n products. Above 2,048 entries it uses the norms of A's
    rows instead, which it estimates from 512 products.

    Every solve is checked. If one falls short of `rtol`, or shows that A is not positive definite,
    the entries that it reaches are NaN and `converged` is false. Outside `jit`, a warning says why.

    Args:
        matvec: The products with A, which is symmetric or Hermitian.
        num_probes: The most solves. The default call chooses a method as `Auto` does.
        solve: `solve(b)` gives A⁻¹b, as from a factorization in JAX or SciPy. By default,
            conjugate gradients.
        rtol: The largest residual to accept, relative to b, with both scaled by D^−½. By default
            the root of the rounding unit: 3e-4 in float32. `stderr` and `interval` allow for an
            error of twice that share of each entry.
        max_steps: The most steps of conjugate gradients. By default 10n, up to 10,000.

    The other arguments are those of `diagonal`.

    >>> A = jnp.array([[2e6, 1e3], [1e3, 1.0]])
    >>> est = jd.inverse_diagonal(lambda v: A @ v, 2)
    >>> [float(f"{x:.3g}") for x in est.value], bool(est.converged)
    ([1e-06, 2.0], True)
    """
    given = Operator.of(matvec, like, args)
    space, schedule = given.space, Schedule(batch_size, axis_name, progress)
    reduction = Reduction.of(reduce, space)
    method, request = method_and_request(method, key, num_probes, schedule, None, space.size)
    if solve is not None and max_steps is not None:
        raise ValueError("`max_steps` is for conjugate gradients. With `solve`, leave it out.")
    tolerance = max(space.roundoff) ** 0.5 if rtol is None else checks.real("rtol", rtol)
    steps = checks.optional_count("max_steps", max_steps) or min(10 * space.size, _MOST_STEPS)
    system = _System(
        given.checked(request.key, axis_name),
        None if solve is None else _solver(solve, like, request.key, axis_name),
        checks.probability("rtol", tolerance),
    )
    scales, trial = compiled(_prepared, system, request.key, steps, Schedule(batch_size))
    # After a failed trial, no solve is worth its steps.
    limit = compiled(_steps_after, trial, system.rtol, steps)
    inverse = system.inverse(scales, limit).checked(request.key, axis_name)
    if reduction is not None:
        unscaled = dataclasses.replace(
            reduction, apply=lambda d: reduction.apply(times(scales, times(scales, d)))
        )
        request = dataclasses.replace(request, reduction=unscaled)
    found = estimate_by(inverse, method, request)
    found = compiled(_in_own_units, found, scales if reduce is None else None, system.rtol)
    description = found._description.tagged("inverse")
    if trees.is_concrete(found.converged) and not found.converged:
        checks.warn(f"`inverse_diagonal` did not converge. {_cause(trial, system, steps)}")
        description = description.unproven()
    return found._described(description)


def _solver(solve: Matvec, like: PyTree, key: jax.Array, axis_name: AxisName) -> Operator:
    """The user's `solve`, which runs on the host if JAX cannot trace it."""
    operator = Operator.of(solve, like, name="solve")
    try:
        return operator.checked(key, axis_name)
    except NotTraceable:
        space = operator.space

        def of_leaves(b: Vector) -> list[Any]:
            return jax.tree.leaves(solve(space.argument(b)))

        by_host = on_host(of_leaves, space.specs)
        return Operator(space, lambda b: space.place(by_host(b))).checked(key, axis_name)


@dataclasses.dataclass(frozen=True)
class _System:
    """A, the user's own solver if there is one, and the tolerance."""

    operator: Operator
    solve: Operator | None
    rtol: float

    def parts(self, scales: Vector, max_steps: Index) -> tuple[Operator, solvers.Solver]:
        """S·A·S on joined leaves, and a solver for it."""
        operator = self.operator.joined()
        space = operator.space
        scales = space.join(scales)
        unitless = scaled(operator, scales)
        if self.solve is None:
            aim = self.rtol * _AIM
            return unitless, functools.partial(
                solvers.by_conjugate_gradients, unitless.apply, aim, max_steps
            )
        own = self.solve
        joined = Operator(space, lambda b: space.join(own.apply(space.split(b))))
        inverse = scaled(joined, [1 / s for s in scales])
        return unitless, lambda b: (inverse.apply(b), jnp.bool_(True))

    def inverse(self, scales: Vector, max_steps: Index) -> Operator:
        """(S·A·S)⁻¹."""

        def apply(vector: Vector) -> Vector:
            unitless, solver = self.parts(scales, max_steps)
            b = _typed_for(unitless, unitless.space.join(vector))
            x = solvers.checked_inverse(unitless.apply, solver, self.rtol, b)
            return unitless.space.split(x)

        return Operator(self.operator.space, apply, "known")


def _typed_for(operator: Operator, vector: Vector) -> Vector:
    """The vector, with the types of its image, which an iteration needs."""
    image = operator.apply(vector)
    return varying_like([trees.widen(x, y) for x, y in zip(vector, image, strict=True)], image)


class _Trial(NamedTuple):
    """One solve, whose verdict can be read. The others can only give NaN."""

    is_finite: jax.Array
    has_positive_diagonal: jax.Array
    verdict: solvers.Verdict


def _prepared(
    system: _System, key: jax.Array, max_steps: int, schedule: Schedule
) -> tuple[Vector, _Trial]:
    fixed = system.operator.held_fixed()
    operator = fixed.joined()
    joined = scaling(operator, key, schedule)
    scales = operator.space.split(joined)
    unitless, solver = dataclasses.replace(system, operator=fixed).parts(scales, max_steps)
    b = probes.normals(threefry.subkey(key, 2, 1), jnp.int32(0), operator.space)
    _, verdict = solvers.judged(unitless.apply, solver, _typed_for(unitless, b))
    trial = _Trial(trees.all_finite(operator.apply(b)), trees.all_finite(joined), verdict)
    return jax.lax.stop_gradient((scales, trial))


def _steps_after(trial: _Trial, rtol: float, steps: int) -> jax.Array:
    return jnp.where(
        trial.verdict.is_definite & (trial.verdict.residual <= rtol), jnp.int32(steps), 0
    )


def _in_own_units(found: Estimate, scales: Vector | None, rtol: float) -> Estimate:
    """Each solve's residual was checked, which stands for a check of the products."""
    known, structure = found._evidence(), jax.tree.structure(found.value)
    converged = trees.all_finite(Joined.of(known.value).join(known.value))
    # A sample's size is about √count standard errors.
    pairs = zip(known.value, known.noise, strict=True)
    bias = [2 * rtol * (abs(x) + trees.scaled(error, jnp.sqrt(known.count))) for x, error in pairs]
    found = dataclasses.replace(found._with_bias(bias), converged=converged)
    if scales is None:
        return found
    value, stderr, bias = (
        times(scales, times(scales, jax.tree.leaves(x)))
        for x in (found.value, found.stderr, found._bias)
    )
    value, stderr = (jax.tree.unflatten(structure, x) for x in (value, stderr))
    return dataclasses.replace(found, value=value, stderr=stderr, _bias=bias)


def _cause(trial: _Trial, system: _System, steps: int) -> str:
    is_finite, has_positive_diagonal, (residual, is_definite) = jax.device_get(trial)
    if not is_finite:
        return "`matvec` gave a value that is not finite."
    if not (has_positive_diagonal and is_definite):
        return (
            "The matrix is not positive definite. If it is a Hessian, go nearer to the minimum, "
            "add a prior, or use `gauss_newton_matvec`."
        )
    left = (
        "A solve failed its check"
        if residual <= system.rtol
        else f"A solve left a residual of {residual:.2g}"
    )
    if system.solve is not None:
        return f"{left}, and `rtol` is {system.rtol:.2g}. Check that `solve` inverts `matvec`."
    return (
        f"{left} within {steps:,} steps, and `rtol` is {system.rtol:.2g}. Check that the matrix is "
        "symmetric. Then raise `max_steps` or `rtol`, use float64, or pass your own `solve`."
    )
