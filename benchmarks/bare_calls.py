"""What a repeated call costs outside `jit`, as in a notebook, on models so small that it is all
overhead."""

import jax
import jax.numpy as jnp

import jaxdiag as jd
from benchmarks.harness import header, interleaved, row
from examples import digits

KEY = jax.random.key(0)
X, Y = jax.random.normal(KEY, (32, 8)), jnp.arange(32) % 4
PARAMS = [
    (jax.random.normal(KEY, (m, n)) / m, jnp.zeros(n)) for m, n in [(8, 16), (16, 16), (16, 4)]
]
INPUTS = {name: jd.Uniform(1, 2) for name in "abcdefghi"}


def simulator(x: dict[str, jax.Array]) -> jax.Array:
    return (
        x["a"] * jnp.sin(x["b"])
        + x["c"] ** 2 / x["d"]
        + jnp.exp(x["e"] * x["f"]) * (x["g"] - x["h"])
        + x["i"]
    )


def network(name: str) -> None:
    def model(params: list[tuple[jax.Array, jax.Array]], x: jax.Array) -> jax.Array:
        for w, b in params[:-1]:
            x = getattr(jax.nn, name)(x @ w + b)
        return x @ params[-1][0] + params[-1][1]

    def loss(params: list[tuple[jax.Array, jax.Array]]) -> jax.Array:
        return digits.cross_entropy(model(params, X), Y)

    local, named = jd.LocalCurvature(), "softmax_cross_entropy"
    calls = {
        "`Rademacher`": lambda: jd.hessian_diagonal(loss, PARAMS, KEY, num_probes=8),
        "`LocalCurvature`": lambda: jd.hessian_diagonal(
            loss, PARAMS, KEY, num_probes=8, method=local
        ),
        "`gauss_newton_diagonal`": lambda: jd.gauss_newton_diagonal(
            model, named, PARAMS, (X, Y), KEY
        ),
    }
    gradient, *seconds = interleaved([lambda: jax.grad(loss)(PARAMS), *calls.values()], 15)
    for call, taken in zip(calls, seconds, strict=True):
        row(f"An MLP with {name}", call, f"{taken * 1e3:.0f}", f"{taken / gradient:.1f}")


def sensitivity() -> None:
    point = dict.fromkeys(INPUTS, jnp.float32(1.5))
    calls = [
        lambda: jax.grad(simulator)(point),
        lambda: jd.dgsm(simulator, INPUTS, KEY, num_samples=1024),
    ]
    gradient, taken = interleaved(calls, 15)
    row("Nine named inputs", "`dgsm`", f"{taken * 1e3:.0f}", f"{taken / gradient:.1f}")


if __name__ == "__main__":
    header("Repeated bare calls", "Model", "Call", "ms", "Bare `jax.grad`s")
    network("tanh")
    network("relu")
    sensitivity()
