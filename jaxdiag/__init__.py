"""Diagonals of matrices that are known only through their products with vectors."""

from jaxdiag import _migrations as _migrations
from jaxdiag import bounds, optim, plot
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.merge import merge
from jaxdiag._curvature.differential import divergence, laplacian
from jaxdiag._curvature.fisher import empirical_fisher_diagonal, fisher_diagonal
from jaxdiag._curvature.gauss_newton import gauss_newton_diagonal, gauss_newton_matvec
from jaxdiag._curvature.hessian import hessian_diagonal, hessian_matvec
from jaxdiag._curvature.local.method import LocalCurvature
from jaxdiag._curvature.propagation.method import CurvaturePropagation
from jaxdiag._curvature.transform import value_grad_and_diagonal
from jaxdiag._operators.estimators.adaptive import adaptive_diagonal
from jaxdiag._operators.estimators.as_operator import as_operator
from jaxdiag._operators.estimators.calibrate import calibrate
from jaxdiag._operators.estimators.diagonal import diagonal, trace
from jaxdiag._operators.estimators.entries import entries
from jaxdiag._operators.estimators.functions.diagonal import function_diagonal
from jaxdiag._operators.estimators.gram import gram_diagonal
from jaxdiag._operators.estimators.inverse.diagonal import inverse_diagonal
from jaxdiag._operators.estimators.over_batches import over_batches
from jaxdiag._operators.estimators.spot_check import SpotCheck, spot_check
from jaxdiag._operators.methods.auto.method import Auto
from jaxdiag._operators.methods.coloring import Coloring
from jaxdiag._operators.methods.custom_probes import CustomProbes
from jaxdiag._operators.methods.exact import Exact
from jaxdiag._operators.methods.gaussian import Gaussian
from jaxdiag._operators.methods.low_rank.method import LowRank
from jaxdiag._operators.methods.low_rank.xdiag import XDiag
from jaxdiag._operators.methods.normalized_gaussian import NormalizedGaussian
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag._operators.methods.sparse_rademacher import SparseRademacher
from jaxdiag._sensitivity.active import ActiveSubspace, active_subspace
from jaxdiag._sensitivity.dgsm import dgsm, dgsm_from_samples
from jaxdiag._sensitivity.distributions.distribution import FromQuantile
from jaxdiag._sensitivity.distributions.families import (
    LogNormal,
    Normal,
    Triangular,
    TruncatedNormal,
    Uniform,
)
from jaxdiag._sensitivity.distributions.salib import from_salib
from jaxdiag._sensitivity.indices.sobol import sobol_indices
from jaxdiag._sensitivity.indices.total import total_indices
from jaxdiag._sensitivity.points.sample import sample_inputs
from jaxdiag._sensitivity.results.indices import SobolIndices
from jaxdiag._sensitivity.results.sensitivity import Sensitivity
from jaxdiag._sensitivity.tables.from_samples import sobol_indices_from_samples

__version__ = "0.5.0"

__all__ = [
    "ActiveSubspace",
    "Auto",
    "Coloring",
    "CurvaturePropagation",
    "CustomProbes",
    "Estimate",
    "Exact",
    "FromQuantile",
    "Gaussian",
    "LocalCurvature",
    "LogNormal",
    "LowRank",
    "Normal",
    "NormalizedGaussian",
    "Rademacher",
    "Sensitivity",
    "SobolIndices",
    "SparseRademacher",
    "SpotCheck",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "XDiag",
    "active_subspace",
    "adaptive_diagonal",
    "as_operator",
    "bounds",
    "calibrate",
    "dgsm",
    "dgsm_from_samples",
    "diagonal",
    "divergence",
    "empirical_fisher_diagonal",
    "entries",
    "fisher_diagonal",
    "from_salib",
    "function_diagonal",
    "gauss_newton_diagonal",
    "gauss_newton_matvec",
    "gram_diagonal",
    "hessian_diagonal",
    "hessian_matvec",
    "inverse_diagonal",
    "laplacian",
    "merge",
    "optim",
    "over_batches",
    "plot",
    "sample_inputs",
    "sobol_indices",
    "sobol_indices_from_samples",
    "spot_check",
    "total_indices",
    "trace",
    "value_grad_and_diagonal",
]
