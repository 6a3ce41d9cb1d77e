"""SmolLM2-135M, a Llama with grouped queries and SwiGLU, on a page of Python's manual.

It is written as large JAX models are: a `scan` over checkpointed layers with stacked weights.
"""

import jax
import jax.numpy as jnp
import numpy as np

from examples.pretrained import problem
from examples.pretrained.problem import Params, Problem
from examples.rotary import rotated

REPOSITORY = "HuggingFaceTB/SmolLM2-135M-Instruct"
LAYERS, HEAD_SIZE, ROTARY_BASE = 30, 64, 100_000
LENGTH = 64
MATRICES = {kind: f"self_attn.{kind}_proj" for kind in "qkvo"}
MATRICES |= {kind: f"mlp.{kind}_proj" for kind in ("gate", "up", "down")}
NORMS = {"norm 1": "input_layernorm", "norm 2": "post_attention_layernorm"}


def load() -> Problem:
    stored = {name: x.astype(np.float32) for name, x in problem.download(REPOSITORY).items()}
    params = {
        kind: jnp.stack([stored[f"model.layers.{n}.{name}.weight"].T for n in range(LAYERS)])
        for kind, name in (MATRICES | NORMS).items()
    }
    params["table"] = jnp.asarray(stored["model.embed_tokens.weight"])
    params["last norm"] = jnp.asarray(stored["model.norm.weight"])
    tokens = problem.manual_page(REPOSITORY, LENGTH + 1)[None]
    entries = {"blocks": problem.random_entries(params, list(MATRICES), 24)}
    return Problem(
        params, (tokens[:, :-1], tokens[:, 1:]), logits, entries, by_name=True, probes=32, keys=1
    )


def norm(x: jax.Array, scale: jax.Array) -> jax.Array:
    return x * jax.lax.rsqrt(jnp.mean(x**2, -1, keepdims=True) + 1e-5) * scale


def layer(h: jax.Array, w: Params) -> tuple[jax.Array, None]:
    x = norm(h, w["norm 1"])
    q, k, v = ((x @ w[kind]).reshape(len(h), -1, HEAD_SIZE) for kind in "qkv")
    q, k = rotated(q, ROTARY_BASE), rotated(k, ROTARY_BASE)
    attended = jax.nn.dot_product_attention(q, k, v, is_causal=True)
    h = h + attended.reshape(h.shape) @ w["o"]
    x = norm(h, w["norm 2"])
    return h + (jax.nn.silu(x @ w["gate"]) * (x @ w["up"])) @ w["down"], None


def logits(params: Params, tokens: jax.Array) -> jax.Array:
    stacked = {kind: params[kind] for kind in MATRICES | NORMS}
    h, _ = jax.lax.scan(jax.checkpoint(layer), params["table"][tokens], stacked)
    return jnp.einsum("td,vd->tv", norm(h, params["last norm"]), params["table"])
