"""All the inputs as one vector. Laws of one family are joined, since each costs its own kernels."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxdiag._core.runtime import host
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._sensitivity.distributions import families
from jaxdiag._sensitivity.distributions.discrete import Discrete
from jaxdiag._sensitivity.distributions.distribution import Distribution
from jaxdiag._sensitivity.expansion.basis import Basis, degree_for
from jaxdiag._sensitivity.points.inputs import Inputs
from jaxdiag._sensitivity.points.sampling import level

_BISECTIONS = 60  # Enough for float64. In float32, the later ones change nothing.


@dataclasses.dataclass(frozen=True)
class JoinedInputs:
    """Its methods take one point, as a vector in the order of the leaves of `Inputs.space`.

    Attributes:
        entries: The entries of the parts, one after another. None if they are in order.
    """

    parts: list[Distribution]
    entries: np.ndarray | None
    size: int
    dtype: np.dtype

    @classmethod
    def of(cls, laws: Inputs) -> "JoinedInputs":
        specs, kinds = laws.space.specs, dict[Any, list[int]]()
        for i, (law, spec) in enumerate(zip(laws.laws, specs, strict=True)):
            kinds.setdefault(
                (type(law), spec.dtype) if type(law) in families.ALL else i, []
            ).append(i)

        def joined(leaves: list[int]) -> Distribution:
            def join(*parameters: Any) -> Any:
                xp = jnp if any(isinstance(x, jax.core.Tracer) for x in parameters) else np
                pairs = zip(parameters, leaves, strict=True)
                own = [
                    xp.broadcast_to(xp.asarray(x, specs[i].dtype), specs[i].shape) for x, i in pairs
                ]
                return xp.concatenate([x.ravel() for x in own])

            own = [laws.laws[i] for i in leaves]
            return own[0] if len(own) == 1 else jax.tree.map(join, *own)

        edges, order = trees.offsets(x.size for x in specs), sum(kinds.values(), list[int]())
        entries = np.concatenate([np.arange(edges[i], edges[i + 1], dtype=np.int32) for i in order])
        parts, dtype = (
            list(map(joined, kinds.values())),
            trees.wide_dtype(*(x.dtype for x in specs)),
        )
        return cls(parts, None if order == sorted(order) else entries, laws.space.size, dtype)

    @property
    def space(self) -> Space:
        return Space.of(jax.ShapeDtypeStruct((self.size,), self.dtype), "inputs")

    def _by_part(self, function: Any, *vectors: jax.Array) -> Any:
        """Joins the results of `function(law, *pieces)`, whose first axes are those of the law."""
        laws = [law._as_arrays() for law in self.parts]
        specs = [law._spec() for law in laws]
        ordered = [x if self.entries is None else x[self.entries] for x in vectors]
        pieces = [trees.unflatten(x, [spec.shape for spec in specs]) for x in ordered]

        def join(*found: jax.Array) -> jax.Array:
            dtype = self.dtype if trees.is_inexact(found[0]) else None
            pairs = zip(found, specs, strict=True)
            rows = [
                jnp.asarray(x, dtype).reshape(spec.size, *x.shape[spec.ndim :]) for x, spec in pairs
            ]
            whole = jnp.concatenate(rows)
            return whole if self.entries is None else whole[jnp.argsort(self.entries)]

        return jax.tree.map(join, *map(function, laws, *pieces))

    def levels(self, words: jax.Array) -> jax.Array:
        return self._by_part(lambda law, own: level(own, law._spec().dtype), words)

    def values(self, u: jax.Array) -> jax.Array:
        return self._by_part(lambda law, own: law._draw(own.astype(law._spec().dtype))[0], u)

    def coordinates(self, u: jax.Array) -> jax.Array:
        """The t of `Basis`."""

        def of_law(law: Distribution, own: jax.Array) -> jax.Array:
            if isinstance(law, Discrete):
                return law.read(law.coordinates, own.astype(law._spec().dtype))
            if isinstance(law, families.Uniform):  # Φ⁻¹ is slow to compile.
                return 2 * own - 1
            return jnp.where(_is_unbounded(law), special.ndtri(own), 2 * own - 1)

        return self._by_part(of_law, u)

    def stretches(self, u: jax.Array) -> jax.Array:
        """The factors that turn ∂f/∂x into the slope of `Basis`. A discrete input's is NaN."""

        def of_law(law: Distribution, own: jax.Array, t: jax.Array) -> jax.Array:
            if isinstance(law, Discrete):
                return jnp.full_like(own, jnp.nan)
            narrow = own.astype(law._spec().dtype)
            steepness = jax.jvp(lambda u: law._draw(u)[0], (narrow,), (jnp.ones_like(narrow),))[1]
            density, weight = (
                jnp.exp(-t * t / 2) / (2 * np.pi) ** 0.5,
                jnp.sqrt(own * (1 - own) / 2),
            )
            return steepness.astype(own.dtype) * jnp.where(_is_unbounded(law), density, weight)

        return self._by_part(of_law, u, self.coordinates(u))

    def basis(self) -> Basis:
        degree = degree_for(self.size)

        def of_law(law: Distribution) -> Basis:
            shape = law._spec().shape
            if isinstance(law, Discrete):
                return Basis(
                    law.centres[..., :degree], law.norms[..., :degree], jnp.zeros(shape, bool)
                )
            with host.numpy_rules():
                flat = Basis.continuous(_is_unbounded(law).ravel(), degree, self.dtype)
            return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), flat)

        return self._by_part(of_law)

    def levels_between(self, x: jax.Array) -> jax.Array:
        """The least and the greatest level that gives x, as two rows. They differ at an atom."""
        least = float(jnp.finfo(jnp.float32).epsneg)

        def edge(is_greatest: jax.Array) -> jax.Array:
            def halve(
                _: jax.Array, ends: tuple[jax.Array, jax.Array]
            ) -> tuple[jax.Array, jax.Array]:
                middle = (ends[0] + ends[1]) / 2
                value = self.values(middle)
                is_below = (value < x) | (is_greatest & (value == x))
                return jnp.where(is_below, middle, ends[0]), jnp.where(is_below, ends[1], middle)

            start = jnp.full_like(x, least), jnp.full_like(x, 1 - least)
            low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, start)
            return jnp.where(is_greatest, low, high)

        return jax.vmap(edge)(jnp.array([False, True]))


def _is_unbounded(law: Distribution) -> jax.Array:
    low, high = getattr(law, "low", -np.inf), getattr(law, "high", np.inf)
    return jnp.broadcast_to(jnp.isinf(low) | jnp.isinf(high), law._spec().shape)
