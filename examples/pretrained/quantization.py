"""Which of distilgpt2's matrices tolerate 4-bit weights: `make quantization`.

Rounding one matrix by Δw moves the model's predictions by a Kullback-Leibler divergence of about
½·Σ Gᵢᵢ·Δwᵢ² a token. One pass over the text gives that sum for all 24 matrices. The plain
alternative ranks them by ‖Δw‖².
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.stats
from matplotlib import pyplot
from tqdm import tqdm

import jaxdiag as jd
from examples import digits, figures
from examples.pretrained import gpt2, problem
from examples.pretrained.problem import Batch, Params

SEQUENCES, LENGTH, BATCH = 16, 32, 4


def rounding(matrix: jax.Array) -> jax.Array:
    """The change from rounding each output's weights to 15 evenly spaced levels."""
    step = jnp.abs(matrix).max(0) / 7
    return jnp.round(matrix / step) * step - matrix


def predicted(params: Params, changes: Params, text: Batch) -> jd.Estimate:
    def scores(diagonal: Params) -> Params:
        return {name: jnp.sum(diagonal[name] * changes[name] ** 2) / 2 / LENGTH for name in changes}

    def estimator(matrices: Params, batch: Batch, key: jax.Array) -> jd.Estimate:
        def model(matrices: Params, tokens: jax.Array) -> jax.Array:
            return gpt2.logits(params | matrices, tokens)

        return jd.gauss_newton_diagonal(
            model, "softmax_cross_entropy", matrices, batch, key, num_probes=4, reduce=scores
        )

    matrices = {name: params[name] for name in changes}
    batches = list(digits.batches(text, BATCH))
    return jd.over_batches(estimator, matrices, batches, jax.random.key(0), progress=True)


def measured(params: Params, changes: Params, text: Batch) -> np.ndarray:
    """For each matrix, the divergence and the change of the loss."""
    logits = jax.jit(jax.vmap(gpt2.logits, (None, 0)))
    before = logits(params, text[0])

    @jax.jit
    def compare(before: jax.Array, after: jax.Array) -> jax.Array:
        divergence = optax.kl_divergence(jax.nn.log_softmax(after), jax.nn.softmax(before)).mean()
        losses = [digits.cross_entropy(each, text[1]) for each in (before, after)]
        return jnp.stack([divergence, losses[1] - losses[0]])

    rounded = (params | {name: params[name] + changes[name]} for name in tqdm(changes, leave=False))
    return np.array([compare(before, logits(each, text[0])) for each in rounded])


def main() -> None:
    params = gpt2.load().params
    tokens = problem.manual_page(gpt2.REPOSITORY, SEQUENCES * (LENGTH + 1)).reshape(SEQUENCES, -1)
    text = tokens[:, :-1], tokens[:, 1:]
    changes = {name: rounding(w) for name, w in params.items() if name[0] == "h" and w.ndim == 2}
    estimate = predicted(params, changes, text)
    value, stderr = (np.array([x[n] for n in changes]) for x in (estimate.value, estimate.stderr))
    divergence, loss = measured(params, changes, text).T
    print(f"{'matrix':<24} predicted  ± stderr  divergence  change of loss")
    for k in np.argsort(divergence):
        name = list(changes)[k]
        print(
            f"{name:<24}{value[k]:>10.4f}{stderr[k]:>10.4f}{divergence[k]:>12.4f}{loss[k]:>16.4f}"
        )
    sizes = [float(jnp.sum(change**2)) for change in changes.values()]
    print("\nRank correlation with the divergence / with the change of loss")
    for name, score in {"curvature": value, "‖Δw‖²": sizes}.items():
        found = [scipy.stats.spearmanr(score, truth).statistic for truth in (divergence, loss)]
        print(f"{name:<10} {found[0]:.2f} / {found[1]:.2f}")

    figure, ax = pyplot.subplots(figsize=(4.5, 3.6), layout="constrained")
    ax.errorbar(value, divergence, xerr=2 * stderr, fmt="o", markersize=4)
    ax.axline((0.01, 0.01), (0.1, 0.1), color="0.6", linewidth=1)
    ax.set(xscale="log", yscale="log", xlabel="predicted", ylabel="measured divergence a token")
    figures.save(figure, "quantization")


if __name__ == "__main__":
    main()
