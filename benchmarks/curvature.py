"""Time to equal accuracy on networks, against Rademacher probing of the same matrix.

A gain is error² × time for probing over the same for the method, at 8 probes. Errors are taken
against exact products on 256 random entries, and averaged over 8 keys.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from benchmarks.harness import header, interleaved, row
from benchmarks.networks import KEY, NETWORKS, Network
from examples import digits

PROBES, ENTRIES, KEYS = 8, 256, 8


def gauss_newton_matvec(network: Network, params: Any, batch: Any) -> Callable[[Any], Any]:
    return jd.gauss_newton_matvec(network.model, "softmax_cross_entropy", params, batch)


def hessian_matvec(network: Network, params: Any, batch: Any) -> Callable[[Any], Any]:
    return jd.hessian_matvec(network.loss, params, args=(batch,))


def squared(network: Network, params: Any, batch: Any, key: jax.Array) -> jd.Estimate:
    loss = "softmax_cross_entropy"
    return jd.gauss_newton_diagonal(network.model, loss, params, batch, key, num_probes=PROBES)


def propagated(
    method: Any, network: Network, params: Any, batch: Any, key: jax.Array
) -> jd.Estimate:
    return jd.hessian_diagonal(
        network.loss, params, key, num_probes=PROBES, method=method, args=(batch,)
    )


def gains(network: Network, matvec: Any, method: Any, points: list[Any], batch: Any) -> list[str]:
    flat, unravel = ravel_pytree(network.params)
    entries = np.random.default_rng(0).choice(flat.size, ENTRIES, replace=False)

    @jax.jit
    def exact(params: Any, batch: Any, chosen: jax.Array) -> jax.Array:
        product = matvec(network, params, batch)

        def entry(i: jax.Array) -> jax.Array:
            return ravel_pytree(product(unravel(jnp.zeros_like(flat).at[i].set(1))))[0][i]

        return jax.vmap(entry)(chosen)

    @jax.jit
    def probing(params: Any, batch: Any, key: jax.Array) -> Any:
        return jd.diagonal(matvec(network, params, batch), params, key, num_probes=PROBES).value

    runs = [probing, jax.jit(lambda *args: method(network, *args).value)]
    seconds = interleaved([lambda run=run: run(points[0], batch, KEY) for run in runs], 7)
    cells = []
    for params in points:
        truth = np.concatenate([exact(params, batch, part) for part in entries.reshape(-1, 4)])
        found = [
            [
                ravel_pytree(run(params, batch, key))[0][entries]
                for key in jax.random.split(KEY, KEYS)
            ]
            for run in runs
        ]
        errors = np.mean(np.square(np.array(found) - truth), (1, 2)) / np.mean(np.square(truth))
        gain = errors[0] * seconds[0] / (errors[1] * seconds[1])
        cells.append((f"{gain:,.{int(gain < 100)}f}", "{:.2g} → {:.2g}".format(*errors**0.5)))
    times = f"{seconds[0] * 1e3:.0f} → {seconds[1] * 1e3:.0f}"
    return [*(" / ".join(pair) for pair in zip(*cells, strict=True)), times]


TABLES = {
    "Gauss-Newton diagonal": (gauss_newton_matvec, squared),
    "Curvature propagation": (
        hessian_matvec,
        functools.partial(propagated, jd.CurvaturePropagation()),
    ),
    "Local curvature": (hessian_matvec, functools.partial(propagated, jd.LocalCurvature())),
}


def main(only: str = "") -> None:
    batch = jax.tree.map(lambda x: x[:128], digits.load()[0])
    networks = {}
    for name, build in NETWORKS.items():
        network = build()
        trained = digits.fit(lambda p, n=network: n.loss(p, batch), network.params, 60, 1e-3)
        networks[name] = network, [network.params, trained]
    for title, (matvec, method) in TABLES.items():
        if only not in title:
            continue
        columns = "Network", "Gain", "Relative error", "ms"
        header(f"{title}, at initialization / after 60 Adam steps", *columns)
        for name, (network, points) in networks.items():
            row(name, *gains(network, matvec, method, points, batch))


if __name__ == "__main__":
    main(*sys.argv[1:])
