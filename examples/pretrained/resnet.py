"""ResNet-18 with its stored batch statistics, on crops of scikit-learn's two sample photographs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_images

from examples.pretrained import problem
from examples.pretrained.problem import Params, Problem

REPOSITORY = "timm/resnet18.a1_in1k"
SIDE = 160
CORNERS = [(60, 120), (140, 240)]
# The pixel statistics that the model was trained with.
MEAN, DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])


def load() -> Problem:
    stored = {
        name: jnp.asarray(array)
        for name, array in problem.download(REPOSITORY).items()
        if array.dtype.kind == "f"
    }
    statistics = {name: array for name, array in stored.items() if ".running_" in name}
    params = {name: array for name, array in stored.items() if name not in statistics}
    crops = [
        photograph[top : top + SIDE, left : left + SIDE]
        for photograph in load_sample_images().images
        for top, left in CORNERS
    ]
    images = jnp.asarray((np.stack(crops) / 255 - MEAN) / DEVIATION, jnp.float32)
    model = functools.partial(logits, statistics)
    # The labels are the model's own guesses. A ReLU network's diagonal does not depend on them.
    labels = jax.jit(jax.vmap(model, (None, 0)))(params, images).argmax(-1)
    kernels = sorted(name for name in params if params[name].ndim == 4)
    return Problem(
        params, (images, labels), model, {"kernels": problem.random_entries(params, kernels, 5)}
    )


def logits(statistics: Params, params: Params, image: jax.Array) -> jax.Array:
    def layer(convolution: str, norm: str, x: jax.Array, stride: int = 1) -> jax.Array:
        kernel = params[f"{convolution}.weight"]
        padding = [(kernel.shape[-1] // 2,) * 2] * 2
        x = jax.lax.conv_general_dilated(
            x, kernel, (stride, stride), padding, dimension_numbers=("NHWC", "OIHW", "NHWC")
        )
        x = (x - statistics[f"{norm}.running_mean"]) * jax.lax.rsqrt(
            statistics[f"{norm}.running_var"] + 1e-5
        )
        return x * params[f"{norm}.weight"] + params[f"{norm}.bias"]

    h = jax.nn.relu(layer("conv1", "bn1", image[None], 2))
    window, strides = (1, 3, 3, 1), (1, 2, 2, 1)
    h = jax.lax.reduce_window(
        h, -jnp.inf, jax.lax.max, window, strides, [(0, 0), (1, 1), (1, 1), (0, 0)]
    )
    for block in (f"layer{stage}.{n}" for stage in range(1, 5) for n in range(2)):
        shrinks = f"{block}.downsample.0.weight" in params
        inner = jax.nn.relu(layer(f"{block}.conv1", f"{block}.bn1", h, 2 if shrinks else 1))
        if shrinks:
            h = layer(f"{block}.downsample.0", f"{block}.downsample.1", h, 2)
        h = jax.nn.relu(h + layer(f"{block}.conv2", f"{block}.bn2", inner))
    return params["fc.weight"] @ h[0].mean((0, 1)) + params["fc.bias"]
