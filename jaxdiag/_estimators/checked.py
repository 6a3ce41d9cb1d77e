"""Running an estimator on a user's matvec, once that has been checked."""

from collections.abc import Callable

from jaxdiag import _checks as checks
from jaxdiag._methods.base import Request
from jaxdiag._runtime.compiled import compiled
from jaxdiag._statistics.estimate import Estimate, unproven
from jaxdiag._vectors.operator import Operator


def on_checked(
    operator: Operator, request: Request, estimator: Callable[[Operator], Estimate]
) -> Estimate:
    """`estimator(operator)` as one program. Nothing is proven of a map that is not linear."""

    def estimate() -> Estimate:
        checked = checked_and_warned(operator, request)
        return unproven(estimator(checked)) if checked.nonlinear else estimator(checked)

    return compiled(estimate)


def checked_and_warned(operator: Operator, request: Request) -> Operator:
    checked = operator.checked(request.key, request.schedule.axis_name)
    if checked.nonlinear:
        checks.warn(
            "`matvec` is not a linear function of its argument, so the result may mean nothing, "
            "and is not `proven`. If it is a gradient, use `hessian_matvec(f, x)` or "
            "`hessian_diagonal`; for a Jacobian, use `jax.linearize(f, x)[1]`. If it only "
            "approximates a linear map, `spot_check` measures how well."
        )
    return checked
