"""distilgpt2's weights from Hugging Face, and a forward pass for one sequence."""

from typing import Any

import jax
import jax.numpy as jnp
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

REPOSITORY = "distilbert/distilgpt2"
LAYERS, HEADS = 6, 12


def load() -> dict[str, jax.Array]:
    stored = load_file(hf_hub_download(REPOSITORY, "model.safetensors"))
    # The file also holds each layer's causal mask, under the name of a bias.
    return {
        name.removeprefix("transformer."): jnp.asarray(array)
        for name, array in stored.items()
        if not name.endswith(".attn.bias")
    }


def tokenize(text: str) -> jax.Array:
    tokenizer = Tokenizer.from_file(hf_hub_download(REPOSITORY, "tokenizer.json"))
    return jnp.asarray(tokenizer.compile().encode(text).ids)


def logits(params: Any, tokens: jax.Array) -> jax.Array:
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
