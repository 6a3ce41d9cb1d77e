"""What the named losses' targets mean, and whether they fit the outputs.

These Hessians hardly depend on the targets. So targets that do not fit get a warning, since they
point to outputs that are not what the loss takes them for. None stands for no targets.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import PyTree

Shape = tuple[int, ...]

_DUMMY = "If the targets are only dummies, pass None for them."


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _shape_of(target: PyTree) -> Shape | None:
    """That of one array, or None for any other pytree."""
    return target.shape if isinstance(target, jax.Array | np.ndarray) else None


def _is_padding(labels: jax.Array) -> jax.Array:
    return (labels < 0) & (labels == jnp.floor(labels))


def softmax_mass(logits: Shape, target: PyTree) -> jax.Array:
    """The factor Σy on each row's Hessian, with a last axis of length 1. It is 0 for padding."""
    shape = _shape_of(target)
    rows = (*logits[:-1], 1)
    if shape == logits and (logits[-1] > 1 or trees.is_inexact(target)):
        masses = trees.widen(target) if trees.is_inexact(target) else target.astype(float)
        return masses.sum(-1, keepdims=True)
    if shape is not None and _squeezed(shape) == _squeezed(rows) and target.dtype != bool:
        return jnp.where(_is_padding(target), 0.0, 1.0).reshape(rows)
    return jnp.ones(rows)


def sigmoid_mass(logits: Shape, target: PyTree) -> jax.Array:
    """1 for each logit, or 0 for padding."""
    shape = _shape_of(target)
    if shape is not None and _squeezed(shape) == _squeezed(logits) and target.dtype != bool:
        return jnp.where(_is_padding(target), 0.0, 1.0).reshape(logits)
    return jnp.ones(logits)


def _known_values(targets: PyTree) -> np.ndarray:
    """The targets' values; none under `jit`, or if other processes hold some."""
    values = checks.on_host(targets)
    return np.zeros(0) if values is None else values


def _shapes_for_each_example(targets: PyTree) -> list[Shape]:
    return [np.shape(leaf)[1:] for leaf in jax.tree.leaves(targets)]


def check_softmax(outputs: list[Shape], targets: PyTree) -> None:
    """The shapes are one example's, and the targets the whole batch's, as in the two below."""
    if len(outputs) != 1 or outputs[0] == ():
        raise ValueError(
            '"softmax_cross_entropy" needs `model` to return one array of logits, with the '
            f"classes last, but it returned shapes {outputs}. Leave out other results with "
            '`has_aux=True`. For a single logit, use "sigmoid_binary_cross_entropy".'
        )
    (logits,) = outputs
    shapes = _shapes_for_each_example(targets)
    if logits[-1] == 1:
        checks.warn(
            '"softmax_cross_entropy" has one class here, so it is constant and its curvature is 0. '
            'For a single logit, use "sigmoid_binary_cross_entropy".'
        )
    elif targets is None or (_shape_of(targets) and shapes == [logits]):
        return
    elif _shape_of(targets) is None or _squeezed(shapes[0]) != _squeezed(logits[:-1]):
        checks.warn(
            f"The labels do not fit the logits. One example's logits have shape {logits}, with the "
            f"classes last, so its labels need shape {logits[:-1]} or {logits}, but have {shapes}. "
            f"Move the classes to the last axis, or cut both to the same tokens. {_DUMMY}"
        )
    elif (largest := _known_values(targets).max(initial=0)) >= logits[-1]:
        checks.warn(
            f"The labels do not fit the logits: one is {largest}, but the last axis of the logits "
            f"has {logits[-1]} classes. Put the classes last, and mark padding with a negative "
            f"label. {_DUMMY}"
        )


def check_sigmoid(outputs: list[Shape], targets: PyTree) -> None:
    if len(outputs) != 1:
        raise ValueError(
            '"sigmoid_binary_cross_entropy" needs `model` to return one array of logits, but it '
            f"returned shapes {outputs}. Leave out other results with `has_aux=True`."
        )
    if targets is None:
        return
    shapes = _shapes_for_each_example(targets)
    if _shape_of(targets) is None or _squeezed(shapes[0]) != _squeezed(outputs[0]):
        checks.warn(
            f"The labels do not fit the logits. One example has logits of shape {outputs[0]} and "
            f"labels of shape {shapes}, where each logit needs a label. For a choice among "
            f'classes, use "softmax_cross_entropy". {_DUMMY}'
        )
    elif set(np.unique(_known_values(targets)).tolist()) == {-1, 1}:
        checks.warn("The labels are −1 and 1, but a negative label marks padding. Pass 0 and 1.")


def check_squared_error(outputs: list[Shape], targets: PyTree) -> None:
    shapes = _shapes_for_each_example(targets)
    if not shapes or [_squeezed(s) for s in shapes] == [_squeezed(s) for s in outputs]:
        return
    fix = "Give both the same shapes."
    if len(outputs) > len(shapes):
        fix = "If `model` returns `(prediction, extras)`, pass `has_aux=True`."
    checks.warn(
        f"The targets do not fit the outputs. One example has targets of shapes {shapes} and "
        f'outputs of shapes {outputs}, and "squared_error" counts all '
        f"{sum(math.prod(shape) for shape in outputs):,} outputs. {fix} {_DUMMY}"
    )
