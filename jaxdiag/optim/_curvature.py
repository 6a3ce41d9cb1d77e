"""One step's Hessian diagonal, from the arguments of an optax `update`."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp

from jaxdiag import _checks as checks
from jaxdiag import _serialization as serialization
from jaxdiag._core.runtime.compiled import compiled
from jaxdiag._core.runtime.sharding import (
    AxisName,
    device_index,
    num_devices,
    varying_axes,
    varying_like,
)
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.vectors.collectives import collective_axes, untracked_exchanges
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Index, PyTree, Vector
from jaxdiag._curvature import exact
from jaxdiag._curvature.hessian_products import hessian_operator
from jaxdiag._curvature.objective import Objective
from jaxdiag._curvature.propagation.method import Propagating, estimate_diagonal
from jaxdiag._operators.methods.base import Method, Probing, Request, check_method
from jaxdiag._operators.methods.exact import Exact


def require(name: str, value: object, example: str) -> None:
    if value is None:
        raise ValueError(f"This update needs `{name}`. Call it as `update({example})`.")


def key_data(key: jax.Array) -> jax.Array:
    """A key as plain numbers, which any checkpoint can hold."""
    data = jax.random.key_data(checks.key(key))
    # `optax.inject_hyperparams` puts the key itself in the state.
    if not checks.is_traced(key) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        serialization.register_keys(type(key))
    return data


def step_key(data: jax.Array, count: jax.Array) -> jax.Array:
    return jax.random.fold_in(checks.from_key_data(data), count)


def maybe_traced_count(name: str, value: Index) -> Index:
    """A count, which `optax.inject_hyperparams` may have made a traced scalar."""
    return value if checks.is_traced(value) else checks.count(name, value)


def completed(space: Space, all_params: PyTree | None) -> Callable[[Vector], PyTree]:
    """Maps the leaves of `space` to the whole tree, of which `optax.masked` may hide a part."""
    if all_params is None:
        return space.argument
    whole = Space.of(all_params, "all_params")
    if missing := set(space.paths) - set(whole.paths):
        raise ValueError(f"`all_params` must contain `params`, but lacks `params{min(missing)}`.")

    def complete(point: Vector) -> PyTree:
        own = dict(zip(space.paths, point, strict=True))
        leaves = zip(whole.paths, whole.active, strict=True)
        return whole.argument([own.get(path, whole.leaves[i]) for path, i in leaves])

    return complete


def moving_space(space: Space, updates: PyTree) -> Space:
    """The parameters, less any whose gradient is None, as a float's is from `eqx.filter_grad`."""
    try:
        gradients = space.treedef.flatten_up_to(updates)
    except (TypeError, ValueError):  # An estimator may be given no gradients at all.
        return space
    held = {i for i in space.active if gradients[i] is None}
    return space.holding(held) if held < set(space.active) else space


class HiddenParameters(ValueError):
    """The loss failed without the parameters that `optax.masked` hides."""


@contextlib.contextmanager
def explained(space: Space, all_params: PyTree | None) -> Iterator[None]:
    """For a block that calls the user's loss, which may have expected more than it was given."""
    try:
        yield
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
        params = space.argument(space.point())
        structure = str(jax.tree.structure(params))
        if all_params is None and "MaskedNode" in structure:
            raise HiddenParameters(
                "`optax.masked` or `optax.partition` hid some of the parameters from this "
                "transformation, and the loss failed without them. Add `all_params=params` to "
                "`update`."
            ) from error
        if type(params).__module__.startswith("flax.nnx") and "State" in str(error):
            raise TypeError(
                "The loss is given the parameters as an `nnx.State`, and not as the module. Join "
                "them to the rest of it:\n"
                "    graph, _, rest = nnx.split(model, nnx.Param, ...)\n"
                "    optimizer.update(model, grads, obj_fn=lambda params: "
                "loss(nnx.merge(graph, params, rest, copy=True)))"
            ) from error
        if all_params is None and "None" in structure:
            error.add_note(
                "If `params` is a filtered model, the loss lacks what was filtered out. Pass the "
                "whole model as `params`, or add `all_params=model` to `update`."
            )
        raise


