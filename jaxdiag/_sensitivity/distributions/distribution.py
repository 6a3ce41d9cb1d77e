"""What a sensitivity analysis needs of an input's distribution."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import tracing

Parameter: TypeAlias = Any
"""A number, a list of them or an array. `_as_arrays` makes it a JAX array before any use."""


class Distribution(abc.ABC):
    """Independent entries. Subclasses are dataclasses, and pytrees of their parameters.

    The Stein kernel is τ(x) = ∫ₓ^∞ (u − E x)·p(u) du / p(x). The Poincaré constant is any C with
    Var g(x) ≤ C·E g′(x)² for every g. What is not known is NaN.
    """

    _settings: tuple[str, ...] = ()  # The fields that are not numbers.

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        names = tuple(name for name in vars(self) if name not in self._settings)
        settings = tuple(getattr(self, name) for name in self._settings)
        return [getattr(self, name) for name in names], (names, settings)

    @classmethod
    def _unflatten(cls, layout: Any, parameters: Any) -> "Distribution":
        # JAX rebuilds pytrees around placeholders, which the checks would refuse.
        names, settings = layout
        new = object.__new__(cls)
        vars(new).update(zip((*names, *cls._settings), (*parameters, *settings), strict=True))
        return new

    def __post_init__(self) -> None:
        parameters, (names, _) = self._flatten()
        for name, value in zip(names, parameters, strict=True):
            if any(checks.is_traced(leaf) for leaf in jax.tree.leaves(value)):
                vars(self)[name] = jnp.asarray(value)
            elif np.asarray(value).dtype.kind not in "iufV":
                raise TypeError(f"{self._name(name)} must be real, got {checks.describe(value)}.")
            elif isinstance(value, list | tuple):
                vars(self)[name] = np.asarray(value)
        shapes = {name: np.shape(getattr(self, name)) for name in names}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(
                f"The parameters of {type(self).__name__} must broadcast together, got {shapes}."
            ) from None
        self._check()

    def _name(self, parameter: str) -> str:
        return f"`{parameter}` of {type(self).__name__}"

    def _require(self, wanted: str, holds: Callable[..., Any], *names: str) -> None:
        """Checks the first named parameter, unless some are traced."""
        values = [getattr(self, name) for name in names]
        if not any(checks.is_traced(value) for value in values):
            arrays = np.broadcast_arrays(*(np.asarray(value, float) for value in values))
            for i in np.flatnonzero(~holds(*arrays))[:1]:
                found = ", ".join(
                    f"{n} = {a.flat[i]:g}" for n, a in zip(names, arrays, strict=True)
                )
                raise ValueError(f"{self._name(names[0])} must be {wanted}, got {found}.")

    def _finite(self, *names: str) -> None:
        for name in names:
            self._require("finite", np.isfinite, name)

    def _positive(self, name: str) -> None:
        self._require("positive and finite", lambda x: (x > 0) & (x < np.inf), name)

    def _as_arrays(self) -> "Distribution":
        """A copy whose parameters are JAX arrays of one floating-point type."""
        typed = [x.dtype for x in jax.tree.leaves(self) if isinstance(x, jax.Array | np.ndarray)]
        floats = [dtype for dtype in typed if jnp.issubdtype(dtype, jnp.floating)]
        dtype = trees.wide_dtype(*(floats or [float]))
        return jax.tree.map(functools.partial(jnp.asarray, dtype=dtype), self)

    def _spec(self) -> jax.ShapeDtypeStruct:
        parameters = jax.tree.leaves(self)
        shape = np.broadcast_shapes(*(x.shape for x in parameters))
        return jax.ShapeDtypeStruct(shape, parameters[0].dtype)

    def _quantile(self, level: ArrayLike) -> jax.Array:
        spec = self._spec()
        return self._draw(jnp.full(spec.shape, level, spec.dtype))[0]

    @abc.abstractmethod
    def _check(self) -> None: ...

    @abc.abstractmethod
    def _draw(self, u: jax.Array) -> tuple[jax.Array, ArrayLike]:
        """The quantile x at `u`, and τ(x)."""

    @abc.abstractmethod
    def _deviation(self) -> ArrayLike: ...

    @abc.abstractmethod
    def _poincare(self) -> ArrayLike: ...


@dataclasses.dataclass(frozen=True, eq=False)
class FromQuantile(Distribution):
    """A distribution that SciPy lacks, by its quantile function. Sobol bounds need the extras.

    Args:
        quantile: Maps an array of levels in (0, 1) to values, entry by entry, in JAX.
        shape: The shape of the input.
        poincare: A C with Var g(x) ≤ C·E g′(x)² for every g. It gives the upper bound.
        stein_kernel: τ(x) = ∫ₓ^∞ (u − E x)·p(u) du / p(x). It gives the upper bound too.
        std: The standard deviation. With `stein_kernel`, it gives the lower bound.
        low, high: The ends of a bounded range, for `rescale=True`.

    >>> exponential = jd.FromQuantile(lambda u: -jnp.log1p(-u), stein_kernel=lambda x: x, std=1.0)
    >>> result = jd.dgsm(lambda x: 3 * x, exponential, jax.random.key(0), num_samples=2**18)
    >>> float(result.value), round(float(result.sobol_upper), 1)
    (9.0, 1.0)
    """

    __module__ = "jaxdiag"

    _settings = ("quantile", "shape", "stein_kernel")

    quantile: Callable[[jax.Array], jax.Array]
    shape: tuple[int, ...] = ()
    _: dataclasses.KW_ONLY
    poincare: Parameter = np.nan
    stein_kernel: Callable[[jax.Array], jax.Array] | None = None
    std: Parameter = np.nan
    low: Parameter = -np.inf
    high: Parameter = np.inf

    def _check(self) -> None:
        checks.function("quantile", self.quantile, "It maps levels in (0, 1) to values.")
        if self.stein_kernel is not None:
            checks.function("stein_kernel", self.stein_kernel, "It is called with the values.")
        sizes = self.shape if isinstance(self.shape, tuple | list) else (self.shape,)
        vars(self)["shape"] = tuple(checks.count("shape", size, minimum=0) for size in sizes)
        for name in ("poincare", "std"):
            self._require("positive", lambda x: ~(x <= 0), name)
        self._require("above `low`", np.greater, "high", "low")

    def _spec(self) -> jax.ShapeDtypeStruct:
        spec = super()._spec()
        return jax.ShapeDtypeStruct(np.broadcast_shapes(spec.shape, self.shape), spec.dtype)

    def _draw(self, u: jax.Array) -> tuple[jax.Array, ArrayLike]:
        with tracing("quantile"):
            x = jnp.asarray(self.quantile(u), u.dtype)
        if x.shape != u.shape:
            raise ValueError(
                f"`quantile` turned levels of shape {u.shape} into values of shape {x.shape}. "
                f"Pass `shape={x.shape}`, so that each entry gets its own level."
            )
        return x, np.nan if self.stein_kernel is None else self.stein_kernel(x)

    def _deviation(self) -> ArrayLike:
        return self.std

    def _poincare(self) -> ArrayLike:
        return self.poincare
