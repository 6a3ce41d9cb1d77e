"""Pooling results that were made with different keys."""

from typing import Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._tracing.sharding import AxisName, num_devices
from jaxdiag._vectors.trees import PyTree


@runtime_checkable
class Poolable(Protocol):
    """An `Estimate` or a `Sensitivity`."""

    @property
    def value(self) -> PyTree: ...

    @property
    def _source(self) -> str:
        """How it was made. Results can be pooled if this is the same."""

    @property
    def _cost(self) -> jax.Array:
        """Its number of probes or samples."""

    def _pool(self, others: tuple[Self, ...], axis_name: AxisName) -> Self: ...


Result = TypeVar("Result", bound=Poolable)


def merge(*estimates: Result, axis_name: AxisName = None) -> Result:
    """Pools runs into the result that one run over all their samples would give.

    The runs must use different keys and the same method. Runs on different operators, such as
    minibatch Hessians, give the average operator's diagonal; the intervals are then approximate.

    Args:
        *estimates: `Estimate`s or `Sensitivity`s of the same shapes.
        axis_name: Inside `jax.shard_map`, a mesh axis whose devices' results are pooled too.

    >>> A = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    >>> keys = jax.random.split(jax.random.key(0))
    >>> runs = [jd.diagonal(lambda v: A @ v, 2, key, num_probes=50) for key in keys]
    >>> int(jd.merge(*runs).num_probes)
    100
    """
    if not estimates:
        raise ValueError("`merge` needs at least one estimate.")
    first = estimates[0]
    for estimate in estimates:
        if not isinstance(estimate, Poolable) or type(estimate) is not type(first):
            raise TypeError(
                f"`merge` takes results of one type, `Estimate` or `Sensitivity`, got "
                f"{checks.describe(estimate)}. For a list, write `merge(*estimates)`."
            )
        _check_alike(first, estimate)
    num_devices(axis_name)
    counts = [estimate._cost for estimate in estimates]
    if not any(checks.is_traced(count) for count in counts):
        pooled = sum(int(jnp.max(count)) for count in counts)
        if pooled > checks.MAX_COUNT:
            raise ValueError(f"`merge` can pool {checks.MAX_COUNT:,} samples, got {pooled:,}.")
    if len(estimates) == 1 and axis_name is None:
        return first
    return _pool(estimates, axis_name)


@jax.jit(static_argnums=1)
def _pool(estimates: tuple[Result, ...], axis_name: AxisName) -> Result:
    if jnp.ndim(estimates[0]._cost):  # A result of vmap holds one estimate per index.
        return jax.vmap(lambda each: _pool(each, axis_name))(estimates)
    return estimates[0]._pool(estimates[1:], axis_name)


def _check_alike(first: Poolable, other: Poolable) -> None:
    if first._source != other._source:
        raise ValueError(
            f"`merge` cannot pool results of different methods: {first._source} and "
            f"{other._source}. Make every run with the same one."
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
