"""Every method's error on small models of many kinds, against the whole exact diagonal.

Each model is taken after 30 Adam steps on its one batch. `python -m benchmarks.zoo NAME ...` runs
some.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from benchmarks.harness import header, relative_errors, row
from examples.llama import rotated

PROBES, WIDTH, CLASSES, EXAMPLES, TOKENS = 16, 8, 5, 8, 8
RNG = np.random.default_rng(0)
SEQUENCES = RNG.normal(size=(EXAMPLES, TOKENS, 4)).astype("f4")
IMAGES = RNG.normal(size=(EXAMPLES, 8, 8, 1)).astype("f4")
EDGES = RNG.integers(TOKENS, size=(2, 16))


def dense(width: int = WIDTH, *, bias: bool = True) -> nn.Dense:
    return nn.Dense(width, use_bias=bias)


def llama(x: jax.Array) -> jax.Array:
    h = dense()(x)
    for _ in range(2):
        x = nn.RMSNorm()(h)
        q, k, v = (dense(4 * n, bias=False)(x).reshape(-1, TOKENS, n, 4) for n in (2, 1, 1))
        mixed = jax.nn.dot_product_attention(rotated(q, 100), rotated(k, 100), v, is_causal=True)
        h += dense(bias=False)(mixed.reshape(h.shape))
        x = nn.RMSNorm()(h)
        h += dense(bias=False)(nn.silu(dense(16, bias=False)(x)) * dense(16, bias=False)(x))
    return dense(CLASSES)(nn.RMSNorm()(h))


def bert(x: jax.Array) -> jax.Array:
    h = dense()(x)
    for _ in range(2):
        h = nn.LayerNorm()(h + nn.MultiHeadDotProductAttention(2, use_bias=False)(h))
        h = nn.LayerNorm()(h + dense()(nn.gelu(dense(16)(h))))
    return dense(CLASSES)(jnp.tanh(dense()(h[:, 0])))


def lstm(x: jax.Array) -> jax.Array:
    return dense(CLASSES)(nn.RNN(nn.OptimizedLSTMCell(WIDTH))(x))


def state_space(x: jax.Array) -> jax.Array:
    """Gated linear recurrences, whose decay depends on the input."""
    h = dense()(x)
    for _ in range(2):
        x = nn.RMSNorm()(h)
        by_step = nn.sigmoid(dense()(x)).swapaxes(0, 1), dense()(x).swapaxes(0, 1)
        _, states = jax.lax.scan(lambda s, t: (t[0] * s + t[1],) * 2, 0 * h[:, 0], by_step)
        h += dense()(states.swapaxes(0, 1) * nn.silu(dense()(x)))
    return dense(CLASSES)(h)


def experts(x: jax.Array) -> jax.Array:
    """Each token goes to the best two of four."""
    h = dense()(x)
    for _ in range(2):
        x = nn.RMSNorm()(h)
        scores = dense(4, bias=False)(x)
        chosen = scores >= jax.lax.top_k(jax.lax.stop_gradient(scores), 2)[0][..., 1:]
        shares = nn.softmax(jnp.where(chosen, scores, -1e9))
        hidden = nn.gelu(nn.DenseGeneral((4, WIDTH))(x))
        outputs = nn.Einsum((4, WIDTH, WIDTH), "btek,ekd->bted")(hidden)
        h += jnp.sum(shares[..., None] * outputs, -2)
    return dense(CLASSES)(h)


def u_net(x: jax.Array) -> jax.Array:
    def block(h: jax.Array) -> jax.Array:
        return nn.silu(nn.GroupNorm(2)(nn.Conv(4, (3, 3))(h)))

    fine = block(x)
    coarse = block(nn.avg_pool(fine, (2, 2), (2, 2))).repeat(2, 1).repeat(2, 2)
    return nn.Conv(CLASSES, (1, 1))(block(jnp.concatenate([fine, coarse], -1)))


def batch_norm(x: jax.Array) -> jax.Array:
    h = x.reshape(-1, x.shape[-1])
    for _ in range(3):
        h = nn.gelu(nn.BatchNorm(use_running_average=False)(dense(12, bias=False)(h)))
    return dense(CLASSES)(h)


def graph_network(x: jax.Array) -> jax.Array:
    h = dense()(x)
    for _ in range(2):
        messages = nn.silu(dense()(jnp.concatenate([h[:, EDGES[0]], h[:, EDGES[1]]], -1)))
        h += nn.silu(dense()(jnp.zeros_like(h).at[:, EDGES[1]].add(messages)))
    return dense(CLASSES)(h.mean(1))


def lenet(x: jax.Array) -> jax.Array:
    """It pools before each tanh."""
    for channels in (4, 8):
        x = jnp.tanh(nn.avg_pool(nn.Conv(channels, (3, 3))(x), (2, 2), (2, 2)))
    return dense(CLASSES)(jnp.tanh(dense(12)(jnp.tanh(dense(16)(x.reshape(len(x), -1))))))


MODELS = {
    "Llama": (llama, SEQUENCES),
    "BERT": (bert, SEQUENCES),
    "LSTM": (lstm, SEQUENCES),
    "State-space": (state_space, SEQUENCES),
    "Experts": (experts, SEQUENCES),
    "U-Net": (u_net, IMAGES),
    "Batch norm": (batch_norm, SEQUENCES),
    "Graph network": (graph_network, SEQUENCES),
    "LeNet": (lenet, IMAGES),
}
METHODS = [jd.Rademacher(), jd.CurvaturePropagation(), jd.LocalCurvature()]


class Compact(nn.Module):
    function: Callable[[jax.Array], jax.Array]

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return self.function(x)


def trained(name: str, examples: int = EXAMPLES) -> tuple[Callable[[Any], jax.Array], Any]:
    function, inputs = MODELS[name]
    if examples != EXAMPLES:
        inputs = np.random.default_rng(2).normal(size=(examples, *inputs.shape[1:])).astype("f4")
    model = Compact(function)
    logits, variables = jax.jit(model.init_with_output)(jax.random.key(0), inputs)
    labels = np.random.default_rng(1).integers(CLASSES, size=logits.shape[:-1])

    def loss(params: Any) -> jax.Array:
        logits, _ = model.apply(variables | {"params": params}, inputs, mutable=["batch_stats"])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    optimizer = optax.adam(3e-3)

    def step(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    start = variables["params"], optimizer.init(variables["params"])
    return loss, jax.lax.fori_loop(0, 30, step, start)[0]


def exact_diagonal(loss: Callable[[Any], jax.Array], params: Any) -> np.ndarray:
    """By JAX alone."""
    point, unravel = ravel_pytree(params)

    def entry(unit: jax.Array) -> jax.Array:
        def slope(x: jax.Array) -> jax.Array:
            return jax.jvp(lambda x: loss(unravel(x)), (x,), (unit,))[1]

        return jax.jvp(slope, (point,), (unit,))[1]

    return np.asarray(jax.lax.map(entry, jnp.eye(len(point))))


def errors(loss: Callable[[Any], jax.Array], params: Any, method: Any, exact: np.ndarray) -> str:
    """At `PROBES`, and then at 16 times as many."""

    @jax.jit
    def run(params: Any, key: jax.Array) -> jax.Array:
        estimate = jd.hessian_diagonal(loss, params, key, num_probes=PROBES, method=method)
        return ravel_pytree(estimate.value)[0]

    values = np.stack([run(params, jax.random.key(seed)) for seed in range(64)])
    pooled = values.reshape(4, 16, -1).mean(1)
    return f"{relative_errors(values, exact)} → {relative_errors(pooled, exact)}"


def main(names: list[str]) -> None:
    title = f"Errors at {PROBES} → {16 * PROBES} probes, for the median entry / in the 2-norm"
    header(title, "Model", "Parameters", *(f"`{type(each).__name__}`" for each in METHODS))
    for name in names or MODELS:
        loss, params = trained(name)
        exact = exact_diagonal(loss, params)
        row(name, f"{len(exact):,}", *(errors(loss, params, each, exact) for each in METHODS))


if __name__ == "__main__":
    main(sys.argv[1:])
