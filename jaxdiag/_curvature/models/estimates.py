"""The diagonal of meanₑ JₑᵀHₑJₑ, as meanₑ (JₑᵀHₑ^½·ω)² over random signs or unit vectors ω."""

import jax
import jax.numpy as jnp

from jaxdiag._core.sampling import probes, threefry
from jaxdiag._core.statistics import moments
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Samples
from jaxdiag._core.vectors.trees import Vector
from jaxdiag._curvature.models.examples import Examples
from jaxdiag._curvature.models.squares import ModelSquares, Redraw
from jaxdiag._operators.methods.base import Request


def by_signs(
    squares: ModelSquares, request: Request, name: str, redraw: Redraw | None = None
) -> Estimate:
    problem = squares.problem

    def cotangents(output: Vector, example: Examples, index: jax.Array) -> Vector:
        key = threefry.subkey(request.key, 0, index)
        signs = probes.signs(key, example.numbers, problem.output.space.shapes)
        return problem.root(output, example, signs)

    assert request.num_probes is not None
    found = squares.average(
        cotangents,
        request.num_probes,
        request.schedule,
        request.reduction,
        redraw,
        adds_examples=not squares.keeps_examples_apart,
    )
    estimate = request.result(found, problem.space, "approximate", name)
    return estimate if request.num_probes == 1 else squares.with_product_error(estimate, request)


def by_unit_vectors(squares: ModelSquares, request: Request, name: str) -> Estimate:
    """One pass for each entry of the output; and for each example, if they are not kept apart."""
    problem = squares.problem
    outputs = problem.output.space
    turns = 1 if squares.keeps_examples_apart else len(problem.examples.numbers)
    count = turns * outputs.size

    def cotangents(output: Vector, example: Examples, index: jax.Array) -> Vector:
        found = problem.root(output, example, outputs.unit_vector(index % outputs.size))
        if turns == 1:
            return found
        return [jnp.where(example.numbers == index // outputs.size, x, 0) for x in found]

    mean = squares.average(cotangents, count, request.schedule).mean
    diagonal = request.reduce([count * x for x in mean])
    found = moments.summarize(Samples([x[None] for x in diagonal]))
    estimate = request.result(found, problem.space, "exact", name, count, ("exact",))
    return squares.with_product_error(estimate, request)
