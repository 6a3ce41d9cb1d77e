"""A pretrained classifier with a batch of data."""

import dataclasses
from collections.abc import Callable
from pydoc_data.topics import topics

import jax
import jax.numpy as jnp
import numpy as np
import optax
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

Params = dict[str, jax.Array]
Batch = tuple[jax.Array, jax.Array]
Entry = tuple[str, int]  # A parameter's name, and a position in its flattened array.


@dataclasses.dataclass
class Problem:
    params: Params
    batch: Batch
    model: Callable[[Params, jax.Array], jax.Array]  # One example's logits.
    # The entries to check, by the part of the model that they belong to.
    entries: dict[str, list[Entry]]
    by_name: bool = False  # Whether each parameter is one kind of weight, and worth a figure.
    probes: int = 8
    keys: int = 3

    def loss(self, params: Params, batch: Batch) -> jax.Array:
        logits = jax.vmap(self.model, (None, 0))(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def download(repository: str) -> dict[str, np.ndarray]:
    return load_file(hf_hub_download(repository, "model.safetensors"))


def manual_page(repository: str, count: int) -> jax.Array:
    """The first `count` tokens of a page of Python's manual."""
    tokenizer = Tokenizer.from_file(hf_hub_download(repository, "tokenizer.json"))
    tokenizer.truncation = None
    text = " ".join(topics["objects"].split())
    return jnp.asarray(tokenizer.compile().encode(text).ids[:count])


def random_entries(params: Params, names: list[str], each: int) -> list[Entry]:
    rng = np.random.default_rng(0)
    return [(name, int(i)) for name in names for i in rng.integers(params[name].size, size=each)]


def table_entries(params: Params, name: str, rows: jax.Array, count: int) -> list[Entry]:
    """Random entries of the rows that the batch looks up."""
    rng = np.random.default_rng(1)
    width = params[name].shape[1]
    chosen = rng.choice(np.unique(rows), count) * width + rng.integers(width, size=count)
    return [(name, int(i)) for i in chosen]
