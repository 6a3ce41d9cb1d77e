"""Both optimizers on one kind of fit, in float64."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdiag as jd
from examples.fitting import stepper
from tests.helpers import KEY

STEPS, GAP = 600, 1e-6


class Outcome(NamedTuple):
    """Evaluations are counted until all but `GAP` of the way to the higher final loss is gone."""

    evaluations: int
    peer_evaluations: int
    shortfall: float  # By how much our final loss is higher, as a share of optax's decrease.


def runner(optimizer, loss):
    """Each step's loss and line search's evaluations, until the loss stops falling."""

    @jax.jit
    def run(start, data):
        step = stepper(optimizer, lambda params: loss(params, *data))

        def record(carry):
            k, fit, log = carry
            fit = step(*fit)
            found = [optax.tree.get(fit[1], name) for name in ("value", "num_linesearch_steps")]
            return k + 1, fit, log.at[k].set(jnp.array(found))

        def goes_on(carry):
            k, _, log = carry
            return (k < STEPS) & ((k < 4) | (log[k - 1, 0] < log[k - 4, 0]))

        first = 0, (start, optimizer.init(start)), jnp.full((STEPS, 2), jnp.inf)
        return jax.lax.while_loop(goes_on, record, first)[2].T

    return run


def compare(kind, seeds):
    runs = [runner(each, kind.loss) for each in (jd.optim.lbfgs(key=KEY), optax.lbfgs())]
    for seed in seeds:
        start, data = kind.draw(np.random.default_rng(seed))
        logs = [np.nan_to_num(run(start, data), nan=np.inf, posinf=np.inf) for run in runs]
        first, (ours, theirs) = float(kind.loss(start, *data)), (x[0].min() for x in logs)
        level = max(ours, theirs) + GAP * (first - max(ours, theirs))
        counts = [
            1 + int(searched[: 1 + np.argmax(losses <= level)].sum()) for losses, searched in logs
        ]
        yield Outcome(*counts, (ours - theirs) / abs(first - theirs))
