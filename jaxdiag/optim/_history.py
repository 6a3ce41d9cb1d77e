"""L-BFGS's pairs of changes in the parameters and in the gradient, and the two-loop recursion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.vectors.trees import Vector, VectorMap, inner, plus


class History(NamedTuple):
    """Pair k is row k of `s` and `y`, and its weight is 1/sᵀy, or 0 while its place is empty."""

    s: Vector
    y: Vector
    weights: jax.Array
    oldest: jax.Array  # The row that the next pair replaces.

    def with_pair(self, s: Vector, y: Vector, weight: jax.Array) -> "History":
        """With a `weight` of 0, it stays as it is."""
        is_kept = weight > 0

        def written(rows: jax.Array, row: jax.Array) -> jax.Array:
            kept = jnp.where(is_kept, row, rows[self.oldest])
            return jax.lax.dynamic_update_index_in_dim(rows, kept, self.oldest, 0)

        s, y, weights = jax.tree.map(written, (self.s, self.y, self.weights), (s, y, weight))
        return History(s, y, weights, (self.oldest + is_kept.astype(jnp.int32)) % len(self.weights))

    def newest(self) -> tuple[Vector, jax.Array]:
        """The last pair's y and weight."""
        row = (self.oldest - 1) % len(self.weights)
        return [x[row] for x in self.y], self.weights[row]

    def inverse_times(self, vector: Vector, initial: VectorMap) -> Vector:
        """The inverse Hessian that the pairs make of the `initial` one, times a vector."""
        size = len(self.weights)
        oldest_first = (self.oldest + jnp.arange(size, dtype=jnp.int32)) % size

        def pair(k: jax.Array) -> tuple[Vector, Vector]:
            return [x[k] for x in self.s], [x[k] for x in self.y]

        def backward(q: Vector, k: jax.Array) -> tuple[Vector, jax.Array]:
            s, y = pair(k)
            alpha = self.weights[k] * inner(s, q)
            return plus(q, -alpha, y), alpha

        def forward(r: Vector, given: tuple[jax.Array, jax.Array]) -> tuple[Vector, None]:
            k, alpha = given
            s, y = pair(k)
            return plus(r, alpha - self.weights[k] * inner(y, r), s), None

        q, alphas = jax.lax.scan(backward, varying_like(vector, self), oldest_first, reverse=True)
        return jax.lax.scan(forward, initial(q), (oldest_first, alphas))[0]
