"""Each input's main effect as a cosine series, from gradients.

In the level u of an input, the functions φₖ = √2·cos(kπu) are orthonormal. By parts, f has the
coefficients

    cₖ = E[f·φₖ] = −E[∂f/∂u·√2·sin(kπu)]/(kπ)

and the input's own variance is Σcₖ² (Roustant, Gamboa and Iooss, arXiv:1906.09883). The series of
an unbounded input converges slowly, so the linear term β·s comes out first, for the standardized
input s. By Stein's identity, β = σ·E[τ·∂f/∂x]/E[τ]. The rest has coefficients rₖ, and the variance
is β² + Σrₖ². A square is estimated as a product from different replicates, which has no bias.

Arrays have axes for the replicates, the outputs, the inputs and the terms, in that order.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxdiag._runtime.buffers import zeros_like_result
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stream import Stream
from jaxdiag._sensitivity.indices.units import Units
from jaxdiag._sensitivity.models.traced import TracedModel
from jaxdiag._sensitivity.points.inputs import Inputs, Point
from jaxdiag._sensitivity.points.sampling import Sampling
from jaxdiag._statistics.norms import batch_sum
from jaxdiag._vectors import trees
from jaxdiag._vectors.trees import Index, PyTree, Vector

TERMS = 48
_COMPARED = 8  # The first terms are also found from f's values, which do see a jump.
_FREQUENCIES = np.pi * np.arange(1, TERMS + 1)
_TABLE = 2**20  # Entries of a batch's table of sines.
_SCORES = np.linspace(-5.2, 5.2, 320)  # Nodes in the normal score, to integrate over one input.
_LEVELS = scipy.special.ndtr(_SCORES)
_JUMP_TEST, _LEAST_JUMP = 6, 0.005  # A ratio of mean squares, and a share of f's deviation.

_contract = functools.partial(jnp.einsum, precision="highest")


def _waves(wave: PyTree, u: jax.Array) -> jax.Array:
    frequencies = jnp.asarray(_FREQUENCIES, u.dtype).reshape((1,) * u.ndim + (-1,))
    return math.sqrt(2) * wave(u[..., None] * frequencies)


class _Sample(NamedTuple):
    y: jax.Array
    u: jax.Array
    slope: jax.Array  # σ·∂f/∂x
    stretch: jax.Array  # ds/du
    kernel: jax.Array  # τ/σ²


class _Means(NamedTuple):
    powers: jax.Array  # Of the output: the first, second and fourth, along the last axis.
    by_gradient: jax.Array  # cₖ
    of_input: jax.Array  # The same for s, from the same points.
    by_value: jax.Array  # f·φₖ
    waves: jax.Array  # φₖ
    kernel: jax.Array
    stein: jax.Array  # τ·∂f/∂x/σ
    stein_square: jax.Array  # τ·(∂f/∂x)²
    square: jax.Array  # (σ·∂f/∂x)²
    energy: (
        jax.Array
    )  # w·(∂f/∂u)², w·(∂f/∂u)·(ds/du) and w·(ds/du)², for a w that fades at the ends.

    @classmethod
    def summed(cls, batch: _Sample) -> "_Means":
        y, u, slope, stretch, kernel = batch
        sines = -_waves(jnp.sin, u) / jnp.asarray(_FREQUENCIES, u.dtype)[None, None]
        cosines = _waves(jnp.cos, u)
        along = slope * stretch[:, None]
        faded = (jnp.minimum(1, _FREQUENCIES[-1].item() * jnp.minimum(u, 1 - u)) * stretch)[:, None]
        return cls(
            batch_sum(jnp.stack([y, y**2, y**4], -1)),
            _contract("boi,bik->oik", along, sines),
            _contract("bi,bik->ik", stretch, sines)[None],
            _contract("bo,bik->oik", y, cosines),
            batch_sum(cosines[..., :_COMPARED])[None],
            batch_sum(kernel)[None],
            batch_sum(kernel[:, None] * slope),
            batch_sum(kernel[:, None] * slope**2),
            batch_sum(slope**2),
            batch_sum(jnp.stack([faded**2 * slope**power for power in (2, 1, 0)], -1)),
        )


def _others(x: jax.Array) -> jax.Array:
    """For each replicate, the mean of the others."""
    return (x.sum(0, keepdims=True) - x) / (len(x) - 1)


def lesser(a: jax.Array, b: jax.Array) -> jax.Array:
    """Of two bounds, the one that is less on average over the replicates."""
    return jnp.where(b.mean(0, keepdims=True) < a.mean(0, keepdims=True), b, a)


def _squares(x: jax.Array) -> jax.Array:
    """For each replicate, a figure whose mean estimates x² with no bias, and has its error."""
    products = x * _others(x)
    return 2 * products - products.mean(0, keepdims=True)


@dataclasses.dataclass(frozen=True)
class Series:
    """All is in the outputs' units."""

    laws: Inputs
    points: Sampling
    schedule: Schedule
    means: _Means
    at_nodes: jax.Array  # Each standardized input, at each of the `_SCORES`.
    has_linear_term: jax.Array
    poincare: jax.Array  # C/σ²

    @classmethod
    def of(
        cls, model: TracedModel, laws: Inputs, points: Sampling, units: Units, schedule: Schedule
    ) -> "Series":
        dtype = trees.wide_dtype(units.unit.dtype, *(spec.dtype for spec in laws.space.specs))

        def flat(leaves: Vector) -> jax.Array:
            return trees.flatten(leaves).astype(dtype)

        sigma = flat(laws.each(lambda law: law._deviation()))
        # In very small or large units, τ and C are out of range, though σ is not.
        info = jnp.finfo(dtype)
        is_known = (sigma**2 > info.tiny / info.eps**2) & (sigma**2 < info.max * info.eps)
        at_nodes = jax.vmap(lambda u: flat(laws.each(lambda law: law._quantile(u))))(
            jnp.asarray(_LEVELS, dtype)
        )
        at_nodes -= at_nodes[len(_SCORES) // 2][None]
        spread = at_nodes[np.searchsorted(_SCORES, 1)] - at_nodes[np.searchsorted(_SCORES, -1)]
        deviation = jnp.where(is_known, sigma, jnp.where(spread > 0, spread, 1))
        pairs = points.pairs(laws.space)

        def draw(k: jax.Array) -> tuple[Vector, Point, Vector]:
            levels = laws.levels(pairs(k)[0])
            ones = [jnp.ones_like(u) for u in levels]
            point, tangents = jax.jvp(laws.point_at, (levels,), (ones,))
            return levels, point, tangents.x

        def measure(drawn: tuple[Vector, Point, Vector]) -> _Sample:
            levels, point, stretch = drawn
            y, jacobian = model.value_and_jacobian(point)
            rows = jnp.concatenate([g.reshape(y.size, -1).astype(dtype) for g in jacobian], 1)
            slope = rows * deviation[None] / units.unit.astype(dtype)[:, None]
            kernels = [
                k + jnp.zeros_like(x) for k, x in zip(point.kernels or [], point.x, strict=True)
            ]
            kernel = jnp.where(is_known, flat(kernels) / deviation**2, jnp.nan)
            y = units.measured(y).astype(dtype)
            return _Sample(y, flat(levels), slope, flat(stretch) / deviation, kernel)

        most = min(model.max_batch, _batch_limit(laws, points))
        stream = Stream.of(draw, measure, points.count, schedule, max_batch=most)
        means = _replicate_means(stream, points, _Means.summed)
        poincare = jnp.where(
            is_known, flat(laws.each(lambda law: law._poincare())) / deviation**2, jnp.nan
        )
        has_linear_term = (means.kernel > 0).all((0, 1)) & jnp.isfinite(means.kernel).all((0, 1))
        standardized = at_nodes / deviation[None]
        return cls(laws, points, schedule, means, standardized, has_linear_term, poincare)

    @functools.cached_property
    def _beta(self) -> jax.Array:
        return jnp.where(self.has_linear_term[None, None], self.means.stein / self.means.kernel, 0)

    @functools.cached_property
    def _rest(self) -> jax.Array:
        return self.means.by_gradient - self._beta[..., None] * self.means.of_input

    @functools.cached_property
    def coefficients(self) -> jax.Array:
        """cₖ, with the linear term's own by quadrature. That cancels much of the noise."""
        dtype = self.at_nodes.dtype
        weights = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
        cosines = _waves(jnp.cos, jnp.asarray(_LEVELS, dtype))
        of_input = _contract("n,ni,nk->ik", jnp.asarray(weights, dtype), self.at_nodes, cosines)
        of_input = jnp.where(self.has_linear_term[:, None], of_input, 0)
        return self._rest + self._beta[..., None] * of_input[None, None]

    @functools.cached_property
    def first(self) -> jax.Array:
        """Each input's own variance."""
        return _squares(self._beta) + _squares(self._rest).sum(-1)

    @functools.cached_property
    def _energy_left(self) -> jax.Array:
        """The mean of (∂f/∂u)² that the series leaves: that of its tail, and of interactions."""
        square, mixed, of_input = jnp.moveaxis(self.means.energy.mean(0), -1, 0)
        beta = self._beta.mean(0)
        frequencies = jnp.asarray(_FREQUENCIES**2, beta.dtype)
        captured = _contract("oik,k->oi", _squares(self._rest).mean(0), frequencies)
        return jnp.maximum(square - 2 * beta * mixed + beta**2 * of_input - captured, 0)

    @property
    def tail(self) -> jax.Array:
        """An allowance for the terms left out. Term k has (kπ)² times its variance as its energy,
        which bounds those. At the ends of the range, the last octave stands for them."""
        last_octave = jnp.maximum(_squares(self._rest[..., TERMS // 2 :]).mean(0).sum(-1), 0)
        return last_octave + self._energy_left / _FREQUENCIES[-1].item() ** 2

    @property
    def interaction(self) -> jax.Array:
        """A guess at the variance of each input's interactions, exact if they are linear in u."""
        return self._energy_left / 12

    @property
    def upper(self) -> jax.Array:
        """The bound of `dgsm` on the variance that involves each input, or infinity."""
        bounds = (
            self.poincare[None, None] * self.means.square,
            self.means.stein_square / self.means.kernel,
        )
        a, b = (jnp.where(jnp.isfinite(x).all(0, keepdims=True), x, jnp.inf) for x in bounds)
        return lesser(a, b)

    @functools.cached_property
    def mean(self) -> jax.Array:
        return self.means.powers[..., 0].mean(0)

    @functools.cached_property
    def plain_variance(self) -> jax.Array:
        return self.means.powers[..., 1].mean(0) - self.mean**2

    @property
    def excess(self) -> jax.Array:
        """About the squared relative error that independent points would leave in f's variance."""
        _, square, fourth = self.means.powers.mean(0).T
        return (fourth / square**2 - 1) / self.points.count

    @functools.cached_property
    def _misfit(self) -> jax.Array:
        """The first coefficients from f's values, less those from its gradients."""
        by_value = self.means.by_value[..., :_COMPARED]
        centred = by_value - self.mean[None, :, None, None] * self.means.waves
        return centred - self.coefficients[..., :_COMPARED]

    @property
    def unseen(self) -> jax.Array:
        """As much variance as may lie in jumps that the gradients missed."""
        size = jnp.linalg.norm(self._misfit.mean(0), axis=-1)
        return size * (size + 2 * jnp.sqrt(jnp.maximum(self.first.mean(0), 0)))

    @property
    def jumps(self) -> jax.Array:
        misfit = self._misfit
        squared = jnp.sum(misfit.mean(0) ** 2, -1)
        noise = misfit.var(0, ddof=1).sum(-1) / len(misfit)
        return squared > _JUMP_TEST * noise + _LEAST_JUMP**2 * self.plain_variance[:, None]

    def fitted(self, used: jax.Array) -> "Fitted":
        """The main effects of the inputs that are `used`."""
        own = jnp.where(used[None, :, :, None], self.coefficients, 0)
        return Fitted(self, own, _others(own))


@dataclasses.dataclass(frozen=True)
class Fitted:
    """An additive model h, as a control variate. Each replicate uses the others' coefficients b.

    For any variance of f, that of f − h is sampled, and 2b·c − b·b is added. That has no bias, and
    far less noise if f is nearly additive.
    """

    series: Series
    own: jax.Array
    others: jax.Array

    @property
    def explained(self) -> jax.Array:
        return jnp.sum(self.others * (2 * self.own - self.others), -1)

    def effects(self, k: jax.Array, words: Vector) -> jax.Array:
        """Each input's part of h, at a point of sample k."""
        u = trees.flatten(self.series.laws.levels(words)).astype(self.own.dtype)
        b = self.others[k // self.series.points.size]
        return jnp.sum(b * _waves(jnp.cos, u)[None], -1)

    def variance(self) -> jax.Array:
        """f's, for each replicate. This goes through the points again, but does not run f."""
        series = self.series
        points, laws = series.points, series.laws
        pairs = points.pairs(laws.space)
        silent = dataclasses.replace(series.schedule, progress=None)

        def powers(k: jax.Array) -> jax.Array:
            h = self.effects(k, pairs(k)[0]).sum(-1)
            return jnp.stack([h, h**2], -1)

        stream = Stream.of(
            lambda k: k, powers, points.count, silent, max_batch=_batch_limit(laws, points)
        )
        h, h_squared = jnp.moveaxis(_replicate_means(stream, points, batch_sum), -1, 0)
        f, f_squared, _ = jnp.moveaxis(series.means.powers, -1, 0)
        product = jnp.where(self.others != 0, self.others * series.means.by_value, 0).sum((-2, -1))
        centre = (f - h).mean(0, keepdims=True)
        rest = f_squared - 2 * product + h_squared - 2 * centre * (f - h) + centre**2
        return self.explained.sum(-1) + rest


def _batch_limit(laws: Inputs, points: Sampling) -> int:
    return min(points.size, max(_TABLE // (laws.space.size * TERMS), 1))


def _replicate_means(stream: Stream, points: Sampling, summed: PyTree) -> PyTree:
    """The mean, for each replicate, of what `summed` adds up over a batch."""
    axis_name = stream.schedule.axis_name

    def add(total: PyTree, batch: PyTree, _: Index) -> PyTree:
        return jax.tree.map(jnp.add, total, summed(batch))

    def of_replicate(number: jax.Array) -> PyTree:
        nothing = zeros_like_result(lambda: summed(stream.batch(0, 1)))
        total = stream.fold(add, nothing, number * points.size, points.size)
        total = total if axis_name is None else jax.lax.psum(total, axis_name)
        return jax.tree.map(lambda x: x / points.size, total)

    return jax.lax.map(of_replicate, jnp.arange(points.replicates, dtype=jnp.int32))
