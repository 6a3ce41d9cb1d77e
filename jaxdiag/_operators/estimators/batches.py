"""What a data loader yields, as a pytree that JAX can take."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors.trees import PyTree


def as_arrays(batch: Any) -> PyTree:
    """Any mapping becomes a dict, any tensor an array, and text or another object None."""
    return jax.tree.map(_leaf, batch)


def _leaf(leaf: Any) -> PyTree:
    if isinstance(leaf, jax.Array):
        return leaf
    if isinstance(leaf, Mapping):  # Such as a tokenizer's output, which JAX does not look inside.
        return as_arrays(dict(leaf))
    if not (hasattr(leaf, "__array__") or isinstance(leaf, numbers.Number)):
        return None
    array = np.asarray(checks.unmasked(leaf))
    return None if array.dtype.kind in "OSUMm" else array


def is_pair(batch: object) -> bool:
    return isinstance(batch, tuple | list) and len(batch) == 2


def num_examples(tree: PyTree) -> int | None:
    """The length that every leaf has along axis 0, if there is one."""
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(tree)}
    return next(iter(lengths.pop()), None) if len(lengths) == 1 else None
