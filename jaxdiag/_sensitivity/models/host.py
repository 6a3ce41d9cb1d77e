"""A model that runs in Python, one point at a time, and its finite differences.

The differences are taken on the host in float64, whatever precision JAX is set to.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._sensitivity.models.outputs import Outputs, joined
from jaxdiag._sensitivity.points.inputs import Point
from jaxdiag._vectors import trees
from jaxdiag._vectors.operator import unbatched
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector

HOST_MODE = "finite_difference"

_STEP = 1e-4  # Far above √eps, since simulators are noisier than their type.
_MAX_STEP = 0.03  # A longer one could leave the support.
_UPDATES = 64  # Of the progress bar, at least.

Companions = dict[int, np.ndarray]


@dataclasses.dataclass(frozen=True)
class HostModel:
    f: Callable[[Any], Any]
    space: Space
    example: np.ndarray  # Of its joined outputs.
    outputs: Outputs | None
    step: float
    max_batch: int
    failures: list[BaseException] = dataclasses.field(default_factory=list)

    @classmethod
    def of(
        cls, f: Callable[[Any], Any], space: Space, typical: Point, step: float | None, count: int
    ) -> "HostModel":
        """Calls `f` once, at the `typical` point, to learn the shapes that it returns."""
        if any(checks.is_traced(leaf) for leaf in jax.tree.leaves([typical, space.leaves])):
            raise TypeError(
                "`f` runs in Python here, so its inputs must be known at trace time. Make this "
                "call outside `jit`, `vmap` and `grad`, or trace only the key."
            )
        companions = {i: np.asarray(x) for i, x in (typical.companions or {}).items()}
        x = np.concatenate([np.asarray(leaf, float).ravel() for leaf in typical.x])
        with jax.ensure_compile_time_eval(), unbatched("f", "point"):
            output = f(_argument(space, x, companions))
        example, outputs = joined(output, np, discrete=True)
        if step is None:
            step = min(max(_STEP, 8 * float(jnp.finfo(example.dtype).eps) ** 0.5), _MAX_STEP)
        elif not 0 < checks.real("step", step) <= _MAX_STEP:
            raise ValueError(
                f"`step` is a share of each input's spread, above 0 and at most {_MAX_STEP}, got "
                f"{step}."
            )
        return cls(f, space, example, outputs, step, min(max(count // _UPDATES, 1), 256))

    @property
    def _dtype(self) -> np.dtype:
        return trees.wide_dtype(*(spec.dtype for spec in self.space.specs))

    @property
    def eps(self) -> float:
        """The rounding unit of its values, once they have come back to JAX."""
        return max(float(jnp.finfo(dtype).eps) for dtype in (self.example.dtype, self._dtype))

    @contextlib.contextmanager
    def own_errors(self) -> Iterator[None]:
        """Raises what `f` raised, in place of JAX's report that a callback failed."""
        try:
            yield
        except Exception:
            if self.failures:
                raise self.failures[0] from None
            raise

    def value(self, point: Point) -> jax.Array:
        return self._on_host(self._evaluate, (), trees.flatten(point.x), point.companions or {})

    def value_and_jacobian(self, point: Point) -> tuple[jax.Array, Vector]:
        assert point.scales is not None
        given = jnp.stack([trees.flatten(point.x), trees.flatten(point.scales)])
        found = self._on_host(
            self._differences, (1 + self.space.size,), given, point.companions or {}
        )
        return found[..., 0], trees.unflatten(found[..., 1:], self.space.shapes)

    def _on_host(
        self,
        function: Callable[[np.ndarray, Companions], np.ndarray],
        trailing: tuple[int, ...],
        given: jax.Array,
        companions: dict[int, jax.Array],
    ) -> jax.Array:
        """`function` of each point of a batch, in one visit to the host."""
        result = jax.ShapeDtypeStruct(self.example.shape + trailing, self._dtype)
        rank = given.ndim

        def visit(given: np.ndarray, companions: Companions) -> np.ndarray:
            given, companions = jax.tree.map(np.asarray, (given, companions))
            batch = given.shape[: given.ndim - rank]
            found = np.empty(batch + result.shape, result.dtype)
            try:
                for k in np.ndindex(batch):
                    own = {i: column[k] for i, column in companions.items()}
                    found[k] = function(given[k].astype(float), own)
            except BaseException as error:
                self.failures.append(error)
                raise
            return found

        return jax.pure_callback(visit, result, given, companions, vmap_method="broadcast_all")

    def _evaluate(self, x: np.ndarray, companions: Companions) -> np.ndarray:
        try:
            output = self.f(_argument(self.space, x, companions))
        except Exception as error:
            error.add_note(f"`f` failed at {_argument(self.space, x, companions)}.")
            raise
        y, outputs = joined(output, np, discrete=True)
        if y.shape != self.example.shape or outputs != self.outputs:
            raise ValueError(
                f"`f` must return the same shapes at every point, but gave {y.shape} after "
                f"{self.example.shape}. For a run that fails, return NaN in the usual shapes."
            )
        return y.astype(float)

    def _differences(self, given: np.ndarray, companions: Companions) -> np.ndarray:
        """The value, and then the slope along each input, on the last axis."""
        # If `f` rounds its inputs as it does its outputs, the steps must survive that.
        narrow = np.float32 if self.example.dtype.itemsize < 8 else np.float64
        x, scales = given[0].astype(narrow), given[1]
        moved = (x + self.step * scales).astype(narrow)
        moved = np.where(
            moved == x, np.nextafter(x, np.copysign(np.inf, scales).astype(narrow)), moved
        )
        x, moved = x.astype(float), moved.astype(float)
        y = self._evaluate(x, companions)
        columns = [y]
        for i in range(len(x)):
            near = x.copy()
            near[i] = moved[i]
            with np.errstate(invalid="ignore"):
                columns.append((self._evaluate(near, companions) - y) / (moved[i] - x[i]))
        return np.stack(columns, -1)


def _argument(space: Space, x: np.ndarray, companions: Companions) -> Any:
    """A point as fresh NumPy arrays, which `f` may overwrite. Scalars are Python floats too."""
    edges = trees.offsets(spec.size for spec in space.specs)
    pieces = zip(edges, edges[1:], space.shapes, strict=False)
    own = [x[start:stop].reshape(shape).copy()[()] for start, stop, shape in pieces]
    given = companions | dict(zip(space.active, own, strict=True))
    return space.treedef.unflatten([given.get(i, leaf) for i, leaf in enumerate(space.leaves)])
