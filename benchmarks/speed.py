"""Speed and memory of plain probing, beside matfree and optax."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from matfree import stochtrace

import jaxdiag as jd
from benchmarks.harness import race, speed_header, speed_row

KEY = jax.random.key(0)


def stencil(v: jax.Array) -> jax.Array:
    return 2 * v - jnp.pad(v[1:], (0, 1)) - jnp.pad(v[:-1], (1, 0))


def mlp_problem(widths: Sequence[int], examples: int = 128) -> tuple[Any, Any]:
    keys = jax.random.split(KEY, len(widths))
    params = [
        (jax.random.normal(key, (m, n)) / m**0.5, jnp.zeros(n))
        for key, (m, n) in zip(keys[1:], itertools.pairwise(widths), strict=True)
    ]
    inputs = jax.random.normal(keys[0], (examples, widths[0]))
    return params, (inputs, jnp.arange(examples) % widths[-1])


def mlp_loss(params: Any, batch: Any) -> jax.Array:
    x, labels = batch
    for w, b in params[:-1]:
        x = jnp.tanh(x @ w + b)
    logits = x @ params[-1][0] + params[-1][1]
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def matfree(matvec: Callable[..., Any], like: Any, key: Any, probes: int, errors: bool) -> Any:
    estimator = (
        stochtrace.estimator_monte_carlo_mean_and_sem
        if errors
        else stochtrace.estimator_monte_carlo
    )
    sampler = stochtrace.sampler_signs(like, num=probes)
    return estimator(stochtrace.monte_carlo_diagonal(), sampler)(matvec, key)


def fields(estimate: jd.Estimate, errors: bool) -> Any:
    return (estimate.value, estimate.stderr) if errors else estimate.value


def operator_row(name: str, apply: Any, data: Any, like: Any, probes: int, errors: bool) -> None:
    def ours(data: Any, key: jax.Array) -> Any:
        return fields(jd.diagonal(lambda v: apply(data, v), like, key, num_probes=probes), errors)

    def peer(data: Any, key: jax.Array) -> Any:
        return matfree(lambda v: apply(data, v), like, key, probes, errors)

    rounds = 5 if data is None else 21
    speed_row(label(name, probes, errors), "matfree", *race([ours, peer], data, KEY, rounds=rounds))


def hessian_row(name: str, widths: Sequence[int], probes: int, errors: bool) -> None:
    def ours(params: Any, batch: Any, key: jax.Array) -> Any:
        estimate = jd.hessian_diagonal(mlp_loss, params, key, num_probes=probes, args=(batch,))
        return fields(estimate, errors)

    def peer(params: Any, batch: Any, key: jax.Array) -> Any:
        _, matvec = jax.linearize(lambda p: jax.grad(mlp_loss)(p, batch), params)
        return matfree(matvec, params, key, probes, errors)

    timings = race([ours, peer], *mlp_problem(widths), KEY, rounds=11)
    speed_row(label(name, probes, errors), "matfree", *timings)


def one_probe_row(widths: Sequence[int]) -> None:
    def ours(params: Any, batch: Any, key: jax.Array) -> Any:
        return jd.hessian_diagonal(mlp_loss, params, key, num_probes=1, args=(batch,)).value

    def peer(params: Any, batch: Any, key: jax.Array) -> Any:
        hutchinson = optax.contrib.hutchinson_estimator_diag_hessian(key)
        state = hutchinson.init(params)
        return hutchinson.update(None, state, params, obj_fn=lambda p: mlp_loss(p, batch))[0]

    timings = race([ours, peer], *mlp_problem(widths), KEY, rounds=51)
    speed_row("MLP Hessian, 1 probe", "optax", *timings)


def optimizer_row(widths: Sequence[int]) -> None:
    optimizers = [jd.optim.adahessian(0.1, key=KEY), optax.contrib.sophia(0.1, update_interval=1)]
    params, batch = mlp_problem(widths)

    def step(i: int, params: Any, batch: Any, states: Any) -> Any:
        loss = functools.partial(mlp_loss, batch=batch)
        updates, state = optimizers[i].update(
            jax.grad(loss)(params), states[i], params, obj_fn=loss
        )
        return optax.apply_updates(params, updates), state

    steps = [functools.partial(step, i) for i in range(2)]
    timings = race(steps, params, batch, [each.init(params) for each in optimizers], rounds=51)
    speed_row("AdaHessian step on the MLP", "optax's Sophia", *timings)


def bare_product_row(A: jax.Array, probes: int) -> None:
    def ours(A: jax.Array, _: jax.Array, key: jax.Array) -> Any:
        return jd.diagonal(lambda v: A @ v, len(A), key, num_probes=probes).value

    timings = race([ours, lambda A, Z, _: A @ Z], A, A[:, :probes], KEY, rounds=21)
    speed_row(label(f"Dense, n = {len(A)}", probes, False), "the bare product", *timings)


def label(name: str, probes: int, errors: bool) -> str:
    return f"{name}, {probes} probes" + (", with errors" if errors else "")


def main() -> None:
    widths = (784, 512, 512, 10)
    A = jax.random.normal(KEY, (4096, 4096))
    speed_header("Plain probing")
    for errors in (False, True):
        operator_row(
            "Stencil, n = 10⁶", lambda _, v: stencil(v), None, jnp.zeros(10**6), 128, errors
        )
        hessian_row("MLP Hessian", widths, 32, errors)
        operator_row("Dense, n = 4096", jnp.matmul, A, A[0], 256, errors)
    one_probe_row(widths)
    optimizer_row(widths)
    bare_product_row(A, 256)
    operator_row(
        "Stencil, n = 300,007", lambda _, v: stencil(v), None, jnp.zeros(300_007), 127, True
    )
    operator_row("Dense, n = 3001", jnp.matmul, A[:3001, :3001], A[0, :3001], 331, True)
    hessian_row("Odd MLP (333-257-129-7)", (333, 257, 129, 7), 37, True)
    hessian_row("Deep MLP (60 small leaves)", (17,) * 31, 101, True)


if __name__ == "__main__":
    main()
