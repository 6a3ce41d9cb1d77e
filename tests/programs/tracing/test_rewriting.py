import jax
import jax.numpy as jnp
import pytest

from jaxdiag._programs.tracing.rewriting import Rewrite
from tests.helpers import assert_close

NESTS = {
    "jit": jax.jit,
    "remat": jax.checkpoint,
    "scan": lambda f: (
        lambda x: jax.lax.scan(lambda h, y: (f(h) + y, h), x, jnp.arange(3.0), reverse=True)[1][0]
    ),
    "cond": lambda f: lambda x: jax.lax.cond(x > 0, f, jnp.negative, x),
    "while": lambda f: (
        lambda x: jax.lax.while_loop(lambda h: f(h) < 2 * x, lambda h: f(h) + 0.3, x / 2)
    ),
}


@pytest.mark.parametrize("name", NESTS)
def test_equations_are_replaced_at_any_depth(name):
    rewrite = Rewrite(lambda eqn: eqn.primitive.name == "sin", lambda _, x: [jnp.tanh(x[0])])

    def nested(function):
        return NESTS[name](NESTS["scan"](function)) if name != "while" else NESTS[name](function)

    program = jax.make_jaxpr(nested(jnp.sin))(0.3)
    assert_close(rewrite.run(program, [jnp.float32(0.3)]), nested(jnp.tanh)(0.3))
