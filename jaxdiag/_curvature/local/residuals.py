"""The cross term between a residual stream h and a branch b(h) that is several layers deep.

A diagonal D at h + b(h) goes back to h as D, the branch's squares, and the cross term 2·D∘c, where
c is the diagonal of b's Jacobian J. A trained branch takes back part of its input, so c is
negative. Without it, D would grow with every block that it passes.

The backward pass multiplies by Jᵀ anyway: the loss's gradient g at the branch's end comes back to
h as Δ = Jᵀg. So g serves as a probe, and c ≈ Σ g∘Δ / Σ g∘g over a token's features. Random probes
would serve too, but c would then depend on which of them share a batch.
"""

import dataclasses

import jax
import jax.numpy as jnp

from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.backprop.backward import Source
from jaxdiag._curvature.backprop.cotangents import Cotangents, Diagonal
from jaxdiag._curvature.backprop.state import State
from jaxdiag._curvature.local.steps import Steps
from jaxdiag._curvature.propagation.blocks import Step, ops_of
from jaxdiag._curvature.propagation.factors import inverse
from jaxdiag._programs.dataflow.graph import Graph

_MOST = 0.5  # Of |c|. Beyond it, the direct path's share 1 + 2c would change its sign.
_DOUBT = 2  # How many times its noise is taken off the size of c. SmolLM2 and the zoo set it.


@dataclasses.dataclass(frozen=True)
class Branch:
    """The steps from the `first` to the `last` make the value `end` from the value `stream`."""

    stream: int
    end: int
    first: Step
    last: Step

    @classmethod
    def between(cls, stream: int, end: int, graph: Graph, steps: Steps) -> "Branch | None":
        """None unless `end` is made from `stream`, and has its shape."""
        number, last = steps.maker(end, graph)
        if last is None or graph.shape(stream) != graph.shape(end) or stream in steps.weights:
            return None
        wanted, first = {end}, None
        for step in reversed(steps.network.steps[graph][: number + 1]):
            if not wanted.isdisjoint(step.outputs):
                reads = {v for op in ops_of(step) for v in op.reads}
                first = step if stream in reads else first
                wanted |= reads - {stream}
        return None if first is None else cls(stream, end, first, last)


class EnteringBranch(Source):
    """Notes g, and the gradient that the stream has from elsewhere."""

    def __init__(self, branch: Branch) -> None:
        self._branch = branch

    def send(self, state: State, signs: Vector) -> None:
        branch = self._branch
        if branch in state.notes:
            state.notes[branch] += [state.gradient(v) for v in (branch.end, branch.stream)]


class LeavingBranch(Source):
    """Sends the cross term to the stream, once Δ has arrived there."""

    def __init__(self, branch: Branch, features: list[int]) -> None:
        self._branch = branch
        self._features = features

    def send(self, state: State, signs: Vector) -> None:
        if self._branch not in state.notes:
            return
        coefficient, g, before = map(trees.widen, state.notes.pop(self._branch))
        change = trees.widen(state.gradient(self._branch.stream)) - before
        _, unit = norms.unit_and_inverse(jnp.abs(g).max())
        c = _slope(g * unit, change * unit, self._features)
        state.send(self._branch.stream, Cotangents(diagonal=Diagonal(coefficient * c)))


def _slope(g: jax.Array, change: jax.Array, features: list[int]) -> jax.Array:
    """c for each token, shrunk towards 0 by the share of its size that is noise.

    With few features, or a branch that is not trained, noise is nearly all that one probe shows.
    """
    squares = norms.sum_over(g * g, features)
    c = norms.sum_over(g * change, features) * inverse(squares)
    # Both are means over the tokens, which count by their squares.
    noise = jnp.sum(norms.sum_over((g * (change - c * g)) ** 2, features) * inverse(squares))
    kept = jnp.maximum(1 - _DOUBT * noise * inverse(jnp.sum(squares * c**2)), 0)
    return jnp.clip(kept * c, -_MOST, _MOST)
