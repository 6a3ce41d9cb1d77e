"""`optim.lbfgs` beside `optax.lbfgs`, with the same memory and line search, in float64.

`python -m benchmarks.lbfgs first` prints the first answers alone.
"""

import functools
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from benchmarks.fits import FITS, Fit
from benchmarks.harness import header, interleaved, row
from examples.fitting import progress, stepper

BUDGET, GAP, REPEATS = 3000, 1e-7, 20
KEY = jax.random.key(0)


class Run:
    """One optimizer on one fit, for `BUDGET` gradients. An estimate counts as `cost` of them,
    and each of the first step's `trials` of the loss as one."""

    def __init__(
        self, optimizer: optax.GradientTransformationExtraArgs, fit: Fit, cost: float, trials: int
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

        self.run = functools.partial(jax.jit(run).lower(fit.start, 0).compile(), fit.start)
        self.losses, self.gradients = self._within_budget(cost, trials)

    def _within_budget(self, cost: float, trials: int) -> tuple[np.ndarray, np.ndarray]:
        for steps in (BUDGET // 10, BUDGET):
            taken, _, log = self.run(steps)
            losses, searched, estimates = np.asarray(log[:taken]).T
            gradients = 1 + trials + np.cumsum(searched) + cost * estimates
            if taken < steps or gradients[-1] > BUDGET:
                break
        return losses[gradients <= BUDGET], gradients[gradients <= BUDGET]

    def steps_to(self, level: float) -> int:
        return 1 + int(np.argmax(self.losses <= level))


def cost_of_an_estimate(fit: Fit) -> float:
    """Its time over that of a value and gradient, both inside a compiled loop."""
    is_small = ravel_pytree(fit.start)[0].size <= 256
    options = {} if is_small else {"method": jd.LocalCurvature(), "num_probes": 4}

    def estimate(params: Any, key: jax.Array) -> Any:
        found = jd.hessian_diagonal(fit.loss, params, key, **options)
        return found.value, found.stderr

    points = (
        jax.tree.map(lambda x: jnp.stack([x] * REPEATS), fit.start),
        jax.random.split(KEY, REPEATS),
    )
    works = [lambda each: estimate(*each), lambda each: jax.value_and_grad(fit.loss)(each[0])]
    loops = [jax.jit(functools.partial(jax.lax.map, work)) for work in works]
    ours, gradient = interleaved([functools.partial(loop, points) for loop in loops], 5)
    return ours / gradient


def first_trials(fit: Fit) -> int:
    """How often the first update runs the loss, ahead of its line search."""
    calls = []

    def counted(params: Any) -> jax.Array:
        jax.debug.callback(lambda _: calls.append(None), params)
        return fit.loss(params)

    # With a first estimate in the state and no pair, an update makes the trials alone.
    scale, gradient = jd.optim.scale_by_lbfgs(key=KEY), jax.grad(fit.loss)(fit.start)
    _, state = scale.update(gradient, scale.init(fit.start), fit.start, value_fn=fit.loss)
    jax.block_until_ready(scale.update(gradient, state, fit.start, value_fn=counted))
    jax.effects_barrier()
    return len(calls)


def by_scipy(fit: Fit, level: float) -> str:
    """The gradients of L-BFGS-B, in units in which the first exact diagonal is 1."""
    start, unravel = ravel_pytree(fit.start)
    exact = jd.hessian_diagonal(fit.loss, fit.start, method=jd.Exact()).value
    sizes = np.abs(ravel_pytree(exact)[0])
    units = np.where(sizes > 0, sizes, sizes.max()) ** -0.5
    evaluate = jax.jit(jax.value_and_grad(lambda z: fit.loss(unravel(start + units * z))))
    losses = []

    def recorded(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(z)
        losses.append(float(value))
        return losses[-1], np.asarray(gradient)

    options = {"maxfun": BUDGET, "maxiter": BUDGET, "ftol": 0, "gtol": 0}
    scipy.optimize.minimize(recorded, 0 * units, jac=True, method="L-BFGS-B", options=options)
    reached = np.flatnonzero(np.array(losses) <= level)
    return f"{1 + reached[0]:,}" if len(reached) else "not reached"


def common_level(fit: Fit, runs: list[Run]) -> float:
    """All but `GAP` of the way to the higher of their final losses, so that each run gets there."""
    end = max(np.nanmin(run.losses) for run in runs)
    return end + GAP * (float(fit.loss(fit.start)) - end)


def table() -> None:
    columns = "Gradients", "Fewer by", "Faster by", "SciPy, rescaled", "An estimate, in gradients"
    header("jaxdiag / optax", "Fit", *columns, "Final loss")
    for name, make in FITS.items():
        fit = make()
        cost = cost_of_an_estimate(fit)
        runs = [
            Run(jd.optim.lbfgs(key=KEY), fit, cost, first_trials(fit)),
            Run(optax.lbfgs(), fit, 0, 0),
        ]
        level = common_level(fit, runs)
        ours, theirs = (run.gradients[run.steps_to(level) - 1] for run in runs)
        seconds = interleaved([functools.partial(run.run, run.steps_to(level)) for run in runs], 5)
        row(
            name + ("" if fit.is_badly_scaled else " †"),
            f"{ours:,.0f} / {theirs:,.0f}",
            *(f"{x:.3g}×" for x in (theirs / ours, seconds[1] / seconds[0])),
            by_scipy(fit, level),
            f"{cost:.1f}",
            " / ".join(f"{np.nanmin(run.losses):.6g}" for run in runs),
        )


def one_first_answer(name: str, way: str) -> None:
    fit = jax.block_until_ready(FITS[name]())
    began = time.process_time()
    if way == "minimize":
        jax.block_until_ready(jd.optim.minimize(fit.loss, fit.start, KEY, max_steps=100))
    else:
        optimizer = optax.lbfgs() if way == "optax" else jd.optim.lbfgs(key=KEY)
        step = stepper(optimizer, fit.loss)
        run = jax.jit(
            lambda x: jax.lax.fori_loop(0, 100, lambda _, c: step(*c), (x, optimizer.init(x)))
        )
        jax.block_until_ready(run(fit.start))
    print(f"{time.process_time() - began:.1f}")


def first_answers() -> None:
    ways = "optax", "lbfgs", "minimize"
    header("CPU seconds for 100 steps in a new process", "Fit", *ways)
    for name, make in FITS.items():
        if ravel_pytree(make().start)[0].size <= 256:
            commands = ([sys.executable, "-m", "benchmarks.lbfgs", name, way] for way in ways)
            row(name, *(subprocess.check_output(each, text=True).strip() for each in commands))


def main(arguments: tuple[str, ...] = ()) -> None:
    jax.config.update("jax_enable_x64", True)
    if len(arguments) == 2:
        return one_first_answer(*arguments)
    if not arguments:
        table()
    first_answers()


if __name__ == "__main__":
    main(tuple(sys.argv[1:]))
