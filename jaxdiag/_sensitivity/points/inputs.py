"""A user's tree of distributions, and the points that are drawn from it."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag import _checks as checks
from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.vectors.order import KeyOrder
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._programs.dataflow import continuity
from jaxdiag._programs.tracing.programs import traced
from jaxdiag._sensitivity.distributions.discrete import Discrete
from jaxdiag._sensitivity.distributions.distribution import Distribution, FromQuantile
from jaxdiag._sensitivity.distributions.salib import NamedVector
from jaxdiag._sensitivity.distributions.tabulated import from_scipy, is_from_scipy
from jaxdiag._sensitivity.points.groups import Groups
from jaxdiag._sensitivity.points.sampling import level

Rescale: TypeAlias = bool | Literal["std"]

_NUDGE = 1 / 64  # In probability. A finite difference never reaches further than this.
_TYPICAL = (0.4731, 0.6173, 0.3259, 0.7841, 0.1567)  # A model may be singular at the median.


class Point(NamedTuple):
    x: Vector
    kernels: Vector | None = None  # τ(x)
    companions: dict[int, jax.Array] | None = None  # Sampled leaves that are not floating point.
    scales: Vector | None = None  # For finite differences: signed, and towards the middle.


@dataclasses.dataclass(frozen=True)
class Inputs:
    space: Space
    laws: list[Distribution]  # One for each leaf of `space`.
    keys: KeyOrder

    @classmethod
    def of(cls, inputs: PyTree, *, may_be_discrete: bool = False) -> "Inputs":
        found, treedef = jax.tree.flatten_with_path(inputs, _is_law)
        has_laws = any(_is_law(leaf) for _, leaf in found)
        if not has_laws and isinstance(inputs, Mapping) and "bounds" in inputs:
            raise TypeError("`inputs` is a SALib problem. Pass `from_salib(problem)`.")
        laws = {}
        for i, (path, leaf) in enumerate(found):
            name = f"`inputs{jax.tree_util.keystr(path)}`"
            if _is_law(leaf):
                laws[i] = leaf if isinstance(leaf, Distribution) else from_scipy(leaf, name)
                if isinstance(laws[i], Discrete) and not may_be_discrete:
                    raise TypeError(
                        f"{name} is not a continuous distribution, so `f` has no derivative in it. "
                        "`sobol_indices` takes discrete inputs."
                    )
            elif not (isinstance(leaf, numbers.Number | str) or hasattr(leaf, "dtype")):
                raise TypeError(
                    f"{name} is {checks.describe(leaf)}. Use a distribution such as `Uniform`, or "
                    "a frozen one from `scipy.stats`; for a table of points, `dgsm_from_samples`."
                )
        if not laws:
            raise TypeError(
                "`inputs` holds no distribution. Pass a pytree such as "
                "`{'a': jaxdiag.Uniform(0, 1)}`; for an array of points, use `dgsm_from_samples`."
            )
        leaves = [
            laws[i]._as_arrays()._spec() if i in laws else x for i, (_, x) in enumerate(found)
        ]
        space = Space.of(jax.tree.unflatten(treedef, leaves), "inputs", list(laws))
        return cls(space, list(laws.values()), KeyOrder.of(inputs, _is_law))

    @property
    def _vector(self) -> NamedVector | None:
        only = self.laws[0]
        return only if len(self.laws) == 1 and isinstance(only, NamedVector) else None

    @property
    def names(self) -> tuple[str, ...] | None:
        """The user's own name for each entry."""
        return None if self._vector is None else self._vector.names

    def groups(self, given: Groups | None) -> Groups | None:
        """Those that were asked for, or else the problem's own."""
        if given is not None or self._vector is None or self._vector.groups is None:
            return given
        pairs = list(zip(self._vector.names, self._vector.groups, strict=True))
        return {group: [name for name, own in pairs if own == group] for _, group in pairs}

    def each(self, figure: Callable[[Any], Any]) -> Vector:
        """A figure of each law, for each of its entries."""
        pairs = zip(self.laws, self.space.specs, strict=True)
        found = [jnp.broadcast_to(figure(law._as_arrays()), spec.shape) for law, spec in pairs]
        return self.space.cast(found)

    def check_rescaling(self, rescale: Rescale) -> None:
        if isinstance(rescale, str):
            checks.choice("rescale", rescale, ["std"])
        elif rescale:
            for law, path in zip(self.laws, self.space.paths, strict=True):
                ends = getattr(law, "low", -np.inf), getattr(law, "high", np.inf)
                if not all(checks.is_traced(x) or np.isfinite(x).all() for x in ends):
                    raise ValueError(
                        f"`rescale=True` needs bounded inputs, and `inputs{path}` is unbounded. "
                        'Pass `rescale="std"`, or rank by `sobol_interval`, which has no units.'
                    )

    def units(self, rescale: Rescale) -> Vector:
        """What each input is measured in: its deviation, half its range, or its own unit."""
        if rescale == "std":
            return self.each(lambda law: law._deviation())
        return self.each(lambda law: (law.high - law.low) / 2 if rescale else 1.0)

    def example(self) -> Point:
        """A point of the right types, to trace with."""
        zeros = [jnp.zeros(spec.shape, spec.dtype) for spec in self.space.specs]
        return Point(varying_like(zeros, self.laws))

    def result_like(self) -> PyTree:
        return self.keys.applied(self.space.result(self.space.specs))

    def may_jump(self) -> bool:
        """Whether a user's own quantile function may, as that of a discrete law does."""
        own = [law._as_arrays() for law in self.laws if isinstance(law, FromQuantile)]
        return any(continuity.may_jump(traced(law.quantile, law._spec()).program) for law in own)  # type: ignore[attr-defined]

    def typical(self, attempt: int) -> Point:
        """One point, which is known at trace time unless a parameter is traced."""
        with jax.ensure_compile_time_eval():
            return Point(self.each(lambda law: law._quantile(_TYPICAL[attempt])))

    def levels(self, words: Vector) -> Vector:
        return [level(w, spec.dtype) for w, spec in zip(words, self.space.specs, strict=True)]

    def point_at(self, levels: Vector) -> Point:
        laws = [law._as_arrays() for law in self.laws]
        drawn = [law._draw(u) for law, u in zip(laws, levels, strict=True)]
        # The gradient in an input that several devices share would be summed over them.
        xs = varying_like([x for x, _ in drawn], laws)
        return Point(xs, self.space.cast([jnp.asarray(k) for _, k in drawn]))

    def point(self, words: Vector, *, with_scales: bool = False) -> Point:
        levels = self.levels(words)
        point = self.point_at(levels)
        if not with_scales:
            return point
        leaves = zip(self.laws, levels, point.x, strict=True)
        return point._replace(scales=[_scale(law._as_arrays(), u, x) for law, u, x in leaves])


def _is_law(leaf: object) -> bool:
    return isinstance(leaf, Distribution) or is_from_scipy(leaf)


def _scale(law: Distribution, u: jax.Array, x: jax.Array) -> jax.Array:
    """The interquartile range, or less where the density is high, as at a log-uniform's low end."""
    spread = law._quantile(0.75) - law._quantile(0.25)
    inwards = jnp.where(u < 0.5, 1, -1).astype(u.dtype)
    local = jnp.abs(law._draw(u + inwards * _NUDGE)[0] - x) / (2 * _NUDGE)
    return inwards * jnp.where(local > 0, jnp.minimum(local, spread), spread)
