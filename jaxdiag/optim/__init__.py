"""optax transformations that use diagonal curvature."""

from jaxdiag.optim._adahessian import AdaHessianState, adahessian, scale_by_adahessian
from jaxdiag.optim._axes import equinox_spatial_axes, flax_spatial_axes
from jaxdiag.optim._direction import LBFGSState
from jaxdiag.optim._estimators import ProbeState, gauss_newton_diagonal_fn, hessian_diagonal_fn
from jaxdiag.optim._fit import Fit
from jaxdiag.optim._lbfgs import lbfgs, scale_by_lbfgs
from jaxdiag.optim._minimize import minimize

__all__ = [
    "AdaHessianState",
    "Fit",
    "LBFGSState",
    "ProbeState",
    "adahessian",
    "equinox_spatial_axes",
    "flax_spatial_axes",
    "gauss_newton_diagonal_fn",
    "hessian_diagonal_fn",
    "lbfgs",
    "minimize",
    "scale_by_adahessian",
    "scale_by_lbfgs",
]