@dataclasses.dataclass(frozen=True)
class HessianSettings:
    num_probes: Index
    method: Method
    axis_name: AxisName

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_probes", maybe_traced_count("num_probes", self.num_probes))
        check_method(self.method)

    def objective(
        self, obj_fn: Callable[[PyTree], jax.Array], space: Space, all_params: PyTree | None
    ) -> Objective:
        require("obj_fn", obj_fn, "grads, state, params, obj_fn=lambda p: loss(p, batch)")
        checks.function("obj_fn", obj_fn, "It maps the parameters to the scalar loss.")
        complete = completed(space, all_params)
        with explained(space, all_params):
            found = self._over_replicas(lambda point: obj_fn(complete(point)), space.point())
        return found.without_effects()

    def _over_replicas(self, loss: Callable[[Vector], jax.Array], point: Vector) -> Objective:
        """An objective whose Hessian, averaged over the replicas, is that of their mean loss."""
        shared = Space.of(point, "params")
        replica = device_index(self.axis_name)
        usage = "is given the parameters alone."
        local = Objective.of(loss, shared.varying_like(replica), "obj_fn", usage)
        if self.axis_name is None or not collective_axes(local.function.program):
            return local

        def mean_loss(point: Vector) -> jax.Array:
            return jax.lax.pmean(local.function(varying_like(point, replica)), self.axis_name)

        return Objective.of(mean_loss, shared, "obj_fn")

    def diagonal(self, objective: Objective, key: jax.Array) -> Vector:
        """The signed estimate. Replicas use one key, and get one answer."""
        _warn_if_split(objective, key, self.axis_name)
        return over_replicas(compiled(HessianSettings._value, self, objective, key), self.axis_name)

    def with_errors(self, objective: Objective, key: jax.Array) -> tuple[Vector, Vector]:
        """The estimate on one replica, and its standard errors."""
        if isinstance(self.method, Exact):
            found = exact.every_entry(objective, "auto", Request(key, None, Schedule()))
            return found.value, found.stderr
        if isinstance(self.num_probes, int) or not self.method._needs_budget:
            count = int(self.num_probes) if self.method._needs_budget else None
            found = estimate_diagonal(
                objective, self.method, "auto", Request(key, count, Schedule())
            )
            return found.value, found.stderr
        average = self._open_ended_average(objective, Request(key, 1, Schedule()))
        stop = jnp.asarray(self.num_probes, jnp.int32)
        moments = average.read(average.advance(average.start(), jnp.int32(0), stop))
        return moments.mean, moments.stderr()

    def _value(self, objective: Objective, key: jax.Array) -> Vector:
        return self.with_errors(objective, key)[0]

    def _open_ended_average(self, objective: Objective, request: Request) -> Average:
        if isinstance(self.method, Propagating):
            return self.method._average_of_loss(objective, "auto", request)[0]
        if isinstance(self.method, Probing):
            return self.method._average(hessian_operator(objective, "auto"), request)
        raise TypeError(
            f"{type(self.method).__name__} needs `num_probes` at compile time. With "
            '`optax.inject_hyperparams`, add `static_args=["num_probes"]`.'
        )


def _warn_if_split(objective: Objective, key: jax.Array, replicas: AxisName) -> None:
    """Warns of what `hessian_diagonal` refuses, since such an optimizer does take steps."""
    program = objective.function.program
    differing = varying_axes([objective.space.point(), key])
    untracked = untracked_exchanges(program) - set(jax.tree.leaves(replicas))
    if axes := collective_axes(program) & differing | untracked:
        checks.warn(
            f"`obj_fn` exchanges data over the mesh axis {min(repr(axis) for axis in axes)}, along "
            "which the parameters or the probes may differ between devices, so its curvature "
            "estimate is biased. For data-parallel replicas, pass `axis_name`. Otherwise call the "
            "optimizer outside `jax.shard_map`, on sharded arrays."
        )


def over_replicas(diagonal: Vector, axis_name: AxisName) -> Vector:
    num_devices(axis_name)
    return diagonal if axis_name is None else jax.lax.pmean(diagonal, axis_name)
