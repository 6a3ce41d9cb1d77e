"""The Gauss-Newton diagonal by dense Jacobians, and by jaxdiag with no noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from tests.helpers import KEY


def dense(model, loss, params, batch):
    """The diagonal of each example's JᵀHJ, averaged."""
    point, unravel = ravel_pytree(params)

    def one(x, y):
        output, shaped = ravel_pytree(model(params, x))
        J = jax.jacobian(lambda t: ravel_pytree(model(unravel(t), x))[0])(point)
        return jnp.diag(J.T @ jax.hessian(lambda o: loss(shaped(o), y))(output) @ J)

    return np.asarray(jax.jit(jax.vmap(one))(*batch).mean(0))


def dense_batched(model, loss, params, batch):
    """The same for a model that takes the whole batch as one example."""

    def mean_loss(outputs, ys):
        return jax.vmap(loss)(outputs, ys).mean()

    return dense(model, mean_loss, params, jax.tree.map(lambda x: x[None], batch))


def exact(model, loss, params, batch, **options):
    return jd.gauss_newton_diagonal(model, loss, params, batch, KEY, method=jd.Exact(), **options)
