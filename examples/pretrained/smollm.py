"""SmolLM2-135M, a Llama with grouped queries and SwiGLU, on a page of Python's manual."""

import jax.numpy as jnp
import numpy as np

from examples.llama import SMOLLM2
from examples.pretrained import problem
from examples.pretrained.problem import Problem

REPOSITORY = "HuggingFaceTB/SmolLM2-135M-Instruct"
LENGTH = 64
MATRICES = {kind: f"self_attn.{kind}_proj" for kind in "qkvo"}
MATRICES |= {kind: f"mlp.{kind}_proj" for kind in ("gate", "up", "down")}
NORMS = {"norm 1": "input_layernorm", "norm 2": "post_attention_layernorm"}


def load() -> Problem:
    stored = {name: x.astype(np.float32) for name, x in problem.download(REPOSITORY).items()}
    layers = range(SMOLLM2.layers)
    params = {
        kind: jnp.stack([stored[f"model.layers.{n}.{name}.weight"].T for n in layers])
        for kind, name in (MATRICES | NORMS).items()
    }
    params["table"] = jnp.asarray(stored["model.embed_tokens.weight"])
    params["last norm"] = jnp.asarray(stored["model.norm.weight"])
    tokens = problem.manual_page(REPOSITORY, LENGTH + 1)[None]
    entries = {"blocks": problem.random_entries(params, list(MATRICES), 24)}
    batch = tokens[:, :-1], tokens[:, 1:]
    return Problem(params, batch, SMOLLM2.logits, entries, by_name=True, probes=32, keys=1)
