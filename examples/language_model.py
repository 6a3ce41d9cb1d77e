"""The Hessian and Gauss-Newton diagonals of distilgpt2, on a page of Python's manual."""

import collections
import dataclasses
import functools
import time
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot
from tqdm import tqdm

import jaxdiag as jd
from examples import figures, gpt2

SEQUENCES, LENGTH, PROBES = 4, 32, 32
STRIDE = 101  # Medians are taken over every 101st entry.
KEY = jax.random.key(0)
CHECKED = [
    *(f"h.{n}.{part}.weight" for n, part in enumerate(["mlp.c_fc", "attn.c_attn", "ln_1"])),
    *(f"h.{n + 3}.{part}.weight" for n, part in enumerate(["attn.c_proj", "mlp.c_proj", "ln_2"])),
    "wte.weight",
    "wpe.weight",
]


def outputs(params: Any, batch: Any) -> jax.Array:
    return jax.vmap(gpt2.logits, (None, 0))(params, batch[0])


def loss(params: Any, batch: Any) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(outputs(params, batch), batch[1]).mean()


def hessian_matvec(params: Any, batch: Any) -> Callable[[Any], Any]:
    return jd.hessian_matvec(loss, params, args=(batch,))


def gauss_newton_matvec(params: Any, batch: Any) -> Callable[[Any], Any]:
    logits, push = jax.linearize(lambda p: outputs(p, batch), params)
    pull, p = jax.linear_transpose(push, params), jax.nn.softmax(logits)

    def matvec(v: Any) -> Any:
        t = p * push(v)
        return pull((t - p * t.sum(-1, keepdims=True)) / batch[1].size)[0]

    return matvec


def probed(matvec: Any, params: Any, batch: Any, **options: Any) -> jd.Estimate:
    return jd.diagonal(matvec(params, batch), params, KEY, **options)


def propagated(params: Any, batch: Any, **options: Any) -> jd.Estimate:
    method = jd.CurvaturePropagation()
    return jd.hessian_diagonal(loss, params, KEY, method=method, args=(batch,), **options)


def squared(params: Any, batch: Any, **options: Any) -> jd.Estimate:
    per_token = jnp.full(batch[1].shape, 1 / LENGTH)
    return jd.gauss_newton_diagonal(
        gpt2.logits, "softmax_cross_entropy", params, batch, KEY, weights=per_token, **options
    )


@dataclasses.dataclass
class Run:
    """What is kept of an estimate, which is twice the size of the model."""

    seconds: float
    memory: float  # Arguments, temporaries and results, over the parameters' bytes.
    noise: float  # Σ stderr²
    size: float  # Σ value²
    sampled: dict[str, np.ndarray]  # For each layer, the values and errors of some entries.
    checked: np.ndarray  # The same for the entries that are compared with exact products.

    def errors(self) -> np.ndarray:
        return np.hstack(list(self.sampled.values()))[1]


def run(title: str, estimator: Any, params: Any, batch: Any, entries: Any) -> Run:
    with tqdm(total=PROBES, desc=title, unit="probe", leave=False) as bar:
        options = {"num_probes": PROBES, "progress": lambda done, _: bar.update(done - bar.n)}
        program = jax.jit(functools.partial(estimator, **options)).lower(params, batch).compile()
        start = time.perf_counter()
        estimate = jax.block_until_ready(program(params, batch))
        seconds = time.perf_counter() - start
    sizes = program.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes

    def pick(name: str, where: Any) -> list[np.ndarray]:
        return [np.ravel(field[name])[where] for field in (estimate.value, estimate.stderr)]

    layers = collections.defaultdict(list)
    for name in params:
        layers[name.removeprefix("h.").split(".")[0]].append(pick(name, slice(0, None, STRIDE)))
    return Run(
        seconds,
        held / sum(x.nbytes for x in params.values()),
        float(optax.tree.norm(estimate.stderr, squared=True)),
        float(optax.tree.norm(estimate.value, squared=True)),
        {layer: np.hstack(parts) for layer, parts in layers.items()},
        np.transpose([pick(name, i) for name, i in entries]),
    )


