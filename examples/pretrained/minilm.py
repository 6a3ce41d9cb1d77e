"""all-MiniLM-L6-v2, a post-norm encoder, matching passages of Python's manual to their sequels."""

import functools

import jax
import jax.numpy as jnp

from examples.pretrained import problem
from examples.pretrained.problem import Params, Problem

REPOSITORY = "sentence-transformers/all-MiniLM-L6-v2"
LAYERS, HEADS = 6, 12
PASSAGES, LENGTH = 8, 16
SCALE = 20  # Of the cosine similarities, as in the model's own training.
WORDS = "embeddings.word_embeddings.weight"
PLACES = "embeddings.position_embeddings.weight"


def load() -> Problem:
    params = {
        name: jnp.asarray(array)
        for name, array in problem.download(REPOSITORY).items()
        if array.dtype.kind == "f" and not name.startswith("pooler")
    }
    pairs = problem.manual_page(REPOSITORY, 2 * PASSAGES * LENGTH).reshape(PASSAGES, 2, LENGTH)
    sequels = jax.jit(jax.vmap(embed, (None, 0)))(params, pairs[:, 1])
    matrices = sorted(name for name in params if "layer" in name and params[name].ndim == 2)
    entries = {
        "blocks": problem.random_entries(params, matrices, 4),
        "tables": problem.table_entries(params, WORDS, pairs[:, 0], 24)
        + problem.table_entries(params, PLACES, jnp.arange(LENGTH), 24),
    }
    batch = pairs[:, 0], jnp.arange(PASSAGES)
    return Problem(params, batch, functools.partial(logits, sequels), entries)


def logits(sequels: jax.Array, params: Params, tokens: jax.Array) -> jax.Array:
    return SCALE * sequels @ embed(params, tokens)


def embed(params: Params, tokens: jax.Array) -> jax.Array:
    def dense(name: str, x: jax.Array) -> jax.Array:
        return jnp.einsum("ti,oi->to", x, params[f"{name}.weight"]) + params[f"{name}.bias"]

    def norm(name: str, x: jax.Array) -> jax.Array:
        scaled = jax.nn.standardize(x, epsilon=1e-12) * params[f"{name}.LayerNorm.weight"]
        return scaled + params[f"{name}.LayerNorm.bias"]

    h = params[WORDS][tokens] + params[PLACES][: len(tokens)]
    h = norm("embeddings", h + params["embeddings.token_type_embeddings.weight"][0])
    for layer in (f"encoder.layer.{n}" for n in range(LAYERS)):
        q, k, v = (
            dense(f"{layer}.attention.self.{part}", h).reshape(len(h), HEADS, -1)
            for part in ("query", "key", "value")
        )
        attended = jax.nn.dot_product_attention(q, k, v).reshape(h.shape)
        h = norm(
            f"{layer}.attention.output", h + dense(f"{layer}.attention.output.dense", attended)
        )
        hidden = jax.nn.gelu(dense(f"{layer}.intermediate.dense", h), approximate=False)
        h = norm(f"{layer}.output", h + dense(f"{layer}.output.dense", hidden))
    mean = h.mean(0)
    return mean / jnp.linalg.norm(mean)
