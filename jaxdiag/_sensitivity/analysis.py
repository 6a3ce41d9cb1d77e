"""Averaging a model's derivatives over points."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.buffers import zeros_like_result
from jaxdiag._core.sampling.packing import packing_for
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import Stream
from jaxdiag._core.statistics import moments, norms
from jaxdiag._core.statistics.moments import Moments, Samples
from jaxdiag._core.statistics.shape import Shape
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Index, PyTree, Vector
from jaxdiag._programs.tracing.programs import traced
from jaxdiag._sensitivity.models.runner import AnyModel
from jaxdiag._sensitivity.points.groups import Groups, group_sum, members_of
from jaxdiag._sensitivity.points.inputs import Point, Rescale
from jaxdiag._sensitivity.points.sampling import Sampling
from jaxdiag._sensitivity.results.flat import Flat
from jaxdiag._sensitivity.results.precision import Ingredients, Measures, Precision, Spread
from jaxdiag._sensitivity.results.sensitivity import Design, Sensitivity, assemble
from jaxdiag._sensitivity.results.sums import RunningSums, Terms, pool

Sums = tuple[RunningSums, Precision]


class Constants(NamedTuple):
    median: Vector
    deviation: Vector
    poincare: Vector
    units: Vector | None  # Only when rescaling.
    rescale: Rescale


class _Sample(NamedTuple):
    terms: Terms
    # For the covariance: s = (x − median)/σ, and s·f. Both are None without distributions.
    score: Vector | None
    score_times_output: Vector | None


class _State(NamedTuple):
    plain: Moments  # Of the leaves of a `_Sample`.
    # Of s·f − τ·g/σ, regressed on s. That gives its spread about s·E f, which is not known yet.
    jumps: Moments | None
    shape: Shape  # Of the output.


@dataclasses.dataclass(frozen=True)
class Analysis:
    space: Space
    names: tuple[str, ...] | None
    constants: Constants | None
    groups: Groups | None
    drop_invalid: bool
    schedule: Schedule
    may_jump: bool = True

    def run(
        self,
        model: AnyModel,
        draw: Callable[[jax.Array], Point],
        count: int,
        points: Sampling | None = None,
    ) -> Sensitivity:
        """Without `points`, the samples are the user's own."""
        members = members_of(self.groups, self.space, self.names)
        size = count if points is None else points.size
        sums_from = self._summing(model, members, draw, count, size)

        def add_replicate(total: Sums, first: Index) -> tuple[Sums, None]:
            sums, precision = sums_from(first)
            pooled = pool([total[0], sums.as_replicate()])
            return (pooled, Precision.pooled([total[1], precision.as_replicate()])), None

        if points is None or points.replicates == 1:
            sums, precision = sums_from(0)
        else:
            nothing = zeros_like_result(lambda: sums_from(0))
            (sums, precision), _ = points.each_replicate(add_replicate, nothing)
        output = sums.means.output + jnp.asarray(model.offset, sums.means.output.dtype)
        sums = sums._replace(means=sums.means._replace(output=output))
        design = Design(self._poincare(), members)
        source = self._source("given samples" if points is None else points.label, members)
        return assemble(sums, precision, design, source, self.names, model.outputs)

    def _summing(
        self,
        model: AnyModel,
        members: dict[str, PyTree],
        draw: Callable[[jax.Array], Point],
        count: int,
        size: int,
    ) -> Callable[[Index], Sums]:
        """A function that sums the `size` points from a given one."""
        example = draw(self.schedule.first_index())
        sample_at = traced(lambda point: self._sample(model, point, members), example)
        layout, _ = sample_at.output
        max_batch = min(model.max_batch, size)
        packing = packing_for(jax.tree.leaves(layout), max_batch)
        jump_packing = packing_for(layout.score_times_output or [], max_batch)

        def measure(point: Point) -> tuple[Samples, Samples | None, jax.Array]:
            sample, valid = sample_at(point)
            weights = None
            if self.drop_invalid:
                sample = jax.tree.map(lambda x: jnp.where(valid, x, 0), sample)
                weights = packing.pack([valid.astype(x.dtype) for x in jax.tree.leaves(sample)])
            plain = Samples(packing.pack(jax.tree.leaves(sample)), weights, ~valid)
            if sample.score is None or sample.score_times_output is None:
                return plain, None, sample.terms.output
            gaps = _minus(sample.score_times_output, jax.tree.leaves(sample.terms.stein_gradient))
            scores = [jnp.broadcast_to(s, x.shape) for s, x in zip(sample.score, gaps, strict=True)]
            jumps = Samples(jump_packing.pack(gaps), jump_packing.pack(scores))
            return plain, jumps, sample.terms.output

        stream = Stream.of(draw, measure, count, self.schedule, max_batch=max_batch)

        def summarize(batch: tuple[Samples, Samples | None, jax.Array]) -> _State:
            plain, jumps, outputs = batch
            of_jumps = None if jumps is None else jump_packing.summarize(jumps)
            return _State(packing.summarize(plain), of_jumps, Shape.of(outputs))

        def absorb(old: _State, batch: PyTree, _: Index) -> _State:
            new = summarize(batch)
            jumps = None if old.jumps is None or new.jumps is None else [old.jumps, new.jumps]
            return _State(
                moments.merge([old.plain, new.plain]),
                None if jumps is None else moments.merge(jumps),
                old.shape.plus(new.shape),
            )

        def sums_from(first: Index) -> Sums:
            start = zeros_like_result(lambda: summarize(stream.batch(0, 1)))
            plain, jumps, shape = stream.fold(absorb, start, first, size)
            axis_name = self.schedule.axis_name
            state = _State(
                packing.unpacked(moments.merge([plain], axis_name)),
                None if jumps is None else jump_packing.unpacked(moments.merge([jumps], axis_name)),
                shape.over_devices(axis_name),
            )
            return _sums(
                state, jax.tree.structure(layout), self.drop_invalid, self.may_jump, model.eps
            )

        return sums_from

    def _sample(
        self, model: AnyModel, point: Point, members: dict[str, PyTree]
    ) -> tuple[_Sample, jax.Array]:
        pack = self.space.result
        y, jacobian = model.value_and_jacobian(point)
        valid = trees.all_finite([y, *jacobian])
        y = trees.widen(y)

        def output_like(g: jax.Array) -> jax.Array:
            return jnp.broadcast_to(y.reshape(y.shape + (1,) * (g.ndim - y.ndim)), g.shape)

        def times(gradient: Vector, factors: Vector) -> Vector:
            pairs = zip(gradient, factors, strict=True)
            return [trees.scaled(g, jnp.broadcast_to(factor, g.shape)) for g, factor in pairs]

        # log(−1) is NaN, yet JAX gives it a finite derivative.
        gradient = [
            jnp.where(jnp.isfinite(output_like(g)), trees.widen(g), jnp.nan) for g in jacobian
        ]
        stein_gradient = stein_square = score = score_times_output = None
        if self.constants is not None and point.kernels is not None:
            weighted = times(gradient, point.kernels)
            inverse = [1 / deviation for deviation in self.constants.deviation]
            stein_gradient = pack(times(weighted, inverse))
            stein_square = pack(times(weighted, gradient))
            score = times(_minus(point.x, self.constants.median), inverse)
            score_times_output = times([output_like(g).astype(g.dtype) for g in gradient], score)
            if self.constants.units is not None:
                gradient = times(gradient, self.constants.units)
        square = pack(times(gradient, gradient))
        sums = {name: group_sum(square, member) for name, member in members.items()}
        terms = Terms(y, pack(gradient), square, stein_gradient, stein_square, sums)
        return _Sample(terms, score, score_times_output), valid

    def _poincare(self) -> PyTree:
        if self.constants is None:
            return None
        constants, units = self.constants.poincare, self.constants.units
        if units is not None:
            constants = [c / h**2 for c, h in zip(constants, units, strict=True)]
        return self.space.result(constants)

    def _source(self, sampling: str, members: dict[str, PyTree]) -> str:
        """Runs can be merged if this is the same."""
        rescale = self.constants is not None and self.constants.rescale
        notes = {
            "inputs rescaled to [−1, 1]": rescale and rescale != "std",
            "inputs in standard deviations": rescale == "std",
            "invalid samples dropped": self.drop_invalid,
            f"groups {sorted(members)}": members,
        }
        return "; ".join([sampling, *(note for note, applies in notes.items() if applies)])


