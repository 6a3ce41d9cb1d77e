"""How well each pixel of a deblurred image is known, where some pixels were never seen."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.signal import convolve2d
from jax.scipy.sparse.linalg import cg
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

import jaxdiag as jd
from examples import figures

SIDE = 48
NOISE = 0.02
SMOOTHNESS = 0.15  # The prior's deviation of the step between two neighbouring pixels.
KERNEL = np.outer(*[np.float32([1, 4, 6, 4, 1]) / 16] * 2)


def observed_pixels() -> np.ndarray:
    """All but those under a spot and a scratch."""
    rows, columns = np.indices((SIDE, SIDE))
    return (np.hypot(rows - 14, columns - 32) > 5) & (np.abs(rows - columns - 16) > 1)


def blurred(image: jax.Array) -> jax.Array:
    return convolve2d(image, KERNEL, "same")


def precision(image: jax.Array, observed: np.ndarray) -> jax.Array:
    """The posterior's precision matrix, times an image."""

    def energy(u: jax.Array) -> jax.Array:
        steps = sum(jnp.sum(jnp.diff(u, axis=axis) ** 2) for axis in (0, 1))
        return (jnp.sum(observed * blurred(u) ** 2) / NOISE**2 + steps / SMOOTHNESS**2) / 2

    return jax.grad(energy)(image)


def variances(observed: np.ndarray) -> tuple[jd.Estimate, np.ndarray]:
    """The estimate, and the diagonal of the dense inverse to check it by."""
    like = jnp.zeros((SIDE, SIDE))
    estimate = jd.inverse_diagonal(precision, like, jax.random.key(0), args=(observed,))
    units = jnp.eye(like.size).reshape(-1, SIDE, SIDE)
    dense = jax.vmap(precision, (0, None))(units, observed).reshape(like.size, -1)
    return estimate, np.diag(np.linalg.inv(np.asarray(dense, float))).reshape(like.shape)


def main() -> None:
    photo = load_sample_image("flower.jpg")[20:404, 128:512].mean(2) / 255
    truth, observed = photo.reshape(SIDE, 8, SIDE, 8).mean((1, 3)), observed_pixels()
    data = observed * (blurred(truth) + NOISE * np.random.default_rng(0).normal(size=truth.shape))
    mean, _ = cg(functools.partial(precision, observed=observed), blurred(data) / NOISE**2)
    estimate, exact = variances(observed)
    print(estimate)
    print(f"The median variance is {np.median(np.abs(estimate.value / exact - 1)):.2%} off.")
    figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    images = {"Data": data, "Posterior mean": mean, "Posterior deviation": estimate.value**0.5}
    for ax, (title, image), colours in zip(
        axes, images.items(), ["gray", "gray", "magma"], strict=True
    ):
        shown = ax.imshow(image, colours)
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown)
    figures.save(figure, "deblurring")


if __name__ == "__main__":
    main()
