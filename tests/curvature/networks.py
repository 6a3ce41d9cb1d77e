"""Tiny losses that cover what a network can be made of. Their dense Hessians are cheap."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from tests.helpers import RNG


def normal(*shape, rng=RNG):
    return jnp.asarray(rng.normal(size=shape) * 0.7, jnp.float32)


# Only the first module to import this one runs it, so these leave `RNG` alone.
_fixed = functools.partial(normal, rng=np.random.default_rng(0))
X, LABELS = _fixed(4, 3), jnp.array([0, 2, 1, 2])
TOKENS = _fixed(4, 2, 3)
P = {"u": _fixed(3, 3), "v": _fixed(3, 3), "b": _fixed(3), "stack": _fixed(2, 3, 3)}


def head(logits):
    return optax.softmax_cross_entropy_with_integer_labels(logits, LABELS).mean()


@jax.custom_jvp
def straight_through(x):
    return jnp.sin(x)


# The rule's slope is not the derivative of the value that it returns.
straight_through.defjvp(lambda x, t: (jnp.sin(x[0]), t[0] * (1 + x[0] ** 2)))


@jax.custom_vjp
def clipped_gradient(x):
    return x


clipped_gradient.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -0.05, 0.05),))


def scanned(step, h, xs=None, **options):
    return jax.lax.scan(lambda h, x: (step(h, x), None), h, xs, **options)[0]


def attend(h, w):
    return jax.nn.softmax(jnp.einsum("...td,...sd->...ts", h @ w, h)) @ h


# These act on each example alone, with or without an axis of examples.
STEPS = [
    lambda h, g, p: jnp.tanh(h),
    lambda h, g, p: h @ p["u"],
    lambda h, g, p: h @ p["v"].T,
    lambda h, g, p: h * p["b"],
    lambda h, g, p: h + p["b"],
    lambda h, g, p: h * g,
    lambda h, g, p: h - g / 2,
    lambda h, g, p: h / (1 + g**2),
    lambda h, g, p: jnp.maximum(h, g + 0.1),
    lambda h, g, p: jax.nn.softmax(h),
    lambda h, g, p: jnp.concatenate([h[..., :1], g[..., 1:]], -1),
    lambda h, g, p: jax.lax.stop_gradient(h) * g,
    lambda h, g, p: straight_through(h),
    lambda h, g, p: jnp.sin(h @ p["stack"][1]),
    lambda h, g, p: jax.nn.standardize(h, epsilon=0.5),
]
# Each runs `inner(h, g, p)` inside something.
NESTS = [
    lambda inner, h, g, p: jax.checkpoint(inner)(h, g, p),
    lambda inner, h, g, p: jax.jit(inner)(h, g, p),
    lambda inner, h, g, p: scanned(lambda h, _: jnp.tanh(inner(h, g, p)), h, length=2),
    lambda inner, h, g, p: scanned(
        lambda h, w: jnp.tanh(inner(h, g, p | {"u": w})), h, p["stack"], reverse=True
    ),
    lambda inner, h, g, p: jax.lax.scan(
        lambda h, x: (jnp.sin(h), inner(h, x, p)), h, jnp.stack([g, h])
    )[1].mean(0),
    lambda inner, h, g, p: jax.lax.cond(p["b"][0] > 9, lambda: g @ p["u"], lambda: inner(h, g, p)),
    lambda inner, h, g, p: jax.lax.cond(h.sum() > 0, inner, lambda h, g, p: h @ p["v"], h, g, p),
]


def random_function(seed, steps):
    """A seeded composition of `steps`, in which scan, remat, cond and jit nest two deep."""
    rng = np.random.default_rng(seed)

    def compose(depth):
        parts = []
        for _ in range(3 if depth else 2):
            if depth and rng.random() < 0.5:
                nest, inner = NESTS[rng.integers(len(NESTS))], compose(depth - 1)
                parts.append(lambda h, g, p, nest=nest, inner=inner: nest(inner, h, g, p))
            else:
                parts.append(steps[rng.integers(len(steps))])
        others = rng.integers(1000, size=len(parts))

        def function(h, g, p):
            values = [g, h]
            for part, other in zip(parts, others, strict=True):
                values.append(part(values[-1], values[other % len(values)], p))
            return values[-1]

        return function

    body = compose(2)
    return lambda p, x: body(x @ p["u"], jnp.cos(x), p)
