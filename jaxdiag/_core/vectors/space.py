"""Pytrees as vectors: the floating-point leaves vary, and the rest are held fixed."""

import dataclasses
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.sharding import anchored, numbered, on_mesh, varying_axes, varying_like
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.trees import PyTree, Vector, check_leaves, is_inexact, offsets
from jaxdiag._programs.dataflow.plain import defers_a_sum, summed


def _with_sums_taken(leaf: Any) -> Any:
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.Array) else None
    return jax.sharding.reshard(leaf, summed(sharding)) if defers_a_sum(sharding) else leaf


def _spec(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    sharding = aval.sharding if any(aval.sharding.spec) else None
    dtype = jax.dtypes.canonicalize_dtype(aval.dtype)
    return jax.ShapeDtypeStruct(aval.shape, dtype, sharding=sharding)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """The vectors that are shaped like one pytree.

    Attributes:
        name: What error messages call the pytree.
        leaves: All its leaves.
        active: The positions among them of those that vary. The next two describe only these.
    """

    name: str
    treedef: jax.tree_util.PyTreeDef
    leaves: list[Any]
    active: list[int]
    paths: list[str]
    specs: list[jax.ShapeDtypeStruct]

    @classmethod
    def of(cls, tree: PyTree, name: str, active: list[int] | None = None) -> "Space":
        check_leaves(tree, name)
        with_paths, treedef = jax.tree.flatten_with_path(tree)
        leaves = [_with_sums_taken(leaf) for _, leaf in with_paths]
        active = active or [i for i, leaf in enumerate(leaves) if is_inexact(leaf)]
        paths = [jax.tree_util.keystr(with_paths[i][0]) for i in active]
        space = cls(name, treedef, leaves, active, paths, [_spec(leaves[i]) for i in active])
        if space.size == 0:
            found = f"its first leaf is {checks.describe(leaves[0])}" if leaves else "it is empty"
            raise ValueError(
                f"`{name}` has no floating-point entries: {found}. Cast integers to a float "
                "type, and check the order of the arguments."
            )
        return space

    @property
    def size(self) -> int:
        return sum(spec.size for spec in self.specs)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [spec.shape for spec in self.specs]

    @property
    def shardings(self) -> list[jax.NamedSharding]:
        """Each leaf's sharding, if any leaf is split over an explicit mesh axis."""
        split = [spec.sharding for spec in self.specs if spec.sharding is not None]
        if not split:
            return []
        whole = split[0].update(spec=jax.P())
        return [spec.sharding or whole for spec in self.specs]

    @property
    def roundoff(self) -> tuple[float, ...]:
        return tuple(float(jnp.finfo(spec.dtype).eps) for spec in self.specs)

    @property
    def apart(self) -> "Space":
        """This space, with one array for each of the user's leaves."""
        return self

    @property
    def grouping(self) -> Joined | None:
        return None

    def join(self, leaves: Vector) -> Vector:
        """A vector of `apart`, as one of this space."""
        return leaves if self.grouping is None else self.grouping.join(leaves)

    def split(self, vector: Vector) -> Vector:
        """The inverse of `join`."""
        return vector if self.grouping is None else self.grouping.split(vector)

    def joined(self, *kinds: Sequence[Hashable]) -> "Space":
        """This space with its small leaves joined, where they agree in each list of `kinds`."""
        grouping = Joined.of(self.specs, *kinds)
        if grouping.changes_nothing:
            return self
        specs = [
            self.specs[group[0]].update(shape=shape)
            for group, shape in zip(grouping.groups, grouping.joined_shapes, strict=True)
        ]
        return _JoinedSpace(**vars(Space.of(specs, self.name)), _grouping=grouping, _apart=self)

    def abstract(self) -> "Space":
        """This space without the tree's values, so that a traced function can return it."""
        return dataclasses.replace(self, leaves=self._fill([None] * len(self.leaves), self.specs))

    def stripped(self) -> "Space":
        """This space without its fixed leaves, which only the user's function needs."""
        leaves = [self.leaves[i] for i in self.active]
        arrays = [jnp.asarray(x) if np.isscalar(x) else x for x in leaves]
        return dataclasses.replace(self, leaves=self._fill([None] * len(self.leaves), arrays))

    def varying_like(self, others: object) -> "Space":
        """Inside `shard_map`, this space with a copy of its point for each device.

        Autodiff sums the devices' gradients for a shared point. That is wrong along the mesh axes
        over which `others`, such as the probes, differ.
        """
        if not varying_axes(others):
            return self
        return self.with_leaves(
            dict(zip(self.active, varying_like(self.point(), others), strict=True))
        )

    def holding(self, held: Collection[int]) -> "Space":
        """This space, with the leaves at those positions held fixed too."""
        active = [i for i in self.active if i not in held]
        return Space.of(self.treedef.unflatten(self.leaves), self.name, active)

    def with_leaves(self, changed: Mapping[int, Any]) -> "Space":
        """This space, with other values for some of its leaves."""
        leaves = [changed.get(i, leaf) for i, leaf in enumerate(self.leaves)]
        return dataclasses.replace(self, leaves=leaves)

    def point(self) -> Vector:
        """The values of the floating-point leaves."""
        return [jnp.asarray(self.leaves[i]) for i in self.active]

    def argument(self, vector: Sequence[Any]) -> PyTree:
        """The tree to hand to the user's function: fixed leaves keep their values."""
        fixed = [
            jnp.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf
            for leaf in self._fill(self.leaves, [None] * len(self.active))
        ]
        return self.treedef.unflatten(self._fill(fixed, vector))

    def result(self, vector: Sequence[Any]) -> PyTree:
        """The tree to hand back to the user: fixed leaves are None."""
        return self.treedef.unflatten(self._fill([None] * len(self.leaves), vector))

    def _fill(self, leaves: list[Any], vector: Sequence[Any]) -> list[Any]:
        filled = list(leaves)
        for i, value in zip(self.active, vector, strict=True):
            filled[i] = value
        return filled

    def vector(self, tree: PyTree, what: str) -> Vector:
        """The varying leaves of `tree`, which must have this space's structure and shapes."""
        try:
            leaves = self.treedef.flatten_up_to(tree)
        except (ValueError, TypeError):
            raise ValueError(
                f"{what} must have the structure of `{self.name}`, {self.treedef}, "
                f"but has {jax.tree.structure(tree)}."
            ) from None
        for i, path, shape in zip(self.active, self.paths, self.shapes, strict=True):
            leaf = leaves[i]
            if not (hasattr(leaf, "shape") or is_inexact(leaf)) or np.shape(leaf) != shape:
                raise ValueError(
                    f"{what} must have the structure and shapes of `{self.name}`, but where "
                    f"`{self.name}{path}` has shape {shape} it has {checks.describe(leaf)}."
                )
        return [jnp.asarray(leaves[i]) for i in self.active]

    def place(self, vector: Sequence[jax.Array]) -> Vector:
        """Gives each array the sharding of its leaf."""
        return [
            on_mesh(x) if spec.sharding is None else jax.sharding.reshard(x, spec.sharding)
            for x, spec in zip(vector, self.specs, strict=True)
        ]

    def cast(self, vector: Sequence[jax.Array]) -> Vector:
        """Gives each array the dtype and sharding of its leaf."""
        return self.place([x.astype(s.dtype) for x, s in zip(vector, self.specs, strict=True)])

    def anchor(self, vector: Sequence[jax.Array]) -> Vector:
        """`place`, for new arrays, which nothing else ties to a leaf's automatic mesh axes."""
        pairs = zip(self.place(vector), self.active, strict=True)
        return [anchored(x, self.leaves[i]) for x, i in pairs]

    def generate(self, make: Callable[..., Vector], *args: PyTree) -> Vector:
        """`make(*args)`, of which each device computes only its own part."""
        if shardings := self.shardings:
            axes = shardings[0].mesh.explicit_axes
            make = jax.sharding.auto_axes(make, axes=axes, out_sharding=shardings)
        return self.anchor(make(*args))

    def zeros(self) -> Vector:
        return self.cast([jnp.zeros(shape) for shape in self.shapes])

    def from_flat(self, flat: jax.Array, dtypes: Sequence[DTypeLike]) -> Vector:
        """Undoes `trees.flatten`, which also gives all the leaves one type."""
        pieces = zip(trees.unflatten(flat, self.shapes), dtypes, strict=True)
        return self.anchor([trees.converted(x, dtype) for x, dtype in pieces])

    def positions(self) -> Vector:
        """The number of each entry, counting through the leaves in order."""
        checks.count(f"{self.name}.size", self.size)
        edges = offsets(spec.size for spec in self.specs)
        pairs = zip(self.shapes, edges, strict=False)
        return self.place([numbered(shape, jnp.int32) + start for shape, start in pairs])

    def unit_vector(self, k: jax.Array) -> Vector:
        return self.cast([position == k for position in self.positions()])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _JoinedSpace(Space):
    """Its vectors have an array for each group of small leaves. Its results are the user's tree."""

    _grouping: Joined
    _apart: Space

    @property
    def apart(self) -> Space:
        return self._apart

    @property
    def grouping(self) -> Joined:
        return self._grouping

    def result(self, vector: Sequence[Any]) -> PyTree:
        return self._apart.result(self._grouping.split(vector, to_keep=True))

    def positions(self) -> Vector:
        numbers = self._apart.positions()
        starts = offsets(spec.size for spec in self._apart.specs)

        def of_group(first: int, *others: int) -> jax.Array:
            if not others:
                return numbers[first]
            runs = [np.arange(starts[i], starts[i + 1], dtype=np.int32) for i in (first, *others)]
            return jnp.asarray(np.concatenate(runs))

        return [of_group(*group) for group in self._grouping.groups]
