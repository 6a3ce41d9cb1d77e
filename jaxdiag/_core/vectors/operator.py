"""A user's matvec, checked and acting on lists of leaves."""

import contextlib
import dataclasses
import functools
import numbers
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.sharding import AxisName, device_index, unsplit, varying_like
from jaxdiag._core.vectors.collectives import as_one_operator
from jaxdiag._core.vectors.settings import without_settings
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector, flatten, is_complex, wide_dtype, widen
from jaxdiag._programs.operations.effects import may_solve
from jaxdiag._programs.tracing.compat import varying_mesh_axes
from jaxdiag._programs.tracing.programs import traced

Matvec = Callable[..., PyTree]

_MATVEC_USAGE = "is given one vector shaped as `like`, and then `args`. Check that `like` fits."
_HOST_MATVEC = (
    " A NumPy or SciPy matvec can be wrapped in a `scipy.sparse.linalg.LinearOperator` and given "
    "to `as_operator`."
)


class NotTraceable(TypeError):
    """A user's function needs the values of its argument."""


@dataclasses.dataclass(frozen=True)
class Operator:
    space: Space
    apply: Callable[[Vector], Vector]
    symmetry: Literal["known", "likely", "unknown"] = "unknown"  # Whether A = Aᴴ.
    may_solve: bool = False  # Whether `checked` found a solver in its program.

    @classmethod
    def of(
        cls, matvec: Matvec, like: PyTree, args: Sequence[Any] = (), name: str = "matvec"
    ) -> "Operator":
        checks.arguments(args)
        checks.function(name, matvec, "For a matrix, use `matvec, like = jaxdiag.as_operator(A)`.")

        def apply(space: Space, vector: Vector) -> Vector:
            with tracing(name, _MATVEC_USAGE, _HOST_MATVEC):
                output = matvec(space.argument(vector), *args)
            leaves = space.vector(output, f"The output of `{name}`")
            if not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
                raise TypeError(f"`{name}` returned integers. A linear map returns floats.")
            return space.place(leaves)

        space = without_settings(space_like(like), apply)
        return cls(space, functools.partial(apply, space))

    def checked(self, key: jax.Array, axis_name: AxisName) -> "Operator":
        """This operator, once its program has been read. Probes reuse the trace that was read."""
        space = self.space

        def zeros() -> Vector:
            return varying_like(space.zeros(), [key, device_index(axis_name)])

        once = traced(self.apply, traced(zeros).program.out_avals)
        once = as_one_operator("matvec", once, space, key, axis_name)
        solves = may_solve(once.program)
        types = once.program.in_avals
        keeps_types = [x.dtype for x in types] == [y.dtype for y in once.program.out_avals]
        if keeps_types and all(x.sharding.mesh.empty for x in types):  # No other types will come.
            return Operator(_without_values(space), once, self.symmetry, solves)

        def apply(vector: Vector) -> Vector:
            same_types = [jax.typeof(x) for x in vector] == list(types)
            return once(vector) if same_types else self.apply(vector)

        return Operator(space, apply, self.symmetry, solves)

    def joined(self) -> "Operator":
        """This operator on vectors whose small leaves are joined. Only `apply` splits them."""
        apart = self.space
        if apart.joined() is apart:
            return self
        images = traced(lambda: self.apply(apart.zeros()))
        space = apart.joined([(y.dtype, varying_mesh_axes(y)) for y in images.program.out_avals])

        def apply(vector: Vector) -> Vector:
            return space.join(self.apply(space.split(vector)))

        return dataclasses.replace(self, space=space, apply=apply)

    def held_fixed(self) -> "Operator":
        """The same map, with no derivative in what it closes over. It can still be transposed."""

        def apply(vector: Vector) -> Vector:
            once = traced(self.apply, vector)
            constants = [_fixed(x) for x in once.program.consts]
            return once.result(jax.core.eval_jaxpr(once.program.jaxpr, constants, *vector))

        return dataclasses.replace(self, apply=apply)

    def on_flat_vector(self, flat: jax.Array) -> jax.Array:
        """`apply`, with all the entries in one array. Over explicit mesh axes it is not split."""

        vector = self.space.from_flat(flat, [spec.dtype for spec in self.space.specs])
        return flatten([unsplit(widen(y, *vector)) for y in self.apply(vector)])

    def over_one_field(self, probe: Vector) -> "Operator":
        """The operator on complex vectors if any of its images is complex."""
        complex_image = any(is_complex(y) for y in traced(self.apply, probe).output)
        if not complex_image or all(is_complex(spec) for spec in self.space.specs):
            return self
        specs = [s.update(dtype=wide_dtype(s.dtype, jnp.complex64)) for s in self.space.specs]
        return dataclasses.replace(self, space=dataclasses.replace(self.space, specs=specs))


def _fixed(constant: Any) -> Any:
    may_vary = checks.is_traced(constant) and not isinstance(constant, jax.Ref)
    return jax.lax.stop_gradient(constant) if may_vary else constant


def _without_values(space: Space) -> Space:
    """Of `like`, only the types and the shardings matter. A tracer alone knows its sharding."""

    def described(leaf: PyTree, spec: jax.ShapeDtypeStruct) -> PyTree:
        if checks.is_traced(leaf):
            return leaf
        sharding = getattr(leaf, "sharding", None)
        return spec.update(sharding=sharding) if isinstance(sharding, jax.NamedSharding) else spec

    pairs = zip(space.active, space.specs, strict=True)
    return space.with_leaves({i: described(space.leaves[i], spec) for i, spec in pairs}).stripped()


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
def tracing(name: str, usage: str = "", alternative: str = "") -> Iterator[None]:
    """Explains the failure of a user's function.

    `usage` says how it was called, and `alternative` what to do if it cannot be written in JAX.
    """
    try:
        yield
    except (TypeError, ValueError) as error:
        needs_values = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
        # Compiled code, such as SciPy's solvers, refuses a tracer in words of its own.
        if isinstance(error, needs_values) or re.search(r"(not|got) .?[\w.]*Tracer\b", str(error)):
            raise NotTraceable(
                f"`{name}` cannot be traced by JAX: it calls NumPy or branches in Python on its "
                f"input. Write it with `jax.numpy` and `jax.lax`.{alternative}"
            ) from error
        if usage:
            error.add_note(f"`{name}` {usage}")
        raise


@contextlib.contextmanager
def unbatched(
    name: str,
    unit: str,
    fix: str = "wrap it so that it is given `x[None]` and returns `[0]`",
    alternative: str = "",
) -> Iterator[None]:
    """`tracing`, for a function that users are apt to write for a whole batch."""
    with tracing(name, alternative=alternative):
        try:
            yield
        except jax.errors.JAXTypeError:
            raise
        except (IndexError, TypeError, ValueError) as error:
            said = "\n".join([str(error), *getattr(error, "__notes__", [])])
            raise ValueError(
                f"`{name}` is called with one {unit}, with no batch axis, and failed: {said}\n"
                f"If it expects a batch, {fix}."
            ) from error
        except NameError as error:
            if "axis name" in str(error):  # As from Equinox's batch norm.
                error.add_note(f"`{name}` is called with one {unit}. If it needs a batch, {fix}.")
            raise
