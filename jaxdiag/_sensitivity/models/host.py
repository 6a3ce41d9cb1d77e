"""A model that runs in Python, and its finite differences.

The differences are taken on the host in float64, whatever precision JAX is set to.
"""

import contextlib
import copy
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.callbacks import call_host
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.operator import unbatched
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._sensitivity.models.outputs import Outputs, by_point, joined, rows_of, split
from jaxdiag._sensitivity.points.inputs import Point

HOST_MODE = "finite_difference"

_STEP = 1e-4  # Far above √eps, since simulators are noisier than their type.
_MAX_STEP = 0.03  # A longer one could leave the support.
_ATTEMPTS = 5  # To find a point at which f works.
_MAX_VECTORIZED = 2048
_UPDATES = 64  # Of the progress bar, at least.

Companions = dict[int, np.ndarray]


@dataclasses.dataclass(frozen=True)
class HostModel:
    """JAX is given (f − `offset`)/`scale`, so that float32 loses neither a small change nor a tiny
    value. Its finite differences are of f − `offset`.

    Attributes:
        tolerant: Whether a point at which f raises an error counts as one that gave NaN.
        of_many: The model of many points at once, if it is vectorized. `f` is always of one.
        log: The points and outputs of `values`, so that an error does not lose them. It is kept
            only while `is_watched`, since under `jit` the runs go on after our call has returned.
    """

    f: Callable[[Any], Any]
    space: Space
    example: np.ndarray  # Of its joined outputs.
    outputs: Outputs | None
    step: float
    max_batch: int
    is_noisy: bool
    tolerant: bool
    scale: np.ndarray
    of_many: Callable[[Any], Any] | None
    log: list[tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=list)
    is_watched: threading.Event = dataclasses.field(default_factory=threading.Event)
    failures: list[BaseException] = dataclasses.field(default_factory=list)
    tolerated: list[Exception] = dataclasses.field(default_factory=list)  # The first of those.

    @classmethod
    def of(
        cls,
        f: Callable[[Any], Any],
        space: Space,
        typical: Callable[[int], Point],
        step: float | None,
        count: int,
        tolerant: bool,
        *,
        is_noisy: bool = False,
        vectorized: bool = False,
    ) -> "HostModel":
        """Calls `f` twice at a `typical` point, to learn its shapes and whether it is noisy."""
        f, of_many = (functools.partial(_alone, f, space), f) if vectorized else (f, None)
        first, second = _at_a_working_point(f, space, typical, tolerant)
        example, outputs = joined(first, np, discrete=True)
        repeated = example if second is None else joined(second, np, discrete=True)[0]
        is_noisy = is_noisy or _differ(example, repeated)
        if step is None:
            step = min(max(_STEP, 8 * float(jnp.finfo(example.dtype).eps) ** 0.5), _MAX_STEP)
        elif not 0 < checks.real("step", step) <= _MAX_STEP:
            raise ValueError(
                f"`step` is a share of each input's spread, above 0 and at most {_MAX_STEP}, got "
                f"{step}."
            )
        max_batch = _MAX_VECTORIZED if vectorized else min(max(count // _UPDATES, 1), 256)
        scale = np.ones(example.shape)
        model = cls(f, space, example, outputs, step, max_batch, is_noisy, tolerant, scale, of_many)
        return model._rescaled(typical) if _is_extreme(model.offset).any() else model

    def _rescaled(self, typical: Callable[[int], Point]) -> "HostModel":
        """One extreme value may be a tail's, so the scale is the largest change among several."""
        points = [_concrete(typical(attempt), self.space) for attempt in range(1, _ATTEMPTS)]
        with jax.ensure_compile_time_eval():
            changes = np.abs([self._evaluate(*point) for point in points])
        size = np.where(np.isfinite(changes), changes, 0).max(0)
        return dataclasses.replace(self, scale=np.where(_is_extreme(size), size, 1))

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.example.shape

    @functools.cached_property
    def offset(self) -> np.ndarray:
        return np.where(np.isfinite(self.example), self.example.astype(float), 0)

    @property
    def dtype(self) -> np.dtype:
        return trees.wide_dtype(*(spec.dtype for spec in self.space.specs))

    @property
    def eps(self) -> float:
        """The rounding unit of f's values."""
        return float(jnp.finfo(self.example.dtype).eps)

    @contextlib.contextmanager
    def own_errors(self) -> Iterator[None]:
        """Raises what `f` raised, with the finished runs, in place of JAX's own error."""
        self.is_watched.set()
        try:
            yield
        except BaseException as error:
            own = self.failures[0] if self.failures else error
            self._attach_runs(own)
            if own is error:
                raise
            raise own from None
        finally:
            self.is_watched.clear()
        if self.tolerated:
            checks.warn(
                f"`f` raised {self.tolerated[0]!r}, and points where it does count as invalid."
            )

    def _attach_runs(self, error: BaseException) -> None:
        if count := sum(len(x) for x, _ in self.log):
            x, y = (np.concatenate(each) for each in zip(*self.log, strict=True))
            y = y.reshape(count, *self.example.shape) + self.offset
            by_output = (
                y
                if self.outputs is None
                else jax.tree.map(lambda own: np.moveaxis(own, -1, 0), split(y.T, self.outputs))
            )
            vars(error)["runs"] = self.space.result(trees.cut(x, self.space.shapes)), by_output
            error.add_note(
                f"The {count:,} finished runs are in this error's `runs`. To use them, call "
                "`jaxdiag.sobol_indices_from_samples(*error.runs, inputs)`."
            )

    def values(self, x: np.ndarray) -> np.ndarray:
        """The flattened outputs, less `offset` and over `scale`, for each row of x."""
        found: list[np.ndarray] = []
        try:
            if self.of_many is not None:
                found.extend(self._evaluate_together(self.of_many, x))
            for row in x[len(found) :]:
                found.append(self._evaluate(row, {}).ravel())
        finally:
            y = np.reshape(found, (len(found), self.example.size))
            if self.is_watched.is_set():
                self.log.append((x[: len(y)], y))
        return y / self.scale.ravel()

    def _evaluate_together(self, f: Callable[[Any], Any], x: np.ndarray) -> list[np.ndarray]:
        """If errors are tolerated and one is raised, it returns nothing. The points then run one by
        one, so that only those that fail are lost."""
        try:
            output = f(_argument(self.space, x, {}))
        except Exception:
            if self.tolerant:
                return []
            raise
        return list(rows_of(output, len(x)).astype(float) - self.offset.ravel())

    def value(self, point: Point) -> jax.Array:
        return self._on_host(lambda x, _: self.values(x), (), trees.flatten(point.x), {})

    def value_and_jacobian(self, point: Point) -> tuple[jax.Array, Vector]:
        assert point.scales is not None
        given = jnp.stack([trees.flatten(point.x), trees.flatten(point.scales)])

        def at_each(rows: np.ndarray, companions: Companions) -> np.ndarray:
            own = ({i: column[k] for i, column in companions.items()} for k in range(len(rows)))
            return np.stack(list(map(self._differences, rows, own)))

        found = self._on_host(at_each, (1 + self.space.size,), given, point.companions or {})
        return found[..., 0], trees.unflatten(found[..., 1:], self.space.shapes)

    def _on_host(
        self,
        function: Callable[[np.ndarray, Companions], np.ndarray],
        trailing: tuple[int, ...],
        given: jax.Array,
        companions: dict[int, jax.Array],
    ) -> jax.Array:
        """`function` of a batch of points, along axis 0, in one visit to the host."""
        result = jax.ShapeDtypeStruct(self.example.shape + trailing, self.dtype)
        rank = given.ndim

        def visit(given: np.ndarray, companions: Companions) -> np.ndarray:
            batch = given.shape[: given.ndim - rank]
            rows, own = jax.tree.map(
                lambda x: np.reshape(x, (-1, *x.shape[len(batch) :])),
                (given, companions),
            )
            try:
                found = function(rows.astype(float), own)
            except BaseException as error:
                self.failures.append(error)
                raise
            return found.astype(result.dtype).reshape(batch + result.shape)

        return call_host(visit, result, given, companions, vmap_method="broadcast_all")

    def _evaluate(self, x: np.ndarray, companions: Companions) -> np.ndarray:
        try:
            output = self.f(_argument(self.space, x, companions))
        except Exception as error:
            if not self.tolerant:
                error.add_note(f"`f` failed at {_argument(self.space, x, companions)}.")
                raise
            self.tolerated[:] = self.tolerated or [error]
            output = None
        if (
            output is None
            or output is np.ma.masked
            or (isinstance(output, float) and np.isnan(output))
        ):
            return np.full(self.example.shape, np.nan)
        y, outputs = joined(output, np, discrete=True)
        if y.shape != self.example.shape or outputs != self.outputs:
            raise ValueError(
                f"`f` must return the same shapes at every point, but gave {y.shape} after "
                f"{self.example.shape}. For a run that fails, return None."
            )
        return y.astype(float) - self.offset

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


def _alone(f: Callable[[Any], Any], space: Space, x: Any) -> Any:
    """A vectorized f at one point. It is given the point twice, in case it squeezes its axes."""
    leaves = space.treedef.flatten_up_to(x)
    twice = space.argument([np.stack([leaves[i]] * 2) for i in space.active])
    return jax.tree.map(lambda y: y[0], by_point(f(twice), 2))


def _is_extreme(x: np.ndarray) -> np.ndarray:
    """Near the ends of float32's range, or beyond them."""
    return (x != 0) & ((np.abs(x) < 1e-30) | (np.abs(x) > 1e30))


def _concrete(point: Point, space: Space) -> tuple[np.ndarray, Companions]:
    if any(checks.is_traced(leaf) for leaf in jax.tree.leaves([point, space.leaves])):
        raise TypeError(
            "`f` runs in Python here, so its inputs must be known at trace time. Make this "
            "call outside `jit`, `vmap` and `grad`, or trace only the key."
        )
    companions = {i: np.asarray(x) for i, x in (point.companions or {}).items()}
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in point.x]), companions


