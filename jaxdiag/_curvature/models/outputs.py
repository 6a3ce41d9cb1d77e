"""A model's outputs, as the arrays that a program returns."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class ModelOutputs:
    """One example's outputs. Their arrays are listed with the floating-point ones first.

    Attributes:
        space: Of the floating-point ones. It holds no arrays.
        others: The places among its leaves of the other arrays, such as masks.
    """

    space: Space
    others: list[int]

    @classmethod
    def of(cls, result: PyTree, count: int | None, name: str) -> tuple[Vector, "ModelOutputs"]:
        """The arrays of what a model returned, and their layout. `count` is that of a batch."""
        found = Space.of(result, f"{name}(params, x)")
        arrays = [
            i for i, leaf in enumerate(found.leaves) if isinstance(leaf, jax.Array | np.ndarray)
        ]
        others = [i for i in arrays if i not in found.active]
        fixed = [jnp.asarray(found.leaves[i]) for i in others]
        specs = found.specs
        if count is not None:
            _check_examples(found, count, name)
            specs = [jax.ShapeDtypeStruct(spec.shape[1:], spec.dtype) for spec in specs]
            fixed = [
                x if x.shape[:1] == (count,) else jnp.broadcast_to(x, (count, *x.shape))
                for x in fixed
            ]
        leaves = [None if i in arrays + found.active else x for i, x in enumerate(found.leaves)]
        return found.point() + fixed, cls(
            dataclasses.replace(found, leaves=leaves, specs=specs), others
        )

    @property
    def num_floats(self) -> int:
        return len(self.space.active)

    def at(self, arrays: Vector) -> Space:
        """The space of one example's outputs, with their values."""
        given = dict(zip(self.space.active + self.others, arrays, strict=True))
        leaves = [given.get(i, leaf) for i, leaf in enumerate(self.space.leaves)]
        return Space.of(self.space.treedef.unflatten(leaves), "output")


def _check_examples(output: Space, count: int, name: str) -> None:
    if any(shape[:1] != (count,) for shape in output.shapes):
        raise ValueError(
            f"With `batched=True`, `{name}` must return the {count} examples along axis 0 of each "
            f"output, and not their mean, but it returned shapes {output.shapes}. Leave out other "
            "results, such as batch statistics, with `has_aux=True`. If the inputs have another "
            "length, give labels or `weights`, which then count the examples."
        )
