"""The names that a random network's source can use."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

FIXED = np.random.default_rng(0).normal(size=(4, 4))


@jax.custom_jvp
def straight_through(x):
    return jnp.sin(x)


# The rule's slope is not the derivative of the value that it returns.
straight_through.defjvp(lambda x, t: (jnp.sin(x[0]), t[0] * (1 + jnp.tanh(x[0]) / 2)))


@jax.custom_vjp
def doubled_gradient(x):
    return jnp.tanh(x)


doubled_gradient.defvjp(lambda x: (jnp.tanh(x), x), lambda x, g: (2 * g / jnp.cosh(x) ** 2,))


def pooled(h, combine, start):
    window = (1,) * (h.ndim - 2) + (2, 1)
    return lax.reduce_window(h, start, combine, window, (1,) * h.ndim, "SAME")


def convolved(h, kernel):
    layout = "NWC", "WIO", "NWC"
    found = lax.conv_general_dilated(h.reshape(-1, 4, 4), kernel, (1,), "SAME", None, None, layout)
    return found.reshape(h.shape)


def by_experts(h, stack):
    rows = h.reshape(-1, 4)
    sizes = jnp.array([len(rows) // 4, len(rows) // 2 + 1])  # Any further rows get no expert.
    return lax.ragged_dot(rows, stack, sizes).reshape(h.shape)


def carried(step, h, stack, reverse):
    def body(h, given):
        return jnp.tanh(step(h, *given)), None

    return lax.scan(body, h, (jnp.arange(len(stack)), stack), reverse=reverse)[0]


def delayed(step, h, pick, p):
    """A loop that multiplies one of this step's weights by one of the last step's."""

    def body(carry, k):
        h, previous = carry
        now, later = pick(lax.dynamic_slice_in_dim(p["table"], k, 2))
        return (jnp.tanh(step(h, k)) + previous * now, later), None

    return lax.scan(body, (h, jnp.zeros(4)), jnp.arange(3))[0][0]