def report(matrix: str, runs: dict[str, Run], exact: np.ndarray) -> None:
    """A gain is error² × time for plain probing over the same for the method."""
    plain, other = runs.values()
    quietest = min(plain, other, key=lambda found: found.noise)
    values = np.abs(np.hstack(list(other.sampled.values()))[0])
    used = (values > 0) & (other.errors() > 0)  # The text reaches only some of the positions.
    for method, found in runs.items():
        whole = (found.noise / (quietest.size - quietest.noise)) ** 0.5
        typical = np.median(found.errors()[used] / values[used])
        ratio = np.median(plain.errors()[used] / found.errors()[used]) ** 2
        gains = np.array([ratio, plain.noise / found.noise]) * plain.seconds / found.seconds
        within = np.sum(np.abs(found.checked[0] - exact) <= 2 * found.checked[1])
        print(
            f"| {matrix} | {method} | {found.seconds:.0f} | {found.memory:.1f}× | "
            f"{typical:.3g} / {whole:.2g} | {gains[0]:,.0f} / {gains[1]:.2g} | "
            f"{within} of {len(exact)} |",
            flush=True,
        )


def exact_entries(matvec: Any, params: Any, batch: Any, entries: Any) -> np.ndarray:
    product = jax.jit(lambda params, batch, v: matvec(params, batch)(v))
    zeros, found = jax.tree.map(jnp.zeros_like, params), []
    for name, i in tqdm(entries, "Exact products", leave=False):
        unit = zeros[name].ravel().at[i].set(1).reshape(zeros[name].shape)
        found.append(float(product(params, batch, zeros | {name: unit})[name].ravel()[i]))
    return np.array(found)


def plot(runs: dict[str, dict[str, Run]]) -> None:
    def typical(x: np.ndarray) -> float:
        return float(np.median(np.abs(x[x != 0])))

    figure, panels = pyplot.subplots(1, 2, figsize=(11, 4.6), sharey=True, layout="constrained")
    layers = ["wte", "wpe", *map(str, range(gpt2.LAYERS)), "ln_f"]
    labels = ["token", "place", *layers[2:-1], "norm"]
    for panel, (matrix, methods) in zip(panels, runs.items(), strict=True):
        sizes = [typical(list(methods.values())[-1].sampled[n][0]) for n in layers]
        panel.bar(labels, sizes, color="0.8", label="diagonal")
        for method, found in methods.items():
            errors = [typical(found.sampled[n][1]) for n in layers]
            panel.plot(labels, errors, "o", label=f"standard error, {method}")
        panel.set(title=f"{matrix}, {PROBES} probes", yscale="log", xlabel="layer")
        panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2))
    panels[0].set_ylabel("median size of an entry")
    figures.save(figure, "language-model")


def main() -> None:
    params = gpt2.load()
    tokens = gpt2.tokenize(" ".join(topics["objects"].split()))[: SEQUENCES * (LENGTH + 1)]
    tokens = tokens.reshape(SEQUENCES, -1)
    batch = tokens[:, :-1], tokens[:, 1:]
    count = sum(x.size for x in params.values())
    print(
        f"{count:,} parameters; loss {jax.jit(loss)(params, batch):.2f} on {batch[1].size} tokens"
    )
    rng = np.random.default_rng(0)
    # Of the two tables, rows that the text uses are checked.
    starts = {"wte.weight": 768 * int(tokens[0, 3]), "wpe.weight": 768 * 3}
    entries = [
        (name, starts.get(name, 0) + int(i))
        for name in CHECKED
        for i in rng.integers(768 if name in starts else params[name].size, size=3)
    ]
    runs: dict[str, dict[str, Run]] = {}
    print("Errors and gains are for the median entry / for the 2-norm.")
    print("\n| Matrix | Method | Seconds | Memory | Relative error | Gain | Within 2 errors |")
    print("|---" * 7 + "|")
    for matrix, matvec, name, method in [
        ("Hessian", hessian_matvec, "CurvaturePropagation", propagated),
        ("Gauss-Newton", gauss_newton_matvec, "gauss_newton_diagonal", squared),
    ]:
        exact = exact_entries(matvec, params, batch, entries)
        methods = {"Rademacher": functools.partial(probed, matvec), name: method}
        runs[matrix] = {k: run(k, each, params, batch, entries) for k, each in methods.items()}
        report(matrix, runs[matrix], exact)
    plot(runs)


if __name__ == "__main__":
    main()
