"""Blocks that send back random u and w with E[u·wᵀ] = M, and so keep the estimate unbiased."""

import jax
import jax.numpy as jnp

from jaxdiag._core.runtime.chunks import in_chunks
from jaxdiag._core.statistics import norms
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.trees import Scalar, Vector
from jaxdiag._curvature.backprop.backward import Source, send_through
from jaxdiag._curvature.backprop.cotangents import Cotangents, Diagonal
from jaxdiag._curvature.backprop.squares import along_operand
from jaxdiag._curvature.backprop.state import State
from jaxdiag._curvature.backprop.weights import Weights
from jaxdiag._curvature.propagation import factors
from jaxdiag._curvature.propagation.blocks import Block
from jaxdiag._curvature.propagation.curvature import Curvature, CurvatureAt
from jaxdiag._programs.dataflow import independence
from jaxdiag._programs.operations.dot import Contraction
from jaxdiag._programs.operations.rule import other_axes

_LEAST_CHANGE = 0.01  # Of an entry of an operand, relative to the typical one.


class Exact(Source):
    """A diagonal M needs no probe. On weights, as in weight decay, it is all there is to know."""

    def __init__(self, curvature: Curvature) -> None:
        self._curvature = curvature

    def send(self, state: State, signs: Vector) -> None:
        diagonal = self._curvature.at(state).without_sums()
        for value, m in zip(self._curvature.group, diagonal, strict=True):
            state.send(value, Cotangents(diagonal=Diagonal(m)))


class Sampled(Source):
    """Any block, with the factor that suits its structure."""

    def __init__(self, curvature: Curvature) -> None:
        self._curvature = curvature
        graph = curvature.block.graph
        group = curvature.group
        self._complex = [trees.is_complex(graph.types[v]) for v in group]
        # A complex input takes one array of signs for each of its parts.
        self.signed = [
            v for v, two in zip(group, self._complex, strict=True) for _ in range(1 + two)
        ]
        known = zip(group, curvature.structure.independence, strict=True)
        self.at_values = {v: axes[: len(graph.shape(v))] for v, axes in known}

    def _pair(self, state: State, product: CurvatureAt) -> factors.Pair:
        curvature = self._curvature
        if curvature.is_diagonal:
            return factors.entrywise(product)
        if len(curvature.group) > 1 or any(self._complex) or not curvature.fully_coupled_axes():
            return factors.balanced(product)
        block = curvature.block
        return factors.by_rows(
            product,
            curvature.fully_coupled_axes(),
            curvature.structure.coupled_axes(),
            is_softmax=block.is_softmax,
            is_head=state.plan.independence.keys().isdisjoint(block.outputs),
        )

    def send(self, state: State, signs: Vector) -> None:
        curvature = self._curvature
        if not (curvature.is_diagonal or curvature.block.is_softmax):
            state.materialize(curvature.block.outputs)
        if len(curvature.group) > 1 or any(self._complex):
            return self.send_share(state, signs, curvature.at(state), 1.0)

        def sides(is_positive: jax.Array) -> jax.Array:
            own = jnp.where(is_positive, 1, -1).astype(signs[0].dtype)
            return self._sides(state, [own], curvature.at(state))[0]

        # The factors take a dozen arrays of the input's size, and that may be a model's logits.
        coupled = curvature.structure.coupled_axes()
        rows = [2 + axis for axis in other_axes(signs[0].ndim - 1, coupled)]
        probes = in_chunks(sides, signs[0] > 0, rows)
        state.send(curvature.group[0], Cotangents(probes=probes))

    def send_share(self, state: State, signs: Vector, product: CurvatureAt, share: Scalar) -> None:
        """Sends u and w for `share` times M."""
        found = self._sides(state, signs, product)
        for value, sides in zip(self._curvature.group, found, strict=True):
            state.send(value, Cotangents(probes=trees.scaled(sides, share**0.5)))

    def _sides(self, state: State, signs: Vector, product: CurvatureAt) -> Vector:
        """For each input, u and w along axis 0."""
        given = iter(signs)
        real = [
            jnp.stack([next(given), next(given)], -1) if two else next(given)
            for two in self._complex
        ]
        pairs = zip(*jax.vmap(self._pair(state, product))(real), strict=True)
        sides = [jnp.stack([u, w.astype(u.dtype)]) for u, w in pairs]
        # JAX's cotangents are conjugated.
        return [
            jax.lax.complex(x[..., 0], -x[..., 1]) if is_complex else x
            for x, is_complex in zip(sides, self._complex, strict=True)
        ]


