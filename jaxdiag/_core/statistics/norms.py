"""Sums and norms that neither overflow nor underflow while their terms are representable.

Squaring 1e30 overflows in float32. So each norm divides by a power of two near its largest term,
which is exact, and multiplies by it again after the root.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.sharding import AxisName, on_cpu, varying_like
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector

_UNROLLED = 4  # Up to this many terms are added one by one, so that they fuse with their makers.
# A long axis is first folded over itself, which also fuses, so that its terms are never written.
_LONG = 1024
_FOLD = 8


def root(x: jax.Array) -> jax.Array:
    """√x with derivative 0 at 0, so that an exact entry does not make gradients NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def unit_and_inverse(size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A power of two near `size` ≥ 0, and its reciprocal, both read off the exponent bits."""
    info = jnp.finfo(size.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(size), f"int{info.bits}")
    # A float stores 2ᵉ as e + bias, so 2⁻ᵉ is stored as twice the bias minus that.
    twice_bias = 2 * (info.maxexp - 1)
    exponent = jnp.clip((bits >> info.nmant) & (twice_bias + 1), 1, twice_bias - 1)
    unit = jax.lax.bitcast_convert_type(exponent << info.nmant, size.dtype)
    inverse = jax.lax.bitcast_convert_type((twice_bias - exponent) << info.nmant, size.dtype)
    return unit, inverse


def relative_square(size: jax.Array, inverse: jax.Array) -> jax.Array:
    """(size·inverse)², where `inverse` is from `unit_and_inverse` of something no smaller."""
    # No finite size reaches the cap. It keeps XLA from regrouping a constant size's square as
    # size²·inverse², which is 0·∞.
    return jnp.minimum(size * inverse, 8) ** 2


def hypot(*parts: jax.Array) -> jax.Array:
    """√Σ|part|², elementwise."""
    sizes = [jnp.abs(part) for part in parts]
    unit, inverse = unit_and_inverse(functools.reduce(jnp.add, sizes))
    squares = [relative_square(size, inverse) for size in sizes]
    return unit * root(functools.reduce(jnp.add, squares))


def batch_sum(x: jax.Array) -> jax.Array:
    """The sum over axis 0. `jnp.sum` is up to 30 times slower there on JAX 0.10's CPU."""
    if jax.typeof(x).sharding.spec[0] is not None:
        return x.sum(0)
    if len(x) <= _UNROLLED:
        return functools.reduce(jnp.add, [x[i] for i in range(len(x))])
    if len(x) >= _LONG and len(x) % _FOLD == 0:
        x = functools.reduce(jnp.add, jnp.split(x, _FOLD))
    return jnp.tensordot(jnp.ones(len(x), x.dtype), x, 1, precision="highest")


def sum_over(x: jax.Array, axes: Sequence[int]) -> jax.Array:
    """`x.sum(axes, keepdims=True)`, as a product with ones, which the CPU does up to 30× faster."""
    long = [axis for axis in axes if x.shape[axis] > 1]
    if not long or not on_cpu() or any(jax.typeof(x).sharding.spec):
        return x.sum(tuple(axes), keepdims=True)
    ones = jnp.ones([x.shape[axis] for axis in long], x.dtype)
    own = list(range(len(long)))
    if long[-1] == x.ndim - 1:
        return jnp.expand_dims(jnp.tensordot(x, ones, (long, own), precision="highest"), long)
    return jnp.expand_dims(jnp.tensordot(ones, x, (own, long), precision="highest"), long)


def sum_of_entries(leaves: Vector) -> jax.Array:
    """`trees.total`, with the speed of `sum_over`."""
    return trees.total([sum_over(x, range(x.ndim)) for x in leaves])


def batch_norm(x: jax.Array) -> jax.Array:
    """The 2-norm over axis 0."""
    if len(x) <= _UNROLLED:
        return hypot(*(x[i] for i in range(len(x))))
    unit, inverse = unit_and_inverse(batch_sum(jnp.abs(x)))
    return unit * root(batch_sum(relative_square(jnp.abs(x), inverse[None])))


def vector_norm(leaves: Vector) -> jax.Array:
    """The 2-norm of every entry together."""
    sizes = [jnp.abs(trees.widen(leaf, *leaves)) for leaf in leaves]
    unit, inverse = unit_and_inverse(trees.total([size.max(initial=0) for size in sizes]))
    return unit * root(trees.total([relative_square(size, inverse) for size in sizes]))


def norm_over_devices(size: jax.Array, axis_name: AxisName) -> jax.Array:
    """The 2-norm, over the devices of a mesh axis, of each entry of `size` ≥ 0."""
    unit, inverse = unit_and_inverse(jax.lax.psum(size, axis_name))
    return unit * root(jax.lax.psum(relative_square(size, inverse), axis_name))


@jax.custom_jvp
def growth(x: jax.Array) -> jax.Array:
    """1, with the derivative of log ‖x‖: a factor for what is held fixed, but scales with x."""
    return varying_like(jnp.ones((), trees.real_dtype(x.dtype)), x)


@growth.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    finite = jnp.isfinite(primals[0])
    x = jax.lax.stop_gradient(jnp.where(finite, primals[0], 0))
    length = vector_norm([x])
    inverse = 1 / jnp.where(length > 0, length, 1)
    change = jnp.sum(trees.scaled(x, inverse).conj() * jnp.where(finite, tangents[0], 0)).real
    return growth(primals[0]), change * inverse
