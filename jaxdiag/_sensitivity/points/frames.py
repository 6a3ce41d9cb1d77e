"""Points that the user supplies: arrays, or the columns of a DataFrame."""

import dataclasses
import functools
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors.order import KeyOrder
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._sensitivity.points.columns import LeftOut, as_columns
from jaxdiag._sensitivity.points.inputs import Point


@dataclasses.dataclass(frozen=True)
class GivenPoints:
    space: Space  # Of one point.
    columns: dict[int, jax.Array]  # By their places among its leaves.
    keys: KeyOrder
    names: None = None  # Its entries have none of their own.

    @classmethod
    def of(cls, samples: PyTree, left_out: LeftOut) -> "GivenPoints":
        has_arrays = any(hasattr(x, "shape") for x in jax.tree.leaves(samples))
        samples = as_arrays(samples, has_arrays, left_out)
        if any(np.shape(x)[:1] == (0,) for x in jax.tree.leaves(samples)):
            raise ValueError("`samples` has no rows. Check any filter that was applied to it.")
        whole = Space.of(samples, "samples")
        _warn_of_empty_columns(whole)
        arrays = {i: x for i, x in enumerate(whole.leaves) if i in whole.active or np.ndim(x)}
        lengths = {np.shape(x)[:1] for x in arrays.values()}
        if len(lengths) != 1 or lengths == {()}:
            raise ValueError(
                "Every array in `samples` must have the points along its first axis, got shapes "
                f"{[np.shape(x) for x in arrays.values()]}."
            )
        with jax.ensure_compile_time_eval():
            columns = {i: jnp.asarray(x) for i, x in arrays.items()}
        shapes = {i: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for i, x in columns.items()}
        one = [shapes.get(i, leaf) for i, leaf in enumerate(whole.leaves)]
        return cls(
            Space.of(jax.tree.unflatten(whole.treedef, one), "samples"),
            columns,
            KeyOrder.of(samples),
        )

    def __len__(self) -> int:
        return len(self.columns[self.space.active[0]])

    def example(self) -> Point:
        return self.point(jnp.int32(0))

    def typical(self, attempt: int) -> Point:
        with jax.ensure_compile_time_eval():
            return self.point(jnp.int32(attempt % len(self)))

    def point(self, k: jax.Array) -> Point:
        row = {i: _row(column, k) for i, column in self.columns.items()}
        return Point([row.pop(i) for i in self.space.active], None, row)

    def with_scales(self) -> Callable[[jax.Array], Point]:
        """`point`, for finite differences. An input that does not vary takes its own size, or 1."""
        columns = [self.columns[i] for i in self.space.active]
        centres = [jnp.nanmean(x, 0) for x in columns]

        def spread(x: jax.Array, centre: jax.Array) -> jax.Array:
            gap = jnp.nanmean(jnp.abs(x - centre[None]), 0)
            varies = jnp.nanmax(x, 0) > jnp.nanmin(x, 0)
            return jnp.where(varies, gap, jnp.where(centre != 0, jnp.abs(centre), 1))

        spreads = [spread(*pair) for pair in zip(columns, centres, strict=True)]

        def draw(k: jax.Array) -> Point:
            point = self.point(k)
            leaves = zip(point.x, centres, spreads, strict=True)
            return point._replace(scales=[jnp.where(x > c, -size, size) for x, c, size in leaves])

        return draw


def _row(column: jax.Array, k: jax.Array) -> jax.Array:
    """Over explicit mesh axes, every device gets the row."""
    sharding = jax.typeof(column).sharding
    whole = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    if whole is None:
        return column.at[k].get(mode="promise_in_bounds")
    # A scalar index would be a slice, which cannot cut a sharded axis.
    return column.at[k[None]].get(mode="promise_in_bounds", out_sharding=whole)[0]


def as_arrays(samples: PyTree, has_arrays: bool, left_out: LeftOut) -> PyTree:
    """With frames as dicts of their columns, and lists of numbers as arrays.

    Beside arrays, a list of integers is a setting, and stays as it is.
    """
    within = functools.partial(as_arrays, has_arrays=has_arrays, left_out=left_out)
    if type(samples) is dict:
        return {name: within(column) for name, column in samples.items()}
    if _is_listing(samples):
        is_setting = has_arrays and not any(isinstance(x, float) for x in jax.tree.leaves(samples))
        return samples if is_setting else np.asarray(samples, float)
    if isinstance(samples, list) and len(samples) > 1:
        shapes = {getattr(x, "shape", None) for x in samples}
        if len(shapes) == 1 and len(shapes.pop() or ()) == 1:
            checks.warn(
                f"`samples` is a list of {len(samples)} arrays, so each is read as one input's "
                "column. If they are points, pass `np.stack(samples)`. If not, pass a tuple."
            )
    if jax.tree_util.all_leaves([samples]):
        return as_columns(samples, left_out)
    return jax.tree.map(within, samples, is_leaf=lambda x: x is not samples)


def _is_listing(value: object) -> bool:
    """A list of numbers, or of such lists."""
    if not isinstance(value, list) or not value:
        return False
    return all(isinstance(x, numbers.Real) or _is_listing(x) for x in value)


def _warn_of_empty_columns(samples: Space) -> None:
    for i, path in zip(samples.active, samples.paths, strict=True):
        values = samples.leaves[i]
        if isinstance(values, np.ndarray) and values.ndim and np.isnan(values).all(0).any():
            places = np.argwhere(np.isnan(values).all(0))[0].tolist()
            checks.warn(
                f"The column `samples{path}{''.join(f'[:, {k}]' for k in places)}` is empty: it is "
                "NaN in every row. Leave it out, or its derivative can make every row invalid."
            )
