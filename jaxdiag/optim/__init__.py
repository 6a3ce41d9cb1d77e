"""optax transformations that use diagonal curvature."""

from jaxdiag.optim._adahessian import AdaHessianState, adahessian, scale_by_adahessian
from jaxdiag.optim._axes import equinox_spatial_axes, flax_spatial_axes
from jaxdiag.optim._estimators import ProbeState, gauss_newton_diagonal_fn, hessian_diagonal_fn

__all__ = [
    "AdaHessianState",
    "ProbeState",
    "adahessian",
    "equinox_spatial_axes",
    "flax_spatial_axes",
    "gauss_newton_diagonal_fn",
    "hessian_diagonal_fn",
    "scale_by_adahessian",
]
