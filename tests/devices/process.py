"""One of two processes with two devices each: `python -m tests.devices.process ADDRESS RANK`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import P
from jax.experimental import multihost_utils

import jaxdiag as jd


def main(address, rank):
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=120
    )
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,))

    def run(like, **options):
        def matvec(v):
            return 2 * v - jnp.roll(v, 1) - jnp.roll(v, -1)

        estimate = jd.diagonal(matvec, like, jax.random.key(0), num_probes=16, **options)
        return jnp.stack([estimate.value, estimate.stderr])

    like = jax.device_put(np.zeros(256, np.float32), jax.NamedSharding(mesh, P("x")))
    sharded = jax.jit(run)(like)
    assert [shard.data.shape for shard in sharded.addressable_shards] == [(2, 64)] * 2
    spread = jax.shard_map(lambda: run(256, axis_name="x"), mesh=mesh, in_specs=(), out_specs=P())
    results = [
        multihost_utils.process_allgather(x, tiled=True) for x in (sharded, jax.jit(spread)())
    ]
    np.save(f"{rank}.npy", results)
    # A bare call cannot look at labels that the other process holds.
    xs, ys = (
        jax.device_put(x, jax.NamedSharding(mesh, P("x")))
        for x in (np.ones(8, np.float32), np.arange(8) % 2)
    )
    for loss in ("softmax_cross_entropy", "sigmoid_binary_cross_entropy"):
        w = jnp.zeros(2 if "softmax" in loss else ())
        found = jd.gauss_newton_diagonal(jnp.multiply, loss, w, (xs, ys), jax.random.key(0))
        np.testing.assert_allclose(found.value.addressable_data(0), 0.25, rtol=1e-5)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*sys.argv[1:])
