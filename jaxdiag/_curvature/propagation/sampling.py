"""One unbiased sample of the diagonal of H = Σ JᵦᵀMᵦJᵦ."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxdiag._curvature.propagation import factors
from jaxdiag._curvature.propagation.chain_rule import ChainRule, Curvature
from jaxdiag._curvature.propagation.products import gradient_products
from jaxdiag._sampling import probes
from jaxdiag._tracing.graph import Graph
from jaxdiag._tracing.sharding import varying_like
from jaxdiag._vectors import trees
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import Vector

Sampler = tuple[Callable[[jax.Array], list[Vector]], Callable[[list[Vector]], Vector]]
"""The signs of probe k, and the sample that they give."""

_Term = tuple[Space, Callable[[Vector], Vector]]
"""Where a part of the diagonal wants signs, and its sample from them."""


def sampler(chain: ChainRule, key: jax.Array) -> Sampler:
    known = [trees.widen(jnp.zeros_like(x)) for x in chain.point]
    pairs: list[tuple[Curvature, factors.Pair]] = []
    pilot_key, *keys = jax.random.split(key, 3)
    tied = [curvature for curvature in chain.curvatures if curvature.tied_weight is not None]
    for number, curvature in enumerate(c for c in chain.curvatures if c.tied_weight is None):
        space, product = _space(chain, curvature.inputs), curvature.product
        pilot, ones = jax.random.fold_in(pilot_key, number), list(map(jnp.ones_like, space.point()))
        program = Graph(product, ones)
        if program.downstream(program.inputs).isdisjoint(program.outputs):
            continue  # Piecewise linear, as ReLU is.
        if not program.is_diagonal():
            pairs.append((curvature, factors.coupled(product, space, pilot, curvature.is_last)))
        elif set(curvature.inputs) <= set(chain.leaves):  # Weight decay needs no probe.
            for v, diagonal in zip(curvature.inputs, product(ones), strict=True):
                known[chain.leaves.index(v)] += diagonal
        else:
            pairs.append((curvature, factors.elementwise(product(ones))))
    terms = [_blocks(chain, pairs)] if pairs else []
    terms += [_tied_layers(chain, tied)] if tied else []

    def draw(index: jax.Array) -> list[Vector]:
        signs = [probes.sign_vector(k, index, s) for k, (s, _) in zip(keys, terms, strict=False)]
        return varying_like(signs, known)

    def sample(signs: list[Vector]) -> Vector:
        parts = [term(z) for (_, term), z in zip(terms, signs, strict=False)]
        return [functools.reduce(jnp.add, leaf) for leaf in zip(known, *parts, strict=True)]

    return draw, sample


def _space(chain: ChainRule, values: list[int]) -> Space:
    return Space.of([chain.values[v] for v in values], "block")


def _cotangents(space: Space, vector: Vector) -> Vector:
    return list(map(varying_like, space.cast(vector), space.point()))


def _blocks(chain: ChainRule, pairs: list[tuple[Curvature, factors.Pair]]) -> _Term:
    """(Σ Jᵦᵀuᵦ)∘(Σ Jᵦᵀwᵦ)."""
    inputs = [v for curvature, _ in pairs for v in curvature.inputs]
    edges = trees.offsets(len(curvature.inputs) for curvature, _ in pairs)
    space, (inner, outer) = _space(chain, inputs), chain.pull_backs(inputs)

    def gradients(signs: Vector) -> tuple[Vector, Vector]:
        found = [pair(signs[edges[i] : edges[i + 1]]) for i, (_, pair) in enumerate(pairs)]
        u, w = (_cotangents(space, [x for both in found for x in both[side]]) for side in (0, 1))
        return inner(u), outer(w)

    # The block nearest the loss comes first. A wrong guess of the batch only forgoes the gain.
    examples = (space.shapes[0] or (1,))[0]
    return space, lambda z: gradient_products(gradients, list(map(trees.widen, z)), examples)


def _tied_layers(chain: ChainRule, layers: list[Curvature]) -> _Term:
    """2·(Jₕᵀz)∘(JₑᵀMz) for layers that multiply activations h by weights e that shaped them.

    Only those weights have such a term. A pass of its own keeps its noise from all the others.
    """
    sides = [layer.tied_weight for layer in layers if layer.tied_weight is not None]
    weights = [layer.inputs[side] for layer, side in zip(layers, sides, strict=True)]
    others = [layer.inputs[1 - side] for layer, side in zip(layers, sides, strict=True)]
    space, shared = _space(chain, others), chain.leaves_behind(weights)
    (inner, outer), (to_weights, _) = chain.pull_backs(others), chain.pull_backs(weights)

    def image(layer: Curvature, side: int, z: jax.Array) -> jax.Array:
        nothing = jnp.zeros_like(chain.values[layer.inputs[side]])
        return layer.product([z, nothing] if side else [nothing, z])[side]

    def sample(signs: Vector) -> Vector:
        images = _cotangents(_space(chain, weights), list(map(image, layers, sides, signs)))
        z = _cotangents(space, signs)
        return [
            trees.times(a + b, w) if leaf in shared else trees.widen(jnp.zeros_like(w))
            for leaf, a, b, w in zip(
                chain.leaves, inner(z), outer(z), to_weights(images), strict=True
            )
        ]

    return space, sample
