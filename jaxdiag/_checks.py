"""Argument checks. Each names the argument and the fix."""

import contextlib
import contextvars
import math
import numbers
import operator
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Option = TypeVar("Option")

MAX_COUNT = 2**31 - 1  # Samples are numbered in int32.


_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Within it, `warn` only adds its message to the list."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Warns at the user's own line, so that Python shows it once for each call that earns it."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    folders = [os.path.dirname(path) + os.sep for path in (__file__, jax.__file__)]
    libraries = (*folders, contextlib.__file__)
    level = 1
    frame: Any = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(libraries):
        level += 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def on_host(value: object) -> np.ndarray | None:
    """The entries of an array or a number. None for what cannot be read at trace time: a tracer, an
    array that other processes hold parts of, a `Ref`, or any other object."""
    if isinstance(value, jax.Array) and (is_traced(value) or not value.is_fully_addressable):
        return None
    readable = not isinstance(value, jax.Ref) and (
        np.isscalar(value) or hasattr(value, "__array__")
    )
    return np.asarray(value) if readable else None


def unmasked(value: Any) -> Any:
    """A masked array with NaN for its masked entries. Any other value is left as it is."""
    if not isinstance(value, np.ma.MaskedArray):
        return value
    if not np.ma.is_masked(value):
        return value.data
    return np.ma.filled(value if value.dtype.kind in "fc" else value.astype(float), np.nan)


def describe(value: object) -> str:
    """A short account of a value, for error messages."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    if value is None or isinstance(value, numbers.Number | str):
        return repr(value)
    return f"a {type(value).__name__}"


def count(name: str, value: Any, *, minimum: int = 1, maximum: float = MAX_COUNT) -> int:
    """A whole number that is known at trace time."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` is traced, but must be known at compile time. Pass a Python int: "
            "close over it, or list it in `static_argnames`."
        )
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be an int, got {value}.")
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"`{name}` must be an int, got {describe(value)}. Pass a whole number, such as 64."
        ) from None
    if number < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {number}.")
    if number > maximum:
        raise ValueError(
            f"`{name}` is {number:,}, above the limit of {maximum:,}. Use a smaller number."
        )
    return number


def optional_count(name: str, value: object) -> int | None:
    return None if value is None else count(name, value)


def real(name: str, value: Any) -> float:
    """A real number that is known at trace time."""
    if is_traced(value):
        raise TypeError(f"`{name}` is traced, but must be a Python number. Close over it.")
    array = on_host(value)
    kinds = (jnp.integer, jnp.floating)
    if array is None or array.ndim or not any(jnp.issubdtype(array.dtype, k) for k in kinds):
        raise TypeError(f"`{name}` must be a real number, got {describe(value)}.")
    return float(value)


def _within(name: str, value: Any, holds: Callable[[float], bool], wanted: str) -> Any:
    if is_traced(value) and jnp.ndim(value) == 0:
        return value
    number = real(name, value)
    if not holds(number):
        raise ValueError(f"`{name}` must be {wanted}, got {number}.")
    return number


def probability(name: str, value: object) -> Any:
    """A number in (0, 1). Like the checks below, it lets a traced scalar through."""
    return _within(name, value, lambda x: 0 < x < 1, "strictly between 0 and 1")


def chance_of_a_miss(delta: object) -> Any:
    """A `probability`, which users are apt to take for the confidence."""
    chance = probability("delta", delta)
    if not is_traced(chance) and chance > 0.5:
        warn(
            f"`delta` is the chance of a miss, so {chance:g} asks for {100 * (1 - chance):.3g}% "
            f"confidence. For {100 * chance:g}%, pass `delta={1 - chance:.3g}`."
        )
    return chance


def positive(name: str, value: object) -> Any:
    return _within(name, value, lambda x: 0 < x < math.inf, "positive and finite")


def non_negative(name: str, value: object) -> Any:
    return _within(name, value, lambda x: 0 <= x < math.inf, "non-negative and finite")


def decay(name: str, value: object) -> Any:
    return _within(name, value, lambda x: 0 <= x < 1, "at least 0 and below 1")


def choice(name: str, value: Option, options: Collection[str]) -> Option:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"`{name}` must be one of {listed}, got {describe(value)}.")
    return value


def function(name: str, value: object, hint: str = "Check the order of the arguments.") -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, got {describe(value)}. {hint}")


def arguments(args: object) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, got {describe(args)}. Write `args=(batch,)`.")


def key(value: Any) -> jax.Array:
    """One typed threefry key, from a typed or legacy key of any implementation."""
    dtype = getattr(value, "dtype", None)
    if dtype == np.uint32 and np.ndim(value) >= 1 and value.shape[-1] in (2, 4):
        value = jax.random.wrap_key_data(value)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"`key` must be a PRNG key, got {describe(value)}. Make one with "
            "`jax.random.key(seed)`, and check the order of the arguments."
        )
    if value.shape != ():
        raise ValueError(
            f"`key` must be a single key, got keys of shape {value.shape}. "
            "Use `jax.vmap` to run once for each."
        )
    if str(jax.random.key_impl(value)) == "threefry2x32":
        return value
    # Other generators change their stream under vmap, so probes would depend on the batch size.
    return from_key_data(jax.random.bits(value, (2,), jnp.uint32))


def from_key_data(data: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")
