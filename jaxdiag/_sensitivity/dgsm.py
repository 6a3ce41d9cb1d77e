"""Derivative-based global sensitivity measures, from distributions or from samples."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._sampling.progress import Progress
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sensitivity.analysis import Analysis, Constants, Groups, Point
from jaxdiag._sensitivity.distribution import Distribution
from jaxdiag._sensitivity.result import Sensitivity
from jaxdiag._sensitivity.sampling import level, random_words, replicate_size, sobol_words
from jaxdiag._tracing.compiled import compiled
from jaxdiag._tracing.sharding import AxisName
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree


def dgsm(
    f: Callable[[PyTree], Any],
    inputs: PyTree,
    key: jax.Array,
    *,
    num_samples: int,
    sampling: str = "random",
    batch_size: int | None = None,
    replicates: int = 8,
    rescale: bool = False,
    groups: Groups | None = None,
    drop_invalid: bool = False,
    mode: str = "auto",
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Sensitivity:
    """Estimates νᵢ = E[(∂f/∂xᵢ)²] for every input, with bounds on its total Sobol index.

    Args:
        f: Takes one point, with the structure of `inputs`, and returns a scalar or an array. The
            bounds need it to be continuous: derivatives do not see a jump.
        inputs: A pytree of independent distributions. Numbers and arrays among them are held
            fixed, and come back as None.
        key: A PRNG key.
        num_samples: How many points to evaluate.
        sampling: "random", or "sobol", which is far more accurate for smooth models of few
            inputs. It needs `num_samples` to be `replicates` times a power of two.
        batch_size: How many points to `vmap` together. It changes speed and memory only.
        replicates: The independent Sobol scrambles from which the standard error is taken.
        rescale: Differentiate with each input's range mapped to [−1, 1], so that inputs in
            different units compare. It does not change the Sobol bounds.
        groups: Maps a name to a function that picks entries from the inputs' tree. Their sums,
            with errors and bounds, are in the result's `groups`.
        drop_invalid: Leave out points where f or a derivative is not finite, which otherwise make
            the result NaN. If any is dropped, the Sobol bounds are unavailable.
        mode: "forward", "reverse", or "auto" for the cheaper of the two that traces.
        axis_name: Inside `jax.shard_map`, a mesh axis whose devices share the points.
        progress: Called on the host as `progress(done, total)` after each batch.

    >>> inputs = {"a": jd.Uniform(0, 1), "b": jd.Normal(0, 2)}
    >>> result = jd.dgsm(lambda x: x["a"] + 3 * x["b"], inputs, jax.random.key(0), num_samples=64)
    >>> float(result.value["a"]), float(result.value["b"])
    (1.0, 9.0)
    """
    checks.function("f", f)
    key = checks.key(key)
    count = checks.count("num_samples", num_samples)
    schedule = Schedule(batch_size, axis_name, progress)
    sobol = checks.choice("sampling", sampling, ("random", "sobol")) == "sobol"
    replicates = checks.count("replicates", replicates, minimum=2) if sobol else 1
    size = replicate_size(count, replicates) if sobol else count

    def compute() -> Sensitivity:
        space, laws = _input_space(inputs, rescale)
        words = (
            sobol_words(key, space.shapes, size, replicates) if sobol else random_words(key, space)
        )

        def draw(k: jax.Array) -> Point:
            levels = [
                level(word, spec.dtype) for word, spec in zip(words(k), space.specs, strict=True)
            ]
            drawn = [law._draw(u) for law, u in zip(laws, levels, strict=True)]
            kernels = space.cast([jnp.asarray(kernel) for _, kernel in drawn])
            return Point([x for x, _ in drawn], kernels)

        def each(constant: Callable[[Any], Any]) -> list[jax.Array]:
            return space.cast([jnp.asarray(constant(law)) for law in laws])

        constants = Constants(
            each(lambda law: law._deviation()),
            each(lambda law: law._poincare()),
            each(lambda law: (law.high - law.low) / 2) if rescale else None,
        )
        analysis = Analysis(f, space, constants, groups, drop_invalid, mode, schedule)
        source = f"Sobol sampling in replicates of {size}" if sobol else "random sampling"
        return analysis.run(draw, count, source, replicates)

    return compiled(compute)


def dgsm_from_samples(
    f: Callable[[PyTree], Any],
    samples: PyTree,
    *,
    batch_size: int | None = None,
    groups: Groups | None = None,
    drop_invalid: bool = False,
    mode: str = "auto",
    axis_name: AxisName = None,
    progress: Progress | None = None,
) -> Sensitivity:
    """The mean of (∂f/∂xᵢ)² over given points, whose inputs may be correlated.

    The standard error takes the points to be independent of one another. The Sobol bounds need
    distributions, and are NaN. The other arguments are those of `dgsm`.

    Args:
        samples: A pytree of arrays with one point for each index of their first axis. Integer
            arrays are passed to `f`, and come back as None.

    >>> samples = jnp.array([[1.0, 2.0], [3.0, 4.0]])
    >>> jd.dgsm_from_samples(lambda x: x[0] * x[1], samples).value.tolist()
    [10.0, 5.0]
    """
    checks.function("f", f)
    schedule = Schedule(batch_size, axis_name, progress)
    whole = Space.of(samples, "samples")
    arrays = {i: x for i, x in enumerate(whole.leaves) if i in whole.active or np.ndim(x)}
    lengths = {np.shape(x)[:1] for x in arrays.values()}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "Every array in `samples` must have the points along its first axis, got shapes "
            f"{[np.shape(x) for x in arrays.values()]}."
        )
    columns = {i: jnp.asarray(x) for i, x in arrays.items()}
    shapes = {i: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for i, x in columns.items()}
    one = [shapes.get(i, leaf) for i, leaf in enumerate(whole.leaves)]
    space = Space.of(jax.tree.unflatten(whole.treedef, one), "samples")

    def draw(k: jax.Array) -> Point:
        row = {i: column.at[k].get(mode="promise_in_bounds") for i, column in columns.items()}
        return Point([row.pop(i) for i in space.active], None, row)

    analysis = Analysis(f, space, None, groups, drop_invalid, mode, schedule)
    return compiled(lambda: analysis.run(draw, lengths.pop()[0], "given samples"))


def _input_space(inputs: PyTree, rescale: bool) -> tuple[Space, list[Distribution]]:
    found, treedef = jax.tree.flatten_with_path(inputs, lambda x: isinstance(x, Distribution))
    laws = {}
    leaves = []
    for i, (path, leaf) in enumerate(found):
        name = f"`inputs{jax.tree_util.keystr(path)}`"
        if isinstance(leaf, Distribution):
            ends = getattr(leaf, "low", -np.inf), getattr(leaf, "high", np.inf)
            if rescale and not all(checks.is_traced(x) or np.isfinite(x).all() for x in ends):
                raise ValueError(
                    f"`rescale=True` needs bounded inputs, and {name} is unbounded. Rank by "
                    "`sobol_upper`, which has no units, or use `TruncatedNormal`."
                )
            laws[i] = leaf._as_arrays()
        elif not (isinstance(leaf, numbers.Number | str) or hasattr(leaf, "dtype")):
            raise TypeError(
                f"{name} is {checks.describe(leaf)}. Use a jaxdiag distribution such as `Uniform`, "
                "or `FromQuantile` for any other."
            )
        leaves.append(laws[i]._spec() if i in laws else leaf)
    if not laws:
        raise TypeError(
            "`inputs` holds no distribution. Pass a pytree such as `{'a': jaxdiag.Uniform(0, 1)}`; "
            "for an array of points, use `dgsm_from_samples`."
        )
    return Space.of(jax.tree.unflatten(treedef, leaves), "inputs", list(laws)), list(laws.values())
