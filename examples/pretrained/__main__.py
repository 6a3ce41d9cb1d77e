"""Every method's true error on pretrained models: `python -m examples.pretrained [NAME …]`."""

import dataclasses
import functools
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from tqdm import tqdm

import jaxdiag as jd
from examples import figures
from examples.pretrained import gpt2, minilm, resnet, smollm
from examples.pretrained.problem import Batch, Entry, Params, Problem

MODELS = {"distilgpt2": gpt2, "MiniLM": minilm, "ResNet-18": resnet, "SmolLM2": smollm}
FRESH_ENTRIES, DELTA = 64, 0.1

Estimator = Callable[[Params, Batch, jax.Array], jd.Estimate]


def estimators(problem: Problem) -> dict[str, Estimator]:
    def hessian(method: Any, params: Params, batch: Batch, key: jax.Array) -> jd.Estimate:
        return jd.hessian_diagonal(
            problem.loss, params, key, num_probes=problem.probes, method=method, args=(batch,)
        )

    def gauss_newton(params: Params, batch: Batch, key: jax.Array) -> jd.Estimate:
        per_label = jnp.full(batch[1].shape, 1 / batch[1][0].size)
        return jd.gauss_newton_diagonal(
            problem.model,
            "softmax_cross_entropy",
            params,
            batch,
            key,
            num_probes=problem.probes,
            weights=per_label,
        )

    methods = [jd.Rademacher(), jd.CurvaturePropagation(), jd.LocalCurvature()]
    found = {type(method).__name__: functools.partial(hessian, method) for method in methods}
    return found | {"gauss_newton_diagonal": gauss_newton}


def exact_entries(problem: Problem, parts: dict[str, list[Entry]]) -> dict[str, np.ndarray]:
    """Each is the loss's second derivative along one entry. No code of jaxdiag's takes part."""

    @jax.jit
    def second_derivative(params: Params, batch: Batch, direction: Params) -> jax.Array:
        def slope(params: Params) -> jax.Array:
            return jax.jvp(lambda p: problem.loss(p, batch), (params,), (direction,))[1]

        return jax.jvp(slope, (params,), (direction,))[1]

    zeros = jax.tree.map(jnp.zeros_like, problem.params)

    def entry(name: str, i: int) -> float:
        unit = zeros[name].ravel().at[i].set(1).reshape(zeros[name].shape)
        return float(second_derivative(problem.params, problem.batch, zeros | {name: unit}))

    return {
        part: np.array([entry(*each) for each in tqdm(entries, f"Exact {part}", leave=False)])
        for part, entries in parts.items()
    }


@dataclasses.dataclass
class Run:
    """What is kept of a method's estimates, each of which is twice the size of the model."""

    values: dict[str, np.ndarray]  # For each part of the model, a row of entries for each key.
    gradients: float  # The time of a probe.
    memory: float  # Arguments, temporaries and results, over the parameters' bytes.
    compile_seconds: float


