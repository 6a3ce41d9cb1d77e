"""distilgpt2, a pre-norm decoder with a tied token table, on a page of Python's manual."""

import jax
import jax.numpy as jnp

from examples.pretrained import problem
from examples.pretrained.problem import Params, Problem

REPOSITORY = "distilbert/distilgpt2"
LAYERS, HEADS = 6, 12
SEQUENCES, LENGTH = 4, 32


def load() -> Problem:
    # The file also holds each layer's causal mask, under the name of a bias.
    params = {
        name.removeprefix("transformer."): jnp.asarray(array)
        for name, array in problem.download(REPOSITORY).items()
        if not name.endswith(".attn.bias")
    }
    tokens = problem.manual_page(REPOSITORY, SEQUENCES * (LENGTH + 1)).reshape(SEQUENCES, -1)
    inputs = tokens[:, :-1]
    matrices = sorted(name for name in params if name.startswith("h.") and params[name].ndim == 2)
    entries = {
        "blocks": problem.random_entries(params, matrices, 8),
        "tables": problem.table_entries(params, "wte.weight", inputs, 24)
        + problem.table_entries(params, "wpe.weight", jnp.arange(LENGTH), 24),
    }
    return Problem(params, (inputs, tokens[:, 1:]), logits, entries)


def logits(params: Params, tokens: jax.Array) -> jax.Array:
    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ params[f"{name}.weight"] + params[f"{name}.bias"]

    def norm(name: str, x: jax.Array) -> jax.Array:
        scaled = jax.nn.standardize(x, epsilon=1e-5) * params[f"{name}.weight"]
        return scaled + params[f"{name}.bias"]

    h = params["wte.weight"][tokens] + params["wpe.weight"][: len(tokens)]
    for layer in (f"h.{n}" for n in range(LAYERS)):
        mixed = dense(f"{layer}.attn.c_attn", norm(f"{layer}.ln_1", h))
        q, k, v = (x.reshape(len(h), HEADS, -1) for x in jnp.split(mixed, 3, -1))
        attended = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        h = h + dense(f"{layer}.attn.c_proj", attended.reshape(h.shape))
        hidden = jax.nn.gelu(dense(f"{layer}.mlp.c_fc", norm(f"{layer}.ln_2", h)))
        h = h + dense(f"{layer}.mlp.c_proj", hidden)
    return jnp.einsum("td,vd->tv", norm("ln_f", h), params["wte.weight"])
