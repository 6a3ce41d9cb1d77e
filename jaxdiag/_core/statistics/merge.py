"""Pooling results that were made with different keys."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.sharding import (
    AxisName,
    device_index,
    num_devices,
    numbered,
    varying_axes,
)
from jaxdiag._core.statistics.description import DOUBTS, Tag
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.weighted import weighted_mean
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.trees import PyTree, Scalar


@runtime_checkable
class Poolable(Protocol):
    """A result that `merge` takes."""

    @property
    def value(self) -> PyTree: ...

    @property
    def stderr(self) -> PyTree: ...

    @property
    def _kind(self) -> str:
        """How it was made. Results can be pooled if this is the same."""

    @property
    def _cost(self) -> jax.Array:
        """Its number of probes or samples."""

    def _pool(self, others: tuple[Self, ...], axis_name: AxisName) -> Self: ...


Result = TypeVar("Result", bound=Poolable)


def merge(
    *estimates: Result,
    weights: Sequence[Scalar] | ArrayLike | None = None,
    axis_name: AxisName = None,
) -> Result:
    """Pools runs that used different keys and the same method.

    Without `weights` the runs must be on one matrix, and the result is what one run over all their
    samples would give. But a run that is exact, or whose default call found a better way, is not
    diluted: each entry then comes from the run that knows it best.

    Runs on different data need `weights`; `over_batches` does that for you.

    Args:
        *estimates: Results of the same type and shapes.
        weights: A number ≥ 0 for each `Estimate`, such as how many examples it saw. The result is
            their weighted mean, with the error that `over_batches` describes.
        axis_name: Inside `jax.shard_map`, a mesh axis whose devices' results are pooled too.

    >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    >>> keys = jax.random.split(jax.random.key(0))
    >>> runs = [jd.diagonal(lambda v: A @ v, 2, key, num_probes=50) for key in keys]
    >>> int(jd.merge(*runs).num_probes)
    100
    >>> parts = [jd.diagonal(lambda v: a * v, 1, keys[0], method=jd.Exact()) for a in (1.0, 9.0)]
    >>> jd.merge(*parts, weights=[6, 2]).value.tolist()
    [3.0]
    """
    if not estimates:
        raise ValueError("`merge` needs at least one estimate.")
    first = estimates[0]
    for estimate in estimates:
        if not isinstance(estimate, Poolable) or _is_estimate(estimate) != _is_estimate(first):
            raise TypeError(
                "`merge` takes results of one type that it can pool, such as `Estimate`s, got "
                f"{checks.describe(estimate)}. For a list, write `merge(*estimates)`."
            )
        _check_alike(first, estimate, weighted=weights is not None)
    num_devices(axis_name)
    counts = [estimate._cost for estimate in estimates]
    if not any(checks.is_traced(count) for count in counts):
        pooled = sum(int(jnp.max(count)) for count in counts)
        if pooled > checks.MAX_COUNT:
            raise ValueError(f"`merge` can pool {checks.MAX_COUNT:,} samples, got {pooled:,}.")
    if _repeats_a_run(estimates) or _same_on_every_device(estimates, axis_name):
        checks.warn(
            "`merge` was given the same run more than once. Repeats add no information, so the "
            "pooled error is too small and nothing is proven. Give each run its own key, from "
            "`jax.random.split` or `jax.random.fold_in`."
        )
    if weights is not None:
        return weighted_mean(
            estimates, _checked_weights(weights, len(estimates), axis_name), axis_name
        )
    if len(estimates) == 1 and axis_name is None:
        return first
    return _pool(estimates, axis_name)


@jax.jit(static_argnums=1)
def _pool(estimates: tuple[Result, ...], axis_name: AxisName) -> Result:
    if jnp.ndim(estimates[0]._cost):  # A result of vmap holds one estimate per index.
        return jax.vmap(lambda each: _pool(each, axis_name))(estimates)
    return estimates[0]._pool(estimates[1:], axis_name)


def _is_estimate(result: object) -> bool:
    return isinstance(result, Estimate)


def _is_random(result: Poolable) -> bool:
    return not (isinstance(result, Estimate) and result._description.law == "exact")


def _repeats_a_run(results: Sequence[Poolable]) -> bool:
    """Traced runs can be told only by their identity, and others by their numbers."""
    random = [result for result in results if _is_random(result)]
    if len(random) < 2:
        return False
    summaries = [_summary(result) for result in random]
    if any(checks.is_traced(summary) for summary in summaries):
        marks: list[object] = [id(jax.tree.leaves(result.value)[0]) for result in random]
    else:
        # Runs with no spread agree because they are exact.
        rows = [np.asarray(summary) for summary in summaries]
        marks = [row.tobytes() for row in rows if row[:, 1].any() and not np.isnan(row).any()]
    return len(set(marks)) < len(marks)


@jax.jit
def _summary(result: Poolable) -> jax.Array:
    """Two sums for each array, in which the entries' order counts."""

    def weighted_sum(x: jax.Array) -> jax.Array:
        x = jax.lax.stop_gradient(x).real.astype(float)
        return jnp.sum(x * (2 + jnp.sin(numbered(x.shape, x.dtype))))

    noise = result._evidence().noise if isinstance(result, Estimate) else result.stderr
    value, noise = jax.tree.leaves(result.value), jax.tree.leaves(noise)
    joined = Joined.of(value)
    pairs = zip(joined.join(value), joined.join(noise), strict=True)
    return jnp.stack([jnp.stack([weighted_sum(x), weighted_sum(error)]) for x, error in pairs])


