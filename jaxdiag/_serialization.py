"""Lets `flax.serialization` save results, without importing Flax, which is slow and optional.

Flax saves only the types in its registry. They are added as soon as that module is imported,
whether that is before or after this one.
"""

import dataclasses
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax

Kind = TypeVar("Kind")

_MODULE = "flax.serialization"

_waiting: dict[type, tuple[Callable[..., Any], Callable[..., Any]]] = {}


def serializable(kind: type[Kind]) -> type[Kind]:
    """Decorates a class that is a pytree."""
    _register(kind, _leaves_by_path, _restored)
    return kind


def stored_dataclass(kind: type[Kind]) -> type[Kind]:
    """Makes a dataclass a `serializable` pytree.

    A field that a later format added has the default None, and is no part of the tree while it is
    None. So a result without it has the very paths that the earlier format's checkpoints hold.
    """
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    data = [field for field in fields if field.name not in static]

    def flatten(result: Kind) -> tuple[list[Any], Hashable]:
        names = [x.name for x in data if not (x.default is None is getattr(result, x.name))]
        children = [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in names]
        return children, (tuple(names), tuple(getattr(result, name) for name in static))

    def unflatten(rest: Any, children: Iterable[Any]) -> Kind:
        names, settings = rest
        return kind(**dict(zip([*names, *static], [*children, *settings], strict=True)))

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
    return serializable(kind)


def register_keys(kind: type) -> None:
    """`kind` is the class of JAX's typed keys, which has no public name."""
    _register(kind, jax.random.key_data, _restored_key)


def _leaves_by_path(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _restored(target: Any, saved: dict[str, Any]) -> Any:
    paths = _leaves_by_path(target)
    if paths.keys() != saved.keys() and hasattr(target, "as_format_1"):
        target = target.as_format_1()
        paths = _leaves_by_path(target)
    if differing := paths.keys() ^ saved.keys():
        raise ValueError(
            f"The saved {type(target).__name__} and the target differ at {min(differing)}. Restore "
            "into a result of the same call."
        )
    return jax.tree.unflatten(jax.tree.structure(target), [saved[path] for path in paths])


def _restored_key(target: jax.Array, saved: Any) -> jax.Array:
    if jax.dtypes.issubdtype(
        saved.dtype, jax.dtypes.prng_key
    ):  # From a state dict made without us.
        return saved
    return jax.random.wrap_key_data(saved, impl=jax.random.key_impl(target))


def _register(kind: type, save: Callable[..., Any], restore: Callable[..., Any]) -> None:
    _waiting[kind] = save, restore
    if _MODULE in sys.modules:
        _hand_over(sys.modules[_MODULE])
    elif _WATCHER not in sys.meta_path:
        sys.meta_path.insert(0, _WATCHER)


def _hand_over(module: ModuleType) -> None:
    while _waiting:
        kind, handlers = _waiting.popitem()
        if not module.is_serializable(kind):
            module.register_serialization_state(kind, *handlers)


class _Watcher(importlib.abc.MetaPathFinder):
    """Leaves every import to the other finders, and acts once, after that of `_MODULE`."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name != _MODULE:
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path, target)
        if spec is None or spec.loader is None:
            return None
        run = spec.loader.exec_module

        def run_and_register(module: ModuleType) -> None:
            run(module)
            _hand_over(module)

        spec.loader.exec_module = run_and_register  # type: ignore[method-assign]
        return spec


_WATCHER = _Watcher()
