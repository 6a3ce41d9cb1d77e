"""The precision of a user's matrix products. GPUs and TPUs keep only two or three digits."""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxdiag._core.runtime.sharding import on_cpu
from jaxdiag._programs.tracing import programs

_FULL = (
    (jax.lax.Precision.HIGHEST,) * 2,
    jax.lax.DotAlgorithmPreset.F32_F32_F32,
    jax.lax.DotAlgorithmPreset.F64_F64_F64,
)


@contextlib.contextmanager
def matmul_precision(precision: str | None = "highest") -> Iterator[None]:
    """Sets that of what is traced inside, unless the user has set one. It also decorates.

    It must enclose a whole call, since custom rules are traced only when they are differentiated.
    """
    with jax.default_matmul_precision(
        jax.config.values["jax_default_matmul_precision"] or precision
    ):
        yield


def coarser_roundoff(program: core.ClosedJaxpr) -> float | None:
    """The rounding unit of a program that may compute in less than float32. Else None.

    It is for calls that take no products to measure their error with.
    """
    equations = list(programs.equations(program))
    dtypes = {getattr(var.aval, "dtype", int) for eqn in equations for var in eqn.outvars}
    floats = [jnp.finfo(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    units = [info.eps for info in floats if info.bits < 32]
    if any(eqn.params.get("precision", _FULL[0]) not in _FULL for eqn in equations):
        units.append(jnp.finfo(jnp.float32 if on_cpu() else jnp.bfloat16).eps)
    return max(map(float, units), default=None)
