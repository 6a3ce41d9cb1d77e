"""`optim.lbfgs` beside `optax.lbfgs`, with the same memory and line search, in float64."""

import functools
import statistics
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdiag as jd
from benchmarks.fits import HELD_OUT, TUNING, Fit
from benchmarks.harness import header, interleaved, row
from examples.fitting import progress, stepper

BUDGET, GAP, REPEATS = 3000, 1e-7, 20
KEY = jax.random.key(0)


class Run:
    """One optimizer on one fit, for `BUDGET` gradients. An estimate counts as `cost` of them."""

    def __init__(
        self, optimizer: optax.GradientTransformationExtraArgs, fit: Fit, cost: float
    ) -> None:
        step = stepper(optimizer, fit.loss)

        def run(params: Any, steps: int) -> tuple[jax.Array, Any, jax.Array]:
            def record(carry: Any) -> Any:
                k, (params, state), log = carry
                params, state = step(params, state)
                return k + 1, (params, state), log.at[k].set(jnp.array(progress(state)))

            def goes_on(carry: Any) -> jax.Array:
                k, (_, state), _ = carry
                # At the minimum, every line search would run to its limit.
                return (k < steps) & (optax.tree.get(state, "learning_rate") > 0)

            start = 0, (params, optimizer.init(params)), jnp.zeros((BUDGET, 3))
            return jax.lax.while_loop(goes_on, record, start)

        began = time.perf_counter()
        self.run = functools.partial(jax.jit(run).lower(fit.start, 0).compile(), fit.start)
        self.compile_seconds = time.perf_counter() - began
        self.losses, self.gradients = self._within_budget(cost)

    def _within_budget(self, cost: float) -> tuple[np.ndarray, np.ndarray]:
        for steps in (BUDGET // 10, BUDGET):
            taken, _, log = self.run(steps)
            losses, searched, estimates = np.asarray(log[:taken]).T
            gradients = 1 + np.cumsum(searched) + cost * estimates
            if taken < steps or gradients[-1] > BUDGET:
                break
        return losses[gradients <= BUDGET], gradients[gradients <= BUDGET]

    def steps_to(self, level: float) -> int:
        return 1 + int(np.argmax(self.losses <= level))


def cost_of_an_estimate(fit: Fit, method: Any = jd.LocalCurvature(), probes: int = 4) -> float:
    """Its time over that of a value and gradient, both inside a compiled loop."""

    def estimate(params: Any, key: jax.Array) -> Any:
        found = jd.hessian_diagonal(fit.loss, params, key, num_probes=probes, method=method)
        return found.value, found.stderr

    points = (
        jax.tree.map(lambda x: jnp.stack([x] * REPEATS), fit.start),
        jax.random.split(KEY, REPEATS),
    )
    works = [lambda each: estimate(*each), lambda each: jax.value_and_grad(fit.loss)(each[0])]
    loops = [jax.jit(functools.partial(jax.lax.map, work)) for work in works]
    ours, gradient = interleaved([functools.partial(loop, points) for loop in loops], 5)
    return 1 + ours / gradient  # The loss is evaluated too.


def common_level(fit: Fit, runs: list[Run]) -> float:
    """All but `GAP` of the way to the higher of their final losses, so that each run gets there."""
    end = max(np.nanmin(run.losses) for run in runs)
    return end + GAP * (float(fit.loss(fit.start)) - end)


def table(title: str, fits: dict[str, Any]) -> list[tuple[float, float]]:
    columns = "Gradients", "Fewer by", "Faster by", "Final loss", "An estimate, in gradients"
    header(f"{title}: jaxdiag / optax", "Fit", *columns, "Compile, s")
    gains = []
    for name, make in fits.items():
        fit = make()
        cost = cost_of_an_estimate(fit)
        runs = [Run(each, fit, cost) for each in (jd.optim.lbfgs(key=KEY), optax.lbfgs())]
        level = common_level(fit, runs)
        ours, theirs = (run.gradients[run.steps_to(level) - 1] for run in runs)
        seconds = interleaved([functools.partial(run.run, run.steps_to(level)) for run in runs], 5)
        gain = theirs / ours, seconds[1] / seconds[0]
        gains += [gain] * fit.is_badly_scaled
        row(
            name + ("" if fit.is_badly_scaled else " †"),
            f"{ours:,.0f} / {theirs:,.0f}",
            *(f"{x:.2g}×" for x in gain),
            " / ".join(f"{np.nanmin(run.losses):.6g}" for run in runs),
            f"{cost:.1f}",
            " / ".join(f"{run.compile_seconds:.1f}" for run in runs),
        )
    return gains


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    for title, fits in {"Tuned on": TUNING, "Held out": HELD_OUT}.items():
        fewer, faster = map(statistics.median, zip(*table(title, fits), strict=True))
        print(
            f"\nThe badly scaled fits' median: {fewer:.2g}× fewer gradients, {faster:.2g}× faster."
        )


if __name__ == "__main__":
    main()
