"""The Hessian diagonal of a network trained on digits, and a check of how wrong it is."""

from typing import Any

import jax

import jaxdiag as jd
from examples import digits

PROBES = 8
ENTRIES = 24


def main(widths: tuple[int, ...] = (64, 128, 64, 10)) -> dict[str, jd.SpotCheck]:
    (x, y), (x_test, y_test) = digits.load()

    def loss(params: Any) -> jax.Array:
        return digits.cross_entropy(digits.mlp(params, x), y)

    params = digits.fit(loss, digits.init_mlp(jax.random.key(0), widths), 100, 3e-3)
    score = digits.accuracy(digits.mlp(params, x_test), y_test)
    name = "-".join(str(width) for width in widths)
    print(f"A {name} network on scikit-learn's digits: {score:.1%} test accuracy.")

    probing, picking = jax.random.split(jax.random.key(1))
    matvec = jd.hessian_matvec(loss, params)
    checks = {}
    for title, method in [
        ("Plain probing", jd.Rademacher()),
        ("The recommended way, at about the same cost", jd.LocalCurvature()),
    ]:
        print(f"\n{title}:")
        print(f"jd.hessian_diagonal(loss, params, key, num_probes={PROBES}, method=jd.{method})")
        estimate = jd.hessian_diagonal(loss, params, probing, num_probes=PROBES, method=method)
        print(estimate, flush=True)
        checks[type(method).__name__] = jd.spot_check(
            estimate, matvec, picking, num_entries=ENTRIES
        )

    plain = float(checks["Rademacher"].median_error)
    print(f"\nPlain probing's median entry is {plain:.0%} off. For the recommended way:")
    print("jd.spot_check(estimate, jd.hessian_matvec(loss, params), key)")
    print(checks["LocalCurvature"])
    return checks


if __name__ == "__main__":
    main()
