"""Logistic regression on raw features: its best fit by L-BFGS, and then its posterior by NUTS.

The data are the first ten features of the Wisconsin breast-cancer set, whose sizes run from 0.06
to 650.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from sklearn.datasets import load_breast_cancer

import jaxdiag as jd
from examples import figures
from examples.fitting import progress, stepper

FEATURES, LABELS = load_breast_cancer(return_X_y=True)
FEATURES = np.column_stack([FEATURES[:, :10], np.ones(len(LABELS))])
START = np.zeros(FEATURES.shape[1])
ESTIMATE_COST = 5  # In gradients. The benchmarks measure 2 to 5 on such models.

Curve = tuple[np.ndarray, np.ndarray]
"""The gradients that were taken so far, and the loss, after each step."""


def loss(w: jax.Array) -> jax.Array:
    """The negative log posterior, for normal priors with a standard deviation of 100."""
    errors = optax.sigmoid_binary_cross_entropy(FEATURES @ w, LABELS)
    return errors.sum() + jnp.sum((w / 100) ** 2) / 2


def by_lbfgs(
    optimizer: optax.GradientTransformationExtraArgs, steps: int
) -> tuple[jax.Array, Curve]:
    def step(carry: Any, _: None) -> Any:
        carry = stepper(optimizer, loss)(*carry)
        return carry, progress(carry[1])

    start = jnp.asarray(START)
    (w, _), (losses, searched, estimates) = jax.lax.scan(
        step, (start, optimizer.init(start)), length=steps
    )
    return w, (1 + np.cumsum(searched) + ESTIMATE_COST * np.asarray(estimates), np.asarray(losses))


def by_adam(steps: int) -> Curve:
    """With the best of five learning rates."""

    def losses(rate: jax.Array) -> jax.Array:
        adam, start = optax.adam(rate), jnp.asarray(START)

        def step(carry: Any, _: None) -> Any:
            value, grad = jax.value_and_grad(loss)(carry[0])
            updates, state = adam.update(grad, carry[1])
            return (optax.apply_updates(carry[0], updates), state), value

        return jax.lax.scan(step, (start, adam.init(start)), length=steps)[1]

    runs = np.asarray(jax.lax.map(losses, jnp.logspace(-3, 1, 5)))
    return np.arange(1, steps + 1), runs[runs.min(1).argmin()]


def compare(key: jax.Array, budget: int = 3000) -> Any:
    """A figure of each optimizer's least loss so far, above the least of them all."""
    curves = {
        "jd.optim.lbfgs": by_lbfgs(jd.optim.lbfgs(key=key), budget // 5)[1],
        "optax.lbfgs": by_lbfgs(optax.lbfgs(), budget)[1],
        "optax.adam": by_adam(budget),
    }
    least = min(losses.min() for _, losses in curves.values())
    figure, ax = pyplot.subplots(figsize=(6, 3.4), layout="constrained")
    for name, (gradients, losses) in curves.items():
        ax.semilogy(gradients, np.minimum.accumulate(losses) - least + 1e-12, label=name)
    ax.set(xlabel="gradients", ylabel="loss above the minimum", xlim=(0, budget), ylim=(1e-8, 1e3))
    ax.legend()
    return figure


def efficiency(mode: jax.Array, variances: jax.Array, adapts: bool, draws: int = 1000) -> float:
    """The worst coordinate's effective samples for 1,000 gradients, the warm-up's included."""
    kernel = NUTS(potential_fn=loss, inverse_mass_matrix=variances, adapt_mass_matrix=adapts)
    chain = MCMC(kernel, num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    options = {"init_params": mode, "extra_fields": ["num_steps"]}
    chain.warmup(jax.random.key(0), collect_warmup=True, **options)
    gradients = chain.get_extra_fields()["num_steps"].sum()
    chain.run(jax.random.key(1), **options)
    gradients += chain.get_extra_fields()["num_steps"].sum()
    return float(1000 * effective_sample_size(chain.get_samples()[None]).min() / gradients)


def main() -> None:
    key = jax.random.key(0)
    with jax.enable_x64():
        figures.save(compare(key), "posterior")
        mode, _ = by_lbfgs(jd.optim.lbfgs(key=key), 600)
        masses = {
            "ones": jnp.ones_like(mode),
            "the diagonal": jd.hessian_diagonal(loss, mode).value,
        }
        print("Effective samples for 1,000 gradients, with a fixed / an adapted mass matrix")
        for name, mass in masses.items():
            fixed, adapted = (efficiency(mode, 1 / mass, adapts) for adapts in (False, True))
            print(f"Starting from {name}: {fixed:.2g} / {adapted:.2g}", flush=True)


if __name__ == "__main__":
    main()