def _at_a_working_point(
    f: Callable[[Any], Any], space: Space, typical: Callable[[int], Point], tolerant: bool
) -> list[Any]:
    """Two runs of `f` at the first point where it is finite, or else where it returns anything."""
    found: list[Any] = [None, None]
    for attempt in range(_ATTEMPTS):
        point = _concrete(typical(attempt), space)
        try:
            runs = _twice(f, space, *point)
        except Exception:
            if not tolerant or (attempt == _ATTEMPTS - 1 and found[0] is None):
                raise
            continue
        if runs[0] is not None:
            found = runs
            if np.isfinite(joined(runs[0], np, discrete=True)[0]).all():
                break
    return found


def _twice(
    f: Callable[[Any], Any], space: Space, x: np.ndarray, companions: Companions
) -> list[Any]:
    """What `f` returns in two runs at one point. None if it gives a masked value."""
    with jax.ensure_compile_time_eval(), unbatched("f", "point"):
        outputs = [copy.deepcopy(f(_argument(space, x, companions))) for _ in range(2)]
    return [None if output is np.ma.masked else output for output in outputs]


def _differ(a: np.ndarray, b: np.ndarray) -> bool:
    """By more than the order of a parallel sum would explain."""
    both = np.isfinite(a) & np.isfinite(b) if a.shape == b.shape else False
    return bool(np.any(both) and not np.allclose(a[both], b[both], 64 * jnp.finfo(a.dtype).eps, 0))


def _argument(space: Space, x: np.ndarray, companions: Companions) -> Any:
    """A point, or a row for each of many, as fresh NumPy arrays, which `f` may overwrite. Scalars
    are Python floats too."""
    own = [piece.copy()[()] for piece in trees.cut(x, space.shapes)]
    given = companions | dict(zip(space.active, own, strict=True))
    return space.treedef.unflatten([given.get(i, leaf) for i, leaf in enumerate(space.leaves)])
