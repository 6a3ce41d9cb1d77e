"""A batch of examples: checked, weighted, and taken a chunk at a time."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.batching import even_size
from jaxdiag._core.runtime.buffers import zeros_of_result
from jaxdiag._core.runtime.sharding import num_shards
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Index, PyTree
from jaxdiag._operators.estimators.batches import as_arrays, is_pair, num_examples
from jaxdiag._programs.tracing.programs import traced

Result = TypeVar("Result")


class Examples(NamedTuple):
    """Pytrees whose leaves hold the examples along axis 0.

    For a model that takes the batch whole, `xs` may have any shapes, as a batch of graphs does.
    """

    xs: PyTree
    ys: PyTree
    weights: jax.Array
    numbers: jax.Array

    @classmethod
    def of(
        cls,
        batch: tuple[PyTree, PyTree],
        weights: ArrayLike | None,
        whole_model: Callable[[PyTree], PyTree] | None = None,
    ) -> "Examples":
        """`whole_model(xs)` gives the outputs of a model that takes the batch whole."""
        xs, ys, weights = jax.tree.map(jnp.asarray, (*as_pair(batch), as_arrays(weights)))
        if weights is not None:
            weights = jnp.asarray(weights)
        if whole_model is None:
            count = _count("Every leaf of `batch`, and `weights`,", (xs, ys, weights))
        elif jax.tree.leaves((ys, weights)):
            count = _count("The labels and `weights`", (ys, weights))
        else:
            count = num_examples(xs) or _count_outputs(whole_model, xs)
        factors = jnp.ones(count, jnp.float32) if weights is None else weights
        if not trees.is_inexact(factors):
            factors = factors.astype(jnp.float32)
        return _alike_along_examples(cls(xs, ys, factors, jnp.arange(count, dtype=jnp.int32)))

    def without_inputs(self) -> "Examples":
        """What a loss on the outputs needs, which can always be mapped over the examples."""
        return self._replace(xs=None)

    def chunk_size(self, limit: int) -> int:
        """A size near `limit`. Where examples may be sharded, each device gets an equal part."""
        shards = num_shards(len(self.numbers))
        return shards * even_size(len(self.numbers) // shards, limit // shards)

    def chunk(self, number: Index, size: int) -> "Examples":
        """The next examples of each shard, so that none leaves its device."""
        count = len(self.numbers)
        if size == count:
            return self
        shards = num_shards(count)
        each = size // shards

        def part(x: jax.Array) -> jax.Array:
            by_shard = x.reshape(shards, count // shards, *x.shape[1:])
            taken = jax.lax.dynamic_slice_in_dim(by_shard, number * each, each, 1)
            return taken.reshape(size, *x.shape[1:])

        chunk = jax.tree.map(part, self)
        if count % size == 0:
            return chunk
        # The last chunk reaches back to fill itself, and gives no weight to what it repeats.
        new = chunk.numbers % (count // shards) >= number * each
        new = new.reshape(size, *[1] * (chunk.weights.ndim - 1))
        return chunk._replace(weights=jnp.where(new, chunk.weights, 0))

    def fold(
        self,
        function: Callable[["Examples"], Result],
        add: Callable[[Result, Result], Result],
        size: int,
        report: Callable[[Index, Result], None],
    ) -> Result:
        """`function` of each chunk, added up. `report` is told how many examples the sum has."""
        count = len(self.numbers)
        chunks = -(-count // size)
        if chunks == 1:
            total = function(self)
            report(count, total)
            return total
        once = traced(lambda number: function(self.chunk(number, size)), jnp.int32(0))
        nothing = zeros_of_result(once)

        def step(total: Result, number: jax.Array) -> tuple[Result, None]:
            total = add(total, once(number))
            report(jnp.minimum((number + 1) * size, count), total)
            return total, None

        return jax.lax.scan(step, nothing, jnp.arange(chunks, dtype=jnp.int32))[0]


def _count(what: str, tree: PyTree) -> int:
    count = num_examples(tree)
    if not count:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
        raise ValueError(
            f"{what} must hold the same number of examples along axis 0, at least one; got shapes "
            f"{shapes}."
        )
    return count


def _count_outputs(model: Callable[[PyTree], PyTree], xs: PyTree) -> int:
    def floats() -> list[jax.Array]:
        return [x for x in jax.tree.leaves(model(xs)) if trees.is_inexact(x)]

    return _count("With `batched=True`, every output", traced(floats).output)


def as_pair(batch: Any) -> tuple[PyTree, PyTree]:
    """`(xs, ys)`, as pytrees of arrays."""
    if is_pair(batch):
        return as_arrays(batch[0]), as_arrays(batch[1])
    if isinstance(batch, Mapping):
        fix = 'Its first item may be a dict: write, for example, `(batch, batch["labels"])`.'
    elif isinstance(batch, tuple) or hasattr(batch, "shape") or not isinstance(batch, Iterable):
        fix = "Group the inputs in `xs`, and check the order of the arguments."
    else:
        fix = "For a loader, or any other iterable of batches, use `over_batches`."
    raise TypeError(f"`batch` must be a pair (xs, ys), got {checks.describe(batch)}. {fix}")


def _alike_along_examples(examples: Examples) -> Examples:
    """Over explicit mesh axes, `vmap` wants every leaf's examples split in the same way."""

    def holds_examples(x: jax.Array) -> bool:
        return x.shape[:1] == examples.numbers.shape

    shardings = [jax.typeof(x).sharding for x in jax.tree.leaves(examples) if holds_examples(x)]
    split = next((sharding for sharding in shardings if sharding.spec[0] is not None), None)
    if split is None:
        return examples

    def placed(x: jax.Array) -> jax.Array:
        if not holds_examples(x):
            return x
        spec = jax.P(split.spec[0], *jax.typeof(x).sharding.spec[1:])
        return jax.sharding.reshard(x, split.update(spec=spec))

    return jax.tree.map(placed, examples)
