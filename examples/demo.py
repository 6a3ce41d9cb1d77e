"""The Hessian diagonal of a network trained on digits, and a check of how wrong it is."""

from collections.abc import Callable
from typing import Any

import jax

import jaxdiag as jd
from examples import digits

ENTRIES = 24


def trained_network(
    widths: tuple[int, ...] = (64, 64, 32, 32, 10),
) -> tuple[Callable[[Any], jax.Array], Any]:
    """A tanh MLP's loss on scikit-learn's digits, and its parameters after 100 steps."""
    (x, y), _ = digits.load()

    def loss(params: Any) -> jax.Array:
        return digits.cross_entropy(digits.mlp(params, x), y)

    return loss, digits.fit(loss, digits.init_mlp(jax.random.key(0), widths), 100, 3e-3)


def main() -> jd.SpotCheck:
    loss, params = trained_network()
    key = jax.random.key(0)
    print("For an MLP on scikit-learn's digits, jd.hessian_diagonal(loss, params, key) gives:\n")
    estimate = jd.hessian_diagonal(loss, params, key)
    print(
        estimate,
        "\n\nOther entries, by jd.spot_check(estimate, jd.hessian_matvec(loss, params), key):\n",
    )
    check = jd.spot_check(estimate, jd.hessian_matvec(loss, params), key, num_entries=ENTRIES)
    print(check)
    return check


if __name__ == "__main__":
    main()
