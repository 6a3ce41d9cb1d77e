"""Points for a model that runs elsewhere."""

from typing import get_args

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import PyTree
from jaxdiag._sensitivity.points.inputs import Inputs
from jaxdiag._sensitivity.points.joined import JoinedInputs
from jaxdiag._sensitivity.points.sampling import Sampling, Scheme


def sample_inputs(
    inputs: PyTree, key: jax.Array, num_samples: int, sampling: Scheme = "sobol"
) -> PyTree:
    """Draws points at which to run a model elsewhere, for `sobol_indices_from_samples`.

    With the same key, a larger `num_samples` begins with the points of a smaller one. So you can
    add runs until the intervals are narrow enough.

    Args:
        inputs: Independent distributions, as in `sobol_indices`.
        key: A PRNG key.
        num_samples: How many points to draw. Sobol points are most even at a power of two.
        sampling: "sobol" or "random".

    Returns:
        A tree like `inputs`, with the points along axis 0 of each leaf. A number or an array among
        the inputs is repeated for each point.

    >>> inputs, key = {"a": jd.Uniform(0, 1), "b": jd.Normal(0, 2)}, jax.random.key(0)
    >>> few, more = jd.sample_inputs(inputs, key, 64), jd.sample_inputs(inputs, key, 100)
    >>> more["b"].shape, bool((more["b"][:64] == few["b"]).all())
    ((100,), True)
    """
    count = checks.count("num_samples", num_samples)
    is_sobol = checks.choice("sampling", sampling, get_args(Scheme)) == "sobol"
    points = Sampling(checks.key(key), 1 << (count - 1).bit_length(), 1, is_sobol)
    laws = Inputs.of(inputs, may_be_discrete=True)
    x = compiled(_drawn, JoinedInputs.of(laws), points, count)
    leaves = [
        own.astype(spec.dtype)
        for own, spec in zip(trees.unflatten(x, laws.space.shapes), laws.space.specs, strict=True)
    ]
    repeated = {
        i: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf)))
        for i, leaf in enumerate(laws.space.leaves)
        if i not in laws.space.active and not isinstance(leaf, str)
    }
    return laws.keys.applied(laws.space.with_leaves(repeated).argument(leaves))


def _drawn(inputs: JoinedInputs, points: Sampling, count: int) -> jax.Array:
    (words,) = jax.vmap(points.words(inputs.space))(jnp.arange(count, dtype=jnp.int32))
    return jax.vmap(lambda own: inputs.values(inputs.levels(own)))(words)
