"""An estimate over a whole data set, one batch at a time."""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.buffers import zeros_like_result
from jaxdiag._core.runtime.compiled import reusable
from jaxdiag._core.sampling.progress import Bar, Progress, reporter
from jaxdiag._core.statistics.description import of_weighted_mean
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.weighted import WeightedSum
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.trees import PyTree, Scalar
from jaxdiag._operators.estimators.batches import as_arrays, is_pair, num_examples

Estimator = Callable[[PyTree, Any, Any], Estimate]
Arguments = tuple[Any, ...]
Step = Callable[..., tuple[WeightedSum, jax.Array]]


def over_batches(
    estimator: Estimator,
    params: PyTree,
    batches: Iterable[Any],
    key: jax.Array | None = None,
    *,
    weight: Callable[[Any], Any] | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """The weighted mean of an estimate over a data set, Σ wᵦ·estimateᵦ / Σ wᵦ.

    It compiles once for each shape of batch, and its memory does not grow with their number.

    If every batch's estimate has a standard error, the result's is the probes' noise: how far it
    is from the exact value on this data set. With one probe for each batch, it comes from the
    differences between batches. It then also counts the luck of which examples are in the data
    set, so for this data set it is too wide, if anything. It takes at least two batches.

    Args:
        estimator: `estimator(params, batch, key)` gives an `Estimate` of one batch's mean, as
            `functools.partial(gauss_newton_diagonal, model, loss)` does.
        params: Any pytree.
        batches: Any iterable of batches, which is read once: a list, a generator or a loader. In a
            batch, tensors become arrays, mappings become dicts, and text becomes None.
        key: A PRNG key. Each batch gets its own from it. Without one, `estimator` gets None.
        weight: `weight(batch)` gives wᵦ; by default, the number of examples. If the estimator
            averages over tokens, count those. A batch of weight 0 is skipped.
        progress: True for a bar, or a function of `(done, total)`, which count batches. `total`
            is None if `batches` has no length.

    >>> import functools
    >>> estimator = functools.partial(jd.gauss_newton_diagonal, jnp.multiply, "squared_error")
    >>> batches = [(jnp.full(6, 1.0), jnp.zeros(6)), (jnp.full(2, 3.0), jnp.zeros(2))]
    >>> float(jd.over_batches(estimator, 1.0, batches, jax.random.key(0)).value)
    3.0
    """
    checks.function("estimator", estimator, "It is called as `estimator(params, batch, key)`.")
    if weight is not None:
        checks.function("weight", weight, "It is called as `weight(batch)`.")
    iterable = hasattr(batches, "__iter__") or hasattr(batches, "__getitem__")
    if not iterable or isinstance(batches, Mapping):
        raise TypeError(
            f"`batches` must be an iterable of batches, got {checks.describe(batches)}. For one "
            "batch, write `[batch]`."
        )
    run = _Run(estimator, params, None if key is None else checks.key(key))
    report = reporter(progress)
    total = _length(batches)
    try:
        for number, given in enumerate(batches):
            batch = as_arrays(given)
            run.add(number, batch, _weight_of(batch, weight or _num_examples, number))
            if report is not None:
                report(number + 1, total)
    finally:
        if isinstance(report, Bar):
            report.close()
    return run.mean()


def _length(batches: Any) -> int | None:
    try:
        return len(batches)
    except (TypeError, NotImplementedError):  # A loader over a stream has `__len__`, but refuses.
        return None


def _num_examples(batch: PyTree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(batch)]
    lengths = {shape[0] for shape in shapes if shape}
    if len(lengths) != 1 and is_pair(batch) and (labels := num_examples(batch[1])):
        return labels  # The inputs of a batch of graphs, for one, have other lengths.
    if len(lengths) != 1:
        raise ValueError(
            f"The number of examples in a batch cannot be told from its shapes, {shapes}. Put the "
            "examples along axis 0 of every array, or pass `weight=lambda batch: ...`."
        )
    return lengths.pop()


def _weight_of(batch: PyTree, weight: Callable[[Any], Any], number: int) -> Scalar:
    found = checks.non_negative(f"weight(batch {number})", weight(batch))
    return found.astype(float) if checks.is_traced(found) else found


class _Run:
    """The sum over the batches so far, and a compiled step for each shape."""

    def __init__(self, estimator: Estimator, params: PyTree, key: jax.Array | None) -> None:
        leaves, structure = jax.tree.flatten(params)
        arrays = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.Array | np.ndarray)}

        def estimate(
            arrays: dict[int, jax.Array], key: jax.Array | None, number: jax.Array, batch: PyTree
        ) -> Estimate:
            whole = jax.tree.unflatten(structure, [arrays.get(i, x) for i, x in enumerate(leaves)])
            own = None if key is None else jax.random.fold_in(key, number)
            return _checked(estimator(whole, batch, own))._uncalibrated()

        # The `jit` is new for each run, so it cannot be stale. It spares a second trace.
        self._estimate = jax.jit(estimate)
        self._shared = jax.tree.map(jnp.asarray, arrays), key
        self._steps: dict[Hashable, Step] = {}
        self._results: list[Estimate] = []  # The shapes of each step's estimate.
        self._sum: WeightedSum | None = None
        self._finished: jax.Array | None = None  # Of the last step, whose sum the next overwrites.
        self._unit: Scalar = 1.0

    @functools.cached_property
    def _joined(self) -> Joined:
        return Joined.of(jax.tree.leaves(self._results[0].value))

    def add(self, number: int, batch: PyTree, weight: Scalar) -> None:
        if not checks.is_traced(weight) and weight == 0:
            return
        if self._sum is None:  # Relative weights stay in range, whatever their unit.
            self._unit = jnp.where(weight > 0, weight, 1) if checks.is_traced(weight) else weight
        share = weight / self._unit
        arguments = *self._shared, np.int32(number), batch
        leaves, structure = jax.tree.flatten(batch)
        shape = structure, *(jax.typeof(leaf) for leaf in leaves)
        if shape not in self._steps:
            self._steps[shape] = self._new_step(share, arguments)
        previous = self._finished
        self._sum, self._finished = self._steps[shape](share, arguments, self._sum)
        # The loader prepares one batch while another is worked on, but runs no further ahead.
        jax.block_until_ready(previous)

    def _new_step(self, weight: Scalar, arguments: Arguments) -> Step:
        result = self._estimate.eval_shape(*arguments)
        self._results.append(result)
        _check_alike(self._results[0], result)

        def part(weight: Scalar, arguments: Arguments) -> WeightedSum:
            found, has_bias = self._estimate(*arguments), self._results[0]._bias is not None
            return WeightedSum.of(found, jnp.asarray(weight, float), self._joined, has_bias)

        def step(
            weight: Scalar, arguments: Arguments, so_far: WeightedSum
        ) -> tuple[WeightedSum, jax.Array]:
            total = so_far.plus(part(weight, arguments))
            return total, total.totals.weight > 0

        if self._sum is None:
            self._sum = zeros_like_result(functools.partial(part, weight, arguments))
        return reusable(step, weight, arguments, self._sum, donate_last=True)

    def mean(self) -> Estimate:
        if self._sum is None:
            raise ValueError(
                "`batches` gave no batch with a weight above 0. A generator can be read only once: "
                "make a new one for each call."
            )
        description = of_weighted_mean([result._description for result in self._results])
        return _mean(
            self._sum, self._joined, jax.tree.structure(self._results[0].value), description
        )


_mean = jax.jit(WeightedSum.mean, static_argnums=(1, 2, 3))


def _checked(result: object) -> Estimate:
    if not isinstance(result, Estimate) or np.ndim(result.num_probes):
        raise TypeError(
            f"`estimator` must return one `Estimate`, got {checks.describe(result)}. Return the "
            "whole result, and not its `value`."
        )
    return result


def _check_alike(first: Estimate, other: Estimate) -> None:
    shapes = [jax.tree.map(lambda x: list(x.shape), each.value) for each in (first, other)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise ValueError(
            f"`estimator` must give the same shapes for every batch, got {shapes[0]} and "
            f"{shapes[1]}."
        )
