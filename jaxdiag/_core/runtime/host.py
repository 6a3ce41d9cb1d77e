"""Code that runs in NumPy, because compiling it would take far longer than running it.

Such code takes its array module from its arguments, and its loops from here. Under `jit` it runs in
a callback. JAX runs it only for a derivative, or in a program that `jax.export` stores.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import mlir

from jaxdiag._core.runtime.callbacks import call_host
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._programs.tracing import compat

Tree = TypeVar("Tree")


def namespace(*values: Any) -> ModuleType:
    """`jax.numpy` if any leaf of the values is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(values)) else np


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """Makes the two modules agree. Both broadcast, multiply in full precision, and make a NaN
    without a warning. No code of the user's may run inside."""
    with (
        np.errstate(all="ignore"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def held_fixed(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves NumPy arrays as they are."""
    return jax.lax.stop_gradient(tree) if namespace(tree) is jnp else tree


def scan(step: Callable[[Tree, Any], tuple[Tree, Any]], state: Tree, rows: Any) -> tuple[Tree, Any]:
    """`jax.lax.scan` over at least one row, or a Python loop if all the arrays are NumPy's."""
    if namespace(state, rows) is jnp:
        return jax.lax.scan(step, varying_like(state, rows), rows)
    leaves, structure = jax.tree.flatten(rows)
    results = []
    for row in zip(*leaves, strict=True):
        state, result = step(state, jax.tree.unflatten(structure, row))
        results.append(result)
    return state, jax.tree.map(lambda *each: np.stack(each), *results)


def map_rows(function: Callable[[Any], Tree], rows: Any) -> Tree:
    """`jax.lax.map`, or a Python loop."""
    return scan(lambda _, row: (None, function(row)), None, rows)[1]


def in_numpy(
    function: Callable[..., Tree], settings: tuple[Any, ...], *args: Any, like: Any = None
) -> Tree:
    """`function(*settings, *args)` on NumPy arrays in float64, also if the `args` are traced.

    A function that only NumPy can run passes the shapes of its result as `like`. It then has no
    derivative, and in an exported program its result is zero. The caller must be right, if less
    accurate, with that result too.
    """
    leaves, structure = jax.tree.flatten(args if like is None else held_fixed(args))
    call = _Call(function, settings, structure, is_traceable=like is None)
    if namespace(leaves) is np:
        return call(*leaves)
    leaves = [jnp.asarray(x) for x in leaves]
    shapes, result = jax.tree.flatten(jax.eval_shape(call, *leaves) if like is None else like)
    specs = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in shapes)

    @jax.custom_batching.sequential_vmap
    def by_callback(*given: jax.Array) -> list[jax.Array]:
        return varying_like(_IN_NUMPY.bind(*given, call=call, specs=specs), given)

    def by_jax(*given: jax.Array) -> list[jax.Array]:
        return varying_like(jax.tree.leaves(call(*given)), given)

    if like is not None:
        return jax.tree.unflatten(result, by_callback(*leaves))
    differentiable = jax.custom_jvp(lambda *given: by_callback(*given))
    differentiable.defjvp(functools.partial(jax.jvp, by_jax))
    return jax.tree.unflatten(result, differentiable(*leaves))


@dataclasses.dataclass(frozen=True)
class _Call:
    function: Callable[..., Any]
    settings: tuple[Any, ...]
    structure: jax.tree_util.PyTreeDef
    is_traceable: bool

    def __call__(self, *leaves: Any) -> Any:
        with numpy_rules():
            return self.function(*self.settings, *self.structure.unflatten(leaves))


def _lowered(context: Any, *operands: Any, call: _Call, specs: Sequence[Any]) -> Any:
    def visit(*leaves: np.ndarray) -> list[Any]:
        wide = (np.asarray(x, float if x.dtype.kind == "f" else None) for x in leaves)
        return jax.tree.leaves(call(*wide))

    def run(*leaves: jax.Array) -> list[jax.Array]:
        if not compat.is_for_export(context):
            return call_host(visit, list(specs), *leaves, vmap_method=None)
        if call.is_traceable:
            return jax.tree.leaves(call(*leaves))
        return [jnp.zeros(spec.shape, spec.dtype) for spec in specs]

    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


_IN_NUMPY = core.Primitive("jaxdiag_in_numpy")
_IN_NUMPY.multiple_results = True
_IN_NUMPY.def_abstract_eval(lambda *_, specs, **__: specs)
_IN_NUMPY.def_impl(
    lambda *args, **params: jax.jit(functools.partial(_IN_NUMPY.bind, **params))(*args)
)
mlir.register_lowering(_IN_NUMPY, _lowered, cacheable=False)