def _minus(a: Vector, b: Vector) -> Vector:
    return [x - y for x, y in zip(a, b, strict=True)]


def _sums(
    state: _State, layout: jax.tree_util.PyTreeDef, drop_invalid: bool, may_jump: bool, eps: float
) -> Sums:
    """What is stored of a run of independent samples."""
    plain, jumps, shape = state
    invalid = plain.flagged
    assert invalid is not None
    kept = plain.count - invalid if drop_invalid else plain.count
    mean, spread, stderr = (
        layout.unflatten(x) for x in (plain.mean, plain.spread, plain.stderr(kept))
    )
    sums = RunningSums(
        mean.terms, spread.terms.output, kept, stderr.terms.measures, kept, plain.count, invalid
    )
    flat = Flat(mean.terms.square, shape.mean.ndim)

    def measures(terms: Terms) -> Measures:
        stein = None if jumps is None else flat.join(terms.stein_square)
        return Measures(flat.join(terms.square), stein)

    by_sample = Spread(kept, measures(mean.terms), measures(spread.terms))
    variance = shape.deviation**2
    variance_spread = shape.variance_stderr() * jnp.sqrt(shape.count * (shape.count - 1))
    means = Ingredients(variance, None, None, None, None)
    spreads = Ingredients(variance_spread, None, None, None, None)
    if jumps is not None:
        stein, stein_spread = (flat.join(each.terms.stein_gradient) for each in (mean, spread))
        centre = shape.mean[..., None].astype(stein.dtype)
        covariance = flat.join(mean.score_times_output) - centre * flat.join(mean.score)
        off_centre = (flat.join(jumps.mean) - centre) * norms.root(flat.join(jumps.weight))
        about_zero = norms.hypot(flat.join(jumps.spread), off_centre)
        jump = covariance - stein
        # ‖terms − their mean‖² is ‖terms‖² − N·mean².
        share = (
            jump
            * jnp.sqrt(shape.count).astype(jump.dtype)
            / jnp.where(about_zero > 0, about_zero, 1)
        )
        jump_spread = about_zero * norms.root(jnp.maximum(1 - share**2, 0.01))
        means = Ingredients(variance, stein, by_sample.mean.stein_square, covariance, jump)
        spreads = Ingredients(
            variance_spread,
            stein_spread,
            by_sample.spread.stein_square,
            jump_spread + stein_spread,  # An upper bound, and near the truth where there is a jump.
            jump_spread,
        )
        if not may_jump:
            means, spreads = (x._replace(jump=jnp.zeros_like(jump)) for x in (means, spreads))
    return sums, Precision(by_sample, Spread(kept, means, spreads), jnp.float32(eps))