def timed(program: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(program(*args)), time.perf_counter() - start


def measure(estimator: Estimator, problem: Problem, gradient: Callable[..., Params]) -> Run:
    arguments = problem.params, problem.batch
    keys = jax.random.split(jax.random.key(0), problem.keys)
    program, compile_seconds = timed(
        lambda: jax.jit(estimator).lower(*arguments, keys[0]).compile()
    )
    values: dict[str, list[list[float]]] = {part: [] for part in problem.entries}
    ratios = []
    for key in keys:
        estimate, seconds = timed(program, *arguments, key)
        ratios.append(
            seconds
            / problem.probes
            / statistics.median(timed(gradient, *arguments)[1] for _ in range(3))
        )
        for part, entries in problem.entries.items():
            values[part].append([np.asarray(estimate.value[name]).flat[i] for name, i in entries])
    sizes = program.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    memory = held / sum(x.nbytes for x in problem.params.values())
    rows = {part: np.array(found, float) for part, found in values.items()}
    return Run(rows, statistics.median(ratios), memory, compile_seconds)


def errors(values: np.ndarray, exact: np.ndarray) -> str:
    """For the median entry / in the 2-norm, as the mean over the keys."""
    gaps = np.abs(values - exact)
    median = np.median(gaps[:, exact != 0] / np.abs(exact[exact != 0]), 1).mean()
    whole = np.linalg.norm(gaps, axis=1).mean() / np.linalg.norm(exact)
    return " / ".join(f"{x:,.0f}" if x >= 10 else f"{x:.2g}" for x in (median, whole))


def report(name: str, exact: dict[str, np.ndarray], runs: dict[str, Run]) -> None:
    parts = [f"{len(entries)} entries of the {part}" for part, entries in exact.items()]
    columns = [name, *parts, "Gradients a probe", "Memory", "Compile, s"]
    print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for method, run in runs.items():
        cells = [f"`{method}`", *(errors(run.values[part], exact[part]) for part in exact)]
        cells += [f"{run.gradients:.1f}", f"{run.memory:.1f}×", f"{run.compile_seconds:.0f}"]
        print("| " + " | ".join(cells) + " |", flush=True)


def report_kinds(problem: Problem, exact: np.ndarray, runs: dict[str, Run]) -> None:
    """The median error for each kind of weight."""
    ((part, entries),) = problem.entries.items()
    names = np.array([name for name, _ in entries])
    kinds = list(dict.fromkeys(names))
    print("\n| Median error | " + " | ".join(kinds) + " |\n" + "|---" * (len(kinds) + 1) + "|")
    for method, run in runs.items():
        relative = np.abs(run.values[part] / exact - 1)
        cells = [f"{np.median(relative[:, names == kind]):.2g}" for kind in kinds]
        print(f"| `{method}` | " + " | ".join(cells) + " |", flush=True)


def report_depths(problem: Problem, exact: np.ndarray, runs: dict[str, Run]) -> None:
    """The median error by layer, for weights that are stacked along their first axis."""
    ((part, entries),) = problem.entries.items()
    layers = np.array([i // problem.params[name][0].size for name, i in entries])
    is_output = np.isin([name for name, _ in entries], ["o", "down"])
    groups = {
        f"layers {n + 1} to {n + 6}": layers // 6 == n // 6 for n in range(0, layers.max(), 6)
    }
    groups["o and down, layers 1 to 12"] = is_output & (layers < 12)
    print("\n| Median error | " + " | ".join(groups) + " |\n" + "|---" * (len(groups) + 1) + "|")
    for method, run in runs.items():
        relative = np.abs(run.values[part] / exact - 1)
        cells = [f"{np.median(relative[:, inside]):.2g}" for inside in groups.values()]
        print(f"| `{method}` | " + " | ".join(cells) + " |", flush=True)


def report_first_call(problem: Problem) -> None:
    """How many fresh exact entries the interval holds. They are drawn as `calibrate` draws."""

    @jax.jit
    def first_call(params: Params, batch: Batch) -> jd.Estimate:
        return jd.hessian_diagonal(problem.loss, params, jax.random.key(0), args=(batch,))

    estimate, seconds = timed(first_call, problem.params, problem.batch)
    low, high = jax.device_get(estimate.interval(DELTA))
    rng = np.random.default_rng(2)
    names = rng.choice(list(problem.params), FRESH_ENTRIES)
    fresh = [(name, int(rng.integers(problem.params[name].size))) for name in names]
    exact = exact_entries(problem, {"entries": fresh})["entries"]
    low, high = (np.array([end[name].flat[i] for name, i in fresh]) for end in (low, high))
    width = np.median((high - low)[exact != 0] / 2 / np.abs(exact[exact != 0]))
    print(
        f"\nThe default call takes {seconds:.0f} s. Its {1 - DELTA:.0%} interval holds "
        f"{np.sum((low <= exact) & (exact <= high))} of {FRESH_ENTRIES} fresh entries, and its "
        f"median half-width is {width:.2g} times the entry.",
        flush=True,
    )


def draw(panel: Any, name: str, exact: dict[str, np.ndarray], runs: dict[str, Run]) -> None:
    part, entries = next(iter(exact.items()))
    for method, run in runs.items():
        relative = np.sort(
            np.abs(run.values[part][:, entries != 0] / entries[entries != 0] - 1), None
        )
        panel.semilogx(relative, np.arange(1, len(relative) + 1) / len(relative), label=method)
    panel.set(title=f"{name}, {part}", xlabel="error relative to the exact entry", xlim=(1e-2, 1e4))
    panel.grid(alpha=0.3)


def main(names: list[str]) -> None:
    figure, panels = pyplot.subplots(
        1, len(MODELS), figsize=(14, 4), sharey=True, layout="constrained"
    )
    print("Errors against the Hessian, for the median entry / in the 2-norm.")
    for panel, name in zip(panels, names or MODELS, strict=False):
        problem = MODELS[name].load()
        exact = exact_entries(problem, problem.entries)
        gradient = jax.jit(jax.grad(problem.loss))
        runs = {
            method: measure(each, problem, gradient) for method, each in estimators(problem).items()
        }
        report(name, exact, runs)
        if problem.by_name:
            report_kinds(problem, next(iter(exact.values())), runs)
            report_depths(problem, next(iter(exact.values())), runs)
        report_first_call(problem)
        draw(panel, name, exact, runs)
    if not names:
        panels[0].set_ylabel("share of entries with a smaller error")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        figures.save(figure, "pretrained")


if __name__ == "__main__":
    main(sys.argv[1:])
