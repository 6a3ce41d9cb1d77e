"""Which axes of each parameter share one curvature."""

import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import jax

from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree

Axes = tuple[int, ...]
AverageAxes: TypeAlias = Callable[[jax.Array], Axes] | PyTree


def flax_spatial_axes(leaf: jax.Array) -> Axes:
    """The spatial axes of a Flax kernel, laid out as (*spatial, in, out).

    Only the rank is read, so an attention kernel of rank 3 counts as a 1-D convolution. To tell
    them apart, give `average_axes` as a pytree.

    >>> jd.optim.flax_spatial_axes(jnp.zeros((3, 3, 16, 32)))
    (0, 1)
    """
    return tuple(range(leaf.ndim - 2))


def equinox_spatial_axes(leaf: jax.Array) -> Axes:
    """The spatial axes of an Equinox or PyTorch kernel, laid out as (out, in, *spatial).

    >>> jd.optim.equinox_spatial_axes(jnp.zeros((32, 16, 3, 3)))
    (2, 3)
    """
    return tuple(range(2, leaf.ndim))


def axes_by_leaf(average_axes: AverageAxes, space: Space, params: PyTree) -> list[Axes]:
    if average_axes is None:
        return [()] * len(space.specs)
    # An Equinox module is a pytree that can also be called.
    if callable(average_axes) and type(average_axes) is not type(params):
        found = [average_axes(leaf) for leaf in space.point()]
    else:
        pairs = jax.tree.leaves_with_path(average_axes, is_leaf=_names_axes)
        by_path = {jax.tree_util.keystr(path): axes for path, axes in pairs}
        if missing := [path for path in space.paths if path not in by_path]:
            raise ValueError(
                f"`average_axes` has no entry for `params{missing[0]}`. Give a function from a "
                "leaf to a tuple of axes, or a pytree like `params` of such tuples. With "
                '`optax.inject_hyperparams`, add `static_args=["average_axes"]`.'
            )
        found = [by_path[path] for path in space.paths]
    return [_checked(*leaf) for leaf in zip(found, space.paths, space.shapes, strict=True)]


def _names_axes(node: object) -> bool:
    listed = isinstance(node, tuple | list) and all(isinstance(n, numbers.Integral) for n in node)
    return node is None or listed


def _checked(axes: Any, path: str, shape: tuple[int, ...]) -> Axes:
    listed: Any = (axes,) if isinstance(axes, numbers.Integral) else axes
    if not _names_axes(listed) or not all(-len(shape) <= n < len(shape) for n in listed or ()):
        raise ValueError(
            f"`average_axes` gives {axes!r} for `params{path}`, of shape {shape}. Give a tuple of "
            "that leaf's axes, or () for none."
        )
    return tuple({int(n) % len(shape) for n in listed or ()})
