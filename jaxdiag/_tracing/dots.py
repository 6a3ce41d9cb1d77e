"""Matrix-vector products with the vector first, so that `vmap` keeps its axis first.

Equinox writes a layer as W @ x. Over a batch that gives an array of shape (features, examples),
and all that follows then pays for transposing it.
"""

from collections.abc import Callable
from typing import TypeVar

from jax.extend import core

from jaxdiag._tracing import programs
from jaxdiag._tracing.programs import Traced
from jaxdiag._tracing.rewriting import Rewrite, Values

Result = TypeVar("Result")


def with_vectors_first(function: Traced[Result]) -> Callable[..., Result]:
    return Rewrite(_is_matrix_times_vector, _swapped).applied(function)


def _is_matrix_times_vector(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name != "dot_general":
        return False
    (contracted, _), (batched, _) = eqn.params["dimension_numbers"]
    left, right = (len(getattr(atom.aval, "shape", ())) for atom in eqn.invars)
    return not batched and right == len(contracted) < left and eqn.params["precision"] is None


def _swapped(eqn: core.JaxprEqn, operands: Values) -> Values:
    contracted, batched = eqn.params["dimension_numbers"]
    return programs.bind(eqn, operands[::-1], dimension_numbers=(contracted[::-1], batched))
