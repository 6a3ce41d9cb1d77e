import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._programs.tracing import compat, programs
from jaxdiag._programs.tracing.fixed_point import closure


def test_the_interpreter_runs_on_values_of_any_kind():
    program = jax.make_jaxpr(lambda x, y: jnp.sin(x) * 2 + np.ones(3, "f4") * y)(1.0, 1.0)

    def write(eqn, operands):
        name = compat.name(eqn)
        return operands if name == "convert_element_type" else [f"{name}({', '.join(operands)})"]

    found = programs.interpret(program, ["x", "y"], write, lambda _, value: str(np.sum(value)))
    assert found == ["add(mul(sin(x), 2.0), mul(3.0, y))"]


def test_a_closure_follows_edges_that_lead_backwards():
    edges = [((3,), (4,)), ((2, 9), (3,)), ((1,), (2,)), ((7,), (1,))]
    assert closure([1], edges) == {1, 2, 3, 4}
