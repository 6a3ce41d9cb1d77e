"""Running a full-batch optimizer, and counting the gradients that it takes."""

from collections.abc import Callable
from typing import Any

import jax
import optax

Loss = Callable[[Any], jax.Array]


def stepper(optimizer: optax.GradientTransformationExtraArgs, loss: Loss) -> Callable[..., Any]:
    """The loop's body, which is the same for `optax.lbfgs` and `jd.optim.lbfgs`."""

    def step(params: Any, state: Any) -> tuple[Any, Any]:
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    return step


def progress(state: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The loss, the gradients of the last line search, and the estimates of the diagonal so far."""
    found = optax.tree.get(state, "value"), optax.tree.get(state, "num_linesearch_steps")
    return *found, optax.tree.get(state, "refreshes", 0)
