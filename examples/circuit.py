"""The paper's circuit model: the midpoint voltage of a push-pull amplifier."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd

RANGES = {
    "Rb1": (50, 150),
    "Rb2": (25, 70),
    "Rf": (0.5, 3),
    "Rc1": (1.2, 2.5),
    "Rc2": (0.25, 1.2),
    "gain": (50, 300),
}
INPUTS = {name: jd.Uniform(*ends) for name, ends in RANGES.items()}


def voltage(x: dict[str, Any]) -> Any:
    base, b = 12 * x["Rb2"] / (x["Rb1"] + x["Rb2"]), x["gain"] * (x["Rc2"] + 9)
    return ((base + 0.74) * b + 11.35 * x["Rf"] + 0.74 * x["Rf"] * b / x["Rc1"]) / (b + x["Rf"])


def quadrature(points: int = 15) -> dict[str, float]:
    """The measures with each input rescaled to [−1, 1], by the tensor Gauss-Legendre rule."""
    nodes, weights = np.polynomial.legendre.leggauss(points)

    def rescaled(t: jax.Array) -> jax.Array:
        return voltage(
            {k: a + (b - a) * (t[i] + 1) / 2 for i, (k, (a, b)) in enumerate(RANGES.items())}
        )

    def plane(first: jax.Array) -> jax.Array:
        index = jnp.indices((points,) * 5).reshape(5, -1).T
        t = jnp.insert(jnp.asarray(nodes)[index], 0, first, axis=1)
        return jnp.asarray(weights / 2)[index].prod(1) @ jax.vmap(jax.grad(rescaled))(t) ** 2

    with jax.enable_x64():
        measures = weights / 2 @ np.asarray(jax.lax.map(plane, nodes))
    return dict(zip(RANGES, measures.tolist(), strict=True))
