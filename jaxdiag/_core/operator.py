"""A user's matvec, checked and acting on lists of leaves."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core import checks
from jaxdiag._core.trees import PyTree, Space, Vector

Matvec = Callable[[Any], Any]

_HOST_HINT = (
    " A NumPy or SciPy matvec can be wrapped in a `scipy.sparse.linalg.LinearOperator` and given "
    "to `as_operator`."
)


@dataclasses.dataclass(frozen=True)
class Operator:
    space: Space
    apply: Callable[[Vector], Vector]
    self_adjoint: bool = False

    @classmethod
    def of(cls, matvec: Matvec, like: PyTree) -> "Operator":
        checks.function(
            "matvec", matvec, "For a matrix, use `matvec, like = jaxdiag.as_operator(A)`."
        )
        space = space_like(like)

        def apply(vector: Vector) -> Vector:
            with tracing("matvec", "is given one vector shaped as `like`. Check that `like` fits."):
                output = matvec(space.argument(vector))
            leaves = space.vector(output, "The output of `matvec`")
            if not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
                raise TypeError("`matvec` returned integers. A linear map returns floats.")
            return space.place(leaves)

        return cls(space, apply)


def space_like(like: PyTree) -> Space:
    """The space of a `like` argument: a pytree, or the length of one vector."""
    integer_scalar = getattr(like, "shape", None) == () and jnp.issubdtype(like.dtype, np.integer)
    if isinstance(like, numbers.Integral) or integer_scalar:
        like = jax.ShapeDtypeStruct((checks.count("like", like),), jnp.result_type(float))
    elif isinstance(like, tuple) and like and all(isinstance(n, int) for n in like):
        raise TypeError(
            f"`like` is the shape {like}. Pass `jax.ShapeDtypeStruct({like}, jnp.float32)`, "
            "an array, or one int for a vector."
        )
    return Space.of(like, "like")


@contextlib.contextmanager
def tracing(name: str, usage: str = "") -> Iterator[None]:
    """Explains the failure of a user's function; `usage` says how it was called."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX: it calls NumPy or branches in Python on its "
            f"input. Write it with `jax.numpy` and `jax.lax`.{_HOST_HINT * (name == 'matvec')}"
        ) from error
    except (TypeError, ValueError) as error:
        if usage:
            error.add_note(f"`{name}` {usage}")
        raise


@contextlib.contextmanager
def unbatched(name: str, unit: str) -> Iterator[None]:
    """`tracing`, for a function that users are apt to write for a whole batch."""
    with tracing(name):
        try:
            yield
        except jax.errors.JAXTypeError:
            raise
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` is called with one {unit}, with no batch axis, and failed: {error}\n"
                "If it expects a batch, wrap it so that it is given `x[None]` and returns `[0]`."
            ) from error
