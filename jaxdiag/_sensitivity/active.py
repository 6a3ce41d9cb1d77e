"""The active subspace: the leading eigenvectors of C = E[∇f·∇fᵀ] (Constantine, arXiv:1510.04361).

C is never formed for many inputs. Each pass over the points multiplies it by a thin basis Q, and
the eigenpairs are those of Nyström's approximation CQ·(QᵀCQ)⁺·(CQ)ᵀ. The points fall into groups,
and the errors come from leaving out each group in turn.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.buffers import zeros_like_result
from jaxdiag._core.runtime.precision import matmul_precision
from jaxdiag._core.runtime.sharding import AxisName
from jaxdiag._core.sampling import threefry
from jaxdiag._core.sampling.progress import Progress
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.statistics import norms
from jaxdiag._core.statistics.estimate import hidden, static
from jaxdiag._core.statistics.table import is_printable, left_out, table
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.linalg import dot, factorized
from jaxdiag._core.vectors.names import Names
from jaxdiag._core.vectors.order import with_keys_like
from jaxdiag._core.vectors.trees import Index, PyTree
from jaxdiag._sensitivity.models.host import HostModel
from jaxdiag._sensitivity.models.runner import AnyModel, Mode, check_mode, differentiable_model, run
from jaxdiag._sensitivity.points.inputs import Inputs, Rescale
from jaxdiag._sensitivity.points.sampling import Sampling, Scheme
from jaxdiag._serialization import serializable

_WHOLE = 128  # Up to this many inputs, one pass gives all of C.
_OVERSAMPLING = 12
_PASSES = 3
_GROUPS = 8  # Of random points. Sobol points have their replicates.
_PLOTTED = 256
_SHOWN = 10


@serializable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ActiveSubspace:
    """The directions along which f changes most. It is a pytree, and prints as a table.

    Attributes:
        eigenvalues: The largest of E[∇f·∇fᵀ], falling. Each is f's mean squared slope along its
            direction.
        directions: Unit eigenvectors, like the inputs but with the rank as each leaf's first axis.
            The largest entry of each is positive.
        activity_scores: Σⱼ eigenvalueⱼ·directionⱼ², like the inputs. At full rank they are `dgsm`'s
            measures.
        eigenvalues_stderr, directions_stderr, activity_scores_stderr: Their approximate errors. A
            direction is well determined only if its eigenvalue stands apart from the others.
        trace: The sum of all the eigenvalues, also those beyond the rank.
        num_samples: How many points were drawn.
    """

    __module__ = "jaxdiag"

    eigenvalues: jax.Array
    directions: PyTree
    activity_scores: PyTree
    eigenvalues_stderr: jax.Array
    directions_stderr: PyTree
    activity_scores_stderr: PyTree
    trace: jax.Array
    num_samples: jax.Array
    _scatter: jax.Array = hidden()  # For some points, the place along the first direction, and f.
    _names: tuple[str, ...] | None = static()

    def __repr__(self) -> str:
        if not is_printable(self, self.trace):
            return f"ActiveSubspace(eigenvalues={self.eigenvalues!r}, …)"
        with np.errstate(invalid="ignore"):
            shares = np.asarray(self.eigenvalues) / np.asarray(self.trace)
        rows = zip(self.eigenvalues.tolist(), self.eigenvalues_stderr.tolist(), shares, strict=True)
        cells = [(f"{value:.4g}", f"{error:.2g}", f"{share:.1%}") for value, error, share in rows]
        lines = table([("eigenvalue", "± stderr", "share of the trace"), *cells], ">>>")
        scores, errors, directions = (
            np.asarray(trees.flatten(jax.tree.leaves(field)))
            for field in (
                self.activity_scores,
                self.activity_scores_stderr,
                jax.tree.map(lambda x: x[0], self.directions),
            )
        )
        order = np.argsort(-scores, kind="stable")[:_SHOWN]
        names = Names.of(self.activity_scores, "x", given=self._names).at(order)
        by_input = [
            (name, f"{scores[i]:.4g}", f"{errors[i]:.2g}", f"{directions[i]:.3f}")
            for i, name in zip(order, names, strict=True)
        ]
        lines += table([("input", "activity", "± stderr", "first direction"), *by_input], "<>>>")
        return "\n".join(lines + left_out(len(scores), _SHOWN, "inputs"))


@matmul_precision()
def active_subspace(
    f: Callable[..., Any],
    inputs: PyTree,
    key: jax.Array,
    *,
    num_samples: int,
    rank: int,
    sampling: Scheme = "random",
    replicates: int = 8,
    rescale: Rescale = False,
    args: tuple[Any, ...] = (),
    mode: Mode = "auto",
    step: float | None = None,
    batch_size: int | None = None,
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> ActiveSubspace:
    """Estimates the `rank` leading eigenpairs of E[∇f·∇fᵀ], for a scalar f.

    It takes the gradients that `dgsm` takes for the same key. Above 128 inputs it takes each three
    times, so that its memory stays linear in their number. Directions mix the inputs, so unless
    those share a unit, pass `rescale=True`, which maps each range to [−1, 1], or `rescale="std"`,
    which measures each in its standard deviations. The other arguments are those of `dgsm`.

    >>> w, inputs = jnp.array([0.6, 0.8]), jd.Uniform(-jnp.ones(2), 1)
    >>> key = jax.random.key(0)
    >>> found = jd.active_subspace(lambda x: jnp.exp(w @ x), inputs, key, num_samples=64, rank=1)
    >>> print(found.directions.round(3))
    [[0.6 0.8]]
    """
    checks.function("f", f)
    checks.count("num_samples", num_samples, minimum=2, maximum=checks.MAX_COUNT // _PASSES)
    points = Sampling.of(key, num_samples, sampling, replicates)
    schedule = Schedule(batch_size, axis_name, progress)
    check_mode(mode, step)
    laws = Inputs.of(inputs)
    rank = checks.count("rank", rank, maximum=laws.space.size)
    laws.check_rescaling(rescale)
    drawn_from = [points.key, schedule.device()]
    model = differentiable_model(
        f, args, laws, drawn_from, mode=mode, count=points.count, step=step
    )
    return with_keys_like(inputs, run(_estimate, model, laws, points, rank, rescale, schedule))


class _Pass(NamedTuple):
    images: jax.Array  # For each group, its part of CQ, with Q's columns as rows.
    trace: jax.Array
    outputs: jax.Array  # At the first points.


class _Eigenpairs(NamedTuple):
    values: jax.Array
    directions: jax.Array
    scores: jax.Array

    @classmethod
    def of(cls, basis: jax.Array, images: jax.Array, rank: int) -> "_Eigenpairs":
        unit, inverse = norms.unit_and_inverse(jnp.abs(images).max())
        images = images * inverse
        core = dot(basis, images.T)
        sizes, vectors = factorized(jnp.linalg.eigh, (core + core.T) / 2)
        floor = jnp.finfo(sizes.dtype).eps * sizes[-1]
        roots = jnp.where(sizes > floor, jax.lax.rsqrt(sizes), 0)
        factor = dot((vectors * roots[None]).T, images)
        _, singular, rows = factorized(lambda x: jnp.linalg.svd(x, full_matrices=False), factor)
        values, rows = singular[:rank] ** 2 * unit, rows[:rank]
        largest = jnp.take_along_axis(rows, jnp.abs(rows).argmax(1)[:, None], 1)
        return cls(values, rows * jnp.sign(largest), dot(values, rows**2))

    def less(self, other: "_Eigenpairs") -> "_Eigenpairs":
        """A direction and its opposite are the same."""
        opposed = jnp.sum(self.directions * other.directions, 1, keepdims=True) < 0
        aligned = self._replace(directions=jnp.where(opposed, -self.directions, self.directions))
        return jax.tree.map(jnp.subtract, aligned, other)


def _estimate(
    model: AnyModel,
    laws: Inputs,
    points: Sampling,
    rank: int,
    rescale: Rescale,
    schedule: Schedule,
) -> ActiveSubspace:
    space, count = laws.space, points.count
    words = points.words(space)
    on_host = isinstance(model, HostModel)
    units = trees.flatten(laws.units(rescale))
    is_whole = space.size <= max(_WHOLE, rank + _OVERSAMPLING)
    passes = 1 if is_whole else _PASSES
    groups = min(_GROUPS, count) if points.replicates == 1 else points.replicates
    plotted = min(count, _PLOTTED)

    def gradient(k: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        y, jacobian = model.value_and_jacobian(laws.point(words(k), with_scales=on_host))
        if y.ndim:
            raise TypeError(
                f"`f` must return one number for `active_subspace`, but gives {y.size}. Pick one "
                "output, or combine them."
            )
        g = jnp.where(jnp.isfinite(y), trees.flatten(jacobian).astype(units.dtype), jnp.nan)
        return k, y.astype(units.dtype) + jnp.asarray(model.offset, units.dtype), g * units

    stream = Stream.of(
        lambda k: k % count,
        gradient,
        passes * count,
        schedule,
        max_batch=min(model.max_batch, count),
    )

    def multiply(number: Index, basis: jax.Array) -> _Pass:
        def part(batch: tuple[jax.Array, jax.Array, jax.Array]) -> _Pass:
            k, y, g = batch
            group = k % groups if points.replicates == 1 else k // points.size
            along = (
                jax.nn.one_hot(group, groups, dtype=g.dtype)[..., None] * dot(g, basis.T)[:, None]
            )
            outputs = jnp.zeros(plotted, y.dtype).at[k].set(y, mode="drop")
            images = jnp.tensordot(along / count, g, (0, 0), precision="highest")
            return _Pass(images, jnp.sum(g * (g / count)), outputs)

        def add(total: _Pass, batch: PyTree, _: Index) -> _Pass:
            return jax.tree.map(jnp.add, total, part(batch))

        start = zeros_like_result(lambda: part(stream.batch(0, 1)))
        total = stream.fold(add, start, number * count, count)
        return total if schedule.axis_name is None else jax.lax.psum(total, schedule.axis_name)

    if is_whole:
        basis = jnp.eye(space.size, dtype=units.dtype)
        last, earlier = multiply(0, basis), None
    else:
        shape = rank + _OVERSAMPLING, space.size
        start = jax.random.normal(threefry.subkey(points.key, 0, 0), shape, units.dtype)
        basis, last, earlier = _iterated(multiply, start, rank)
    found = _Eigenpairs.of(basis, last.images.sum(0), rank)
    errors = _errors(found, basis, last.images, count, earlier)
    centre = trees.flatten(laws.each(lambda law: law._quantile(0.5)))

    def place(k: jax.Array) -> jax.Array:
        return dot((trees.flatten(laws.point(words(k)).x) - centre) / units, found.directions[0])

    def like_inputs(x: jax.Array) -> PyTree:
        return space.result(trees.unflatten(x, space.shapes))

    places = Stream.of(lambda k: k, place, plotted, Schedule()).stack()
    return ActiveSubspace(
        eigenvalues=found.values,
        directions=like_inputs(found.directions),
        activity_scores=like_inputs(found.scores),
        eigenvalues_stderr=errors.values,
        directions_stderr=like_inputs(errors.directions),
        activity_scores_stderr=like_inputs(errors.scores),
        trace=last.trace,
        num_samples=jnp.int32(count),
        _scatter=jnp.stack([places, last.outputs]),
        _names=laws.names,
    )


def _iterated(
    multiply: Callable[[Index, jax.Array], _Pass], start: jax.Array, rank: int
) -> tuple[jax.Array, _Pass, _Eigenpairs]:
    """Subspace iteration: the last basis and its pass, and the eigenpairs of the pass before."""

    def again(number: Index, state: tuple[jax.Array, _Pass, _Eigenpairs]) -> Any:
        basis, last, _ = state
        images = last.images.sum(0)
        spanning = jnp.where(number == 0, start, images)
        _, inverse = norms.unit_and_inverse(jnp.abs(spanning).max())
        following = factorized(jnp.linalg.qr, spanning.T * inverse)[0].T
        return following, multiply(number, following), _Eigenpairs.of(basis, images, rank)

    nothing = zeros_like_result(
        lambda: (start, multiply(0, start), _Eigenpairs.of(start, start, rank))
    )
    return jax.lax.fori_loop(0, _PASSES, again, nothing)


def _errors(
    found: _Eigenpairs, basis: jax.Array, images: jax.Array, count: int, earlier: _Eigenpairs | None
) -> _Eigenpairs:
    """The jackknife's spread and its bias, and how far the last pass moved the result."""
    groups = len(images)
    sizes = (count + groups - 1 - jnp.arange(groups, dtype=jnp.int32)) // groups
    whole = images.sum(0)

    def change_without(group: tuple[jax.Array, jax.Array]) -> _Eigenpairs:
        own, size = group
        rest = trees.scaled(whole - own, count / (count - size.astype(own.dtype)))
        return _Eigenpairs.of(basis, rest, len(found.values)).less(found)

    def error(changes: jax.Array, moved: jax.Array) -> jax.Array:
        mean = changes.mean(0)
        spread = norms.batch_norm(changes - mean[None]) * ((groups - 1) / groups) ** 0.5
        return norms.hypot(spread, (groups - 1) * mean, moved)

    changes = jax.lax.map(change_without, (images, sizes))
    return jax.tree.map(error, changes, (found if earlier is None else earlier).less(found))