def _same_on_every_device(results: Sequence[Poolable], axis_name: AxisName) -> bool:
    axes = varying_axes(device_index(axis_name))  # Empty if JAX does not track what varies.
    return any(_is_random(result) and axes - varying_axes(result.value) for result in results)


def _checked_weights(weights: Any, count: int, axis_name: AxisName) -> jax.Array:
    listed = isinstance(weights, Sequence) or np.ndim(weights) == 1
    if not listed or len(weights) != count:
        raise ValueError(
            f"`weights` must list one number for each of the {count} estimates, got "
            f"{checks.describe(weights)}."
        )
    numbers = [checks.non_negative("weights", weight) for weight in weights]
    if axis_name is None and not any(checks.is_traced(x) or x > 0 for x in numbers):
        raise ValueError("`weights` are all 0, so there is no mean. Make one positive.")
    return jnp.stack([jnp.asarray(x, float) for x in numbers])


def _subject(estimate: Any) -> str:
    """What it is an estimate of, whatever its method."""
    return dataclasses.replace(estimate._description.without("exact", *DOUBTS), method="").label


def _check_alike(first: Poolable, other: Poolable, *, weighted: bool) -> None:
    if not weighted and not (_is_random(first) and _is_random(other)):
        kinds = {_subject(first), _subject(other)}  # Samples of any kind add nothing to it.
    elif not weighted:
        kinds = {first._kind, other._kind}
    elif isinstance(first, Estimate) and isinstance(other, Estimate):
        ignored: tuple[Tag, ...] = "exact", "weighted", *DOUBTS
        kinds = {each._description.without(*ignored).label for each in (first, other)}
    else:
        raise TypeError(
            f"`weights` is for `Estimate`s. A `{type(first).__name__}` counts by its samples."
        )
    if len(kinds) > 1:
        raise ValueError(
            f"`merge` cannot pool results of different methods: {first._kind} and {other._kind}. "
            "Make every run with the same one."
        )
    types = [
        jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", result.value)
        for result in (first, other)
    ]
    if jax.tree.flatten(types[0]) != jax.tree.flatten(types[1]):
        raise ValueError(
            f"`merge` needs results of the same structure, shapes and dtypes, got {types[0]} "
            f"and {types[1]}."
        )
