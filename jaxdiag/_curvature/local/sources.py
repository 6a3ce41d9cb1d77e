"""Sources that send a diagonal back, pass one on, or turn one into random cotangents.

A diagonal that passes a layer stands in for a matrix whose other entries are dropped, as in
HesScale (Elsayed et al., arXiv:2406.03276). `footprints` says where that is allowed.
"""

import functools
from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp

from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop.backward import Source
from jaxdiag._curvature.backprop.cotangents import Cotangents, Diagonal
from jaxdiag._curvature.backprop.squares import squared_pull_back
from jaxdiag._curvature.backprop.state import Bypass, State
from jaxdiag._curvature.local.crossings import Crossing
from jaxdiag._curvature.local.steps import Steps
from jaxdiag._curvature.propagation import factors
from jaxdiag._curvature.propagation.blocks import Block, Step
from jaxdiag._curvature.propagation.sources import Sampled
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.dataflow.graph import Graph, Op


class RowWise(Sampled):
    """A norm over the last axis. A weight moves one entry of each row, so near it diag(M) will do.

    Far from it, a norm acts as a multiple D of the identity in each row. If D's sign varies between
    rows, those terms cancel. If not, as when the loss wants larger outputs, they add up, and can be
    several times the Gauss-Newton term. So the share (ΣD/Σ|D|)² of M is sampled, and reaches
    every weight without bias. The rest goes back as a diagonal.
    """

    def send(self, state: State, signs: Vector) -> None:
        curvature = self._curvature
        state.materialize(curvature.block.outputs)
        product = curvature.at(state)
        (d,) = jax.lax.stop_gradient(product.without_sums())
        share = (d.sum() * factors.inverse(jnp.abs(d).sum())) ** 2
        self.send_share(state, signs, product, share)
        diagonal = factors.diagonal_of_rows(product, curvature.fully_coupled_axes())
        state.send(curvature.group[0], Cotangents(diagonal=Diagonal((1 - share) * diagonal)))


class BySlopes(Source):
    """Takes the diagonal at an entrywise step's outputs to its inputs, times its squared slopes.

    A block is taken whole, since the slopes of its operations add before they are squared.
    """

    def __init__(self, step: Step, steps: Steps) -> None:
        self._step = step
        self._steps = steps

    def send(self, state: State, signs: Vector) -> None:
        for output in self._step.outputs:
            if (diagonal := state.take_diagonal(output)) is None:
                continue
            for value in dict.fromkeys(self._steps.inputs(self._step)):
                left, right = self._steps.slopes(self._step, state, value, output)
                passed = _summed_to(
                    trees.times(diagonal, left * right), state.plan.graph.shape(value)
                )
                state.send(value, Cotangents(diagonal=Diagonal(passed)))


def _summed_to(x: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """The transpose of broadcasting an entrywise operation's operand."""
    copied = [axis for axis in range(x.ndim) if not shape or shape[axis] < x.shape[axis]]
    return norms.sum_over(x, copied).reshape(shape) if copied else x


class CrossTerms(Source):
    """Those between the inputs of an entrywise step: of the diagonal at its outputs, and if it is a
    product, of its own curvature too."""

    def __init__(
        self, step: Step, crossings: Mapping[tuple[int, int], Crossing], steps: Steps
    ) -> None:
        self._step = step
        self._crossings = crossings
        self._steps = steps

    def send(self, state: State, signs: Vector) -> None:
        step = self._step
        for pair, crossing in self._crossings.items():
            # Each has a coefficient with the first input on the left, and the reverse.
            terms: list[tuple[jax.Array, ...]] = []
            if isinstance(step, Block) and step.is_bilinear:
                terms.append((trees.widen(state.gradient(step.outputs[0])),) * 2)
            for output in step.outputs:
                if (diagonal := state.arrived.get(output, Cotangents()).diagonal) is not None:
                    a, b = (self._steps.slopes(step, state, v, output) for v in pair)
                    sides = trees.times(a[0], b[1]), trees.times(b[0], a[1])
                    terms.append(tuple(trees.times(diagonal.mean, each) for each in sides))
            if terms:
                both = [functools.reduce(jnp.add, side) for side in zip(*terms, strict=True)]
                crossing.send(
                    state, self._steps, both if crossing.view.value == pair[0] else both[::-1]
                )


class Resampled(Source):
    """Turns the diagonal m at a value into random cotangents, with E[u·wᵀ] = diag(m)."""

    def __init__(self, value: int, graph: Graph) -> None:
        self.signed = [value]
        self.at_values = {value: independence.of_signs(self, graph.shape(value))}

    def send(self, state: State, signs: Vector) -> None:
        (value,) = self.signed
        if (diagonal := state.take_diagonal(value)) is not None:
            state.send(value, Cotangents(probes=_sampled(diagonal, signs[0])))


class PartlyResampled(Source):
    """At a linear operation, the diagonal `passes` to some operands, such as a layer's weight.

    Those that are `sampled` get random cotangents in its place, and any others get nothing.
    """

    def __init__(self, op: Op, passes: Collection[int], sampled: Collection[int]) -> None:
        self._op = op
        self._passes = passes
        self._sampled = sampled
        self.signed = op.outputs if sampled else ()
        at_result = independence.of_signs(self, op.result_shape())
        self.through = {(op, position): at_result for position in sampled}

    def send(self, state: State, signs: Vector) -> None:
        op = self._op
        diagonal = state.take_diagonal(op.outputs[0])
        if diagonal is None:
            return
        for position in self._passes:
            passed = squared_pull_back(op, state.operands(op), position)(diagonal)
            state.send(op.inputs[position], Cotangents(diagonal=Diagonal(passed)))
        if self._sampled:
            probes = state.typed_like(op.outputs[0], _sampled(diagonal, signs[0]))
            state.bypasses[op] = Bypass(self._sampled, probes)


def _sampled(diagonal: jax.Array, signs: jax.Array) -> jax.Array:
    scale, rest = factors.balanced_roots(diagonal)
    return jnp.stack([trees.times(factor[None], signs) for factor in (scale, rest)])