class Bilinear(Source):
    """A product of x and y, as in attention, a gate or a recurrence. Its M is [[0, B], [Bᵀ, 0]].

    Signs are put on x alone: with a = s∘z and b = Bᵀ(z/s), E[a·bᵀ] = B. A coin decides, for each
    probe, between u = (√2·a, 0), w = (0, √2·b) and the other way round. An entry's noise is then
    the product of its effects on x and on y, where sending both halves both ways would give the
    sum of their squares. The scale s makes a and b alike in size beside the other blocks' vectors.

    Args:
        made_by_blocks: The values that a nonlinear block makes, such as attention's weights.
        keys: Attention's keys. Shifting them all changes nothing, which b respects but a does not.
    """

    def __init__(
        self, block: Block, weights: Weights, made_by_blocks: set[int], keys: set[int]
    ) -> None:
        (op,) = block.ops
        graph = block.graph

        def preference(position: int) -> tuple[bool, bool, int]:
            value = op.inputs[position]
            return value in weights or value in keys, value not in made_by_blocks, graph.size(value)

        self._op = op
        self._position = min((0, 1), key=preference)
        x, y = op.inputs[self._position], op.inputs[1 - self._position]
        self._by_entry = op.is_a(Contraction) and x in made_by_blocks and y not in weights
        at_x = independence.of_signs(self, graph.shape(x))
        self.signed = [x]
        self.at_values = {x: at_x}
        self.through = {(op, 1 - self._position): independence.to_result(op, self._position, at_x)}

    def send(self, state: State, signs: Vector) -> None:
        op = self._op
        gradient = state.gradient(op.outputs[0])
        x, y = (state.tape.values[op.inputs[i]] for i in (self._position, 1 - self._position))
        scale = jax.lax.stop_gradient(
            self._scale(*(trees.widen(jnp.asarray(a)) for a in (x, y, gradient)))
        )
        coins = state.whole.coins().reshape(-1, *[1] * scale.ndim)
        z = 2**0.5 * trees.widen(signs[0])
        z = jnp.stack([jnp.where(coins, z, 0), jnp.where(coins, 0, z)])
        # To autodiff, w follows the loss's scale and u does not, as in the other blocks.
        growth = norms.growth(trees.widen(gradient))
        scales = jnp.stack([scale, trees.scaled(scale, growth)])[:, None].astype(z.dtype)
        state.send(op.inputs[self._position], Cotangents(probes=scales * z))
        send_through(state, op, 1 - self._position, (factors.inverse(scales) * z)[::-1], gradient)

    def _scale(self, x: jax.Array, y: jax.Array, gradient: jax.Array) -> jax.Array:
        """s² is the size of B's rows times that of a change in y, over that of a change in x.

        A change is taken to be in proportion to the operand's size.
        """
        pairs = self._op.aligned_axes(self._position) or {}
        summed = tuple(axis for axis in range(gradient.ndim) if axis not in pairs.values())
        rows = along_operand(self._op, self._position, _norm(gradient, summed))
        if not self._op.is_a(Contraction):  # A gate and its input move by about as much.
            return jnp.sqrt(rows)
        ratio = (_root_mean_square(y) / _root_mean_square(x)).astype(rows.dtype)
        if self._by_entry:
            # A small attention weight changes little, so it can take a large scale.
            relative = jnp.abs(x) / _root_mean_square(x) + _LEAST_CHANGE
            return jnp.sqrt(rows * ratio / relative.astype(rows.dtype))
        return jnp.sqrt(rows * ratio / 2)  # Noise on x tends to reach more parameters.


def _norm(x: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    if not axes:
        return jnp.abs(x)
    unit, inverse = norms.unit_and_inverse(jnp.abs(x).max())
    return unit * jnp.sqrt(norms.relative_square(jnp.abs(x), inverse).sum(axes, keepdims=True))


def _root_mean_square(x: jax.Array) -> jax.Array:
    """Or 1 for an operand that is all zero, such as a recurrence's first state."""
    size = jnp.sqrt(jnp.mean(x**2))
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)
