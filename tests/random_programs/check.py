"""Comparing jaxdiag with dense derivatives on one random network, in float64."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from tests.helpers import KEY, flat, is_sharp
from tests.random_programs import vocabulary
from tests.random_programs.grammar import Program

SHAPES = {"u": (4, 4), "v": (4, 4), "b": (4,), "stack": (2, 4, 4), "table": (6, 4)}
WEIGHTS = np.array([1.0, 0.5, 2.0, 1.5])
LOSSES = {
    "squared_error": lambda output, y: jnp.sum((output - y) ** 2) / 2,
    "softmax_cross_entropy": lambda output, y: -jnp.sum(y * jax.nn.log_softmax(output)),
    "own": lambda output, y: jnp.sum(jnp.sqrt(1 + (output - y) ** 2)) + output.sum() ** 2 / 4,
}
# A thousand programs have 10⁵ entries, and products of signs have longer tails than a normal.
SIGMAS = 6
PROBES = 512
MOST_RUNS = 256
TOO_NOISY = "within its errors, but those are too large to show much"


class Case:
    """A program with its parameters and data."""

    def __init__(self, program):
        self.program = program
        rng = np.random.default_rng(program.seed)
        names = dict(vars(vocabulary))
        exec(program.source(), names)
        self.model = lambda p, x: names["network"](p, *x)
        params = {name: 0.6 * rng.normal(size=shape) for name, shape in SHAPES.items()}
        xs = rng.normal(size=(4, 4, 4)), rng.integers(6, size=(4, 4))
        self.params, self.xs = jax.device_put((params, xs))
        self.ys = rng.uniform(size=jax.eval_shape(self.outputs, self.params).shape)
        self.loss = LOSSES[program.loss]

    def outputs(self, params, mapped=False):
        if self.program.batched:
            return self.model(params, self.xs)
        if mapped and "by_experts" not in self.program.source():  # JAX cannot `vmap` those.
            return jax.vmap(self.model, (None, 0))(params, self.xs)
        return jax.lax.map(lambda x: self.model(params, x), self.xs)

    def mean_loss(self, params):
        return jnp.mean(WEIGHTS * jax.vmap(self.loss)(self.outputs(params, mapped=True), self.ys))

    def truths(self):
        """The diagonals of the Gauss-Newton matrix, the empirical Fisher and the Hessian."""
        point, unravel = ravel_pytree(self.params)

        def dense(point):
            outputs, pull_back = jax.vjp(lambda t: self.outputs(unravel(t)), point)
            units = jnp.eye(outputs.size).reshape(-1, *outputs.shape)
            jacobians = jax.lax.map(pull_back, units)[0].reshape(4, -1, len(point))
            slopes = jax.vmap(jax.grad(self.loss))(outputs, self.ys).reshape(4, -1)
            curvatures = jax.vmap(jax.hessian(self.loss))(outputs, self.ys)
            curvatures = curvatures.reshape(4, slopes.shape[1], -1)
            _, product = jax.linearize(jax.grad(lambda t: self.mean_loss(unravel(t))), point)
            return (
                jnp.einsum("e,eai,eab,ebi->i", WEIGHTS / 4, jacobians, curvatures, jacobians),
                WEIGHTS / 4 @ jnp.einsum("ea,eai->ei", slopes, jacobians) ** 2,
                jnp.diagonal(jax.lax.map(product, jnp.eye(len(point)))),
            )

        return dict(zip(DENSE, map(np.asarray, jax.jit(dense)(point)), strict=True))

    def gauss_newton(self, truth):
        loss = self.loss if self.program.loss == "own" else self.program.loss
        options = {"method": jd.Exact(), "weights": WEIGHTS, "batched": self.program.batched}
        batch = self.xs, self.ys
        found = jd.gauss_newton_diagonal(self.model, loss, self.params, batch, KEY, **options)
        return _gap(found, truth)

    def empirical_fisher(self, truth):
        batched = self.program.batched

        def loss(params, x, y):
            return (jax.vmap(self.loss) if batched else self.loss)(self.model(params, x), y)

        def estimate(key):
            options = {"num_probes": PROBES, "weights": WEIGHTS, "batched": batched}
            batch = self.xs, self.ys
            return jd.empirical_fisher_diagonal(loss, self.params, batch, key, **options)

        return _gap(_until_sharp(estimate, truth), truth)

    def hessian(self, truth):
        return _gap(self.hessian_by(jd.CurvaturePropagation(), truth), truth)

    def local(self, truth):
        """For a shallow program."""
        return _gap(self.hessian_by(jd.LocalCurvature(), truth), truth)

    def spellings(self, truth):
        """Each may be biased, but another spelling must not add to that.

        So the two estimates agree, unless one is sampled so far that it has no bias at all.
        """
        cases = self, Case(self.program.respelled())
        first, second = (case.hessian_by(jd.LocalCurvature(), truth) for case in cases)
        stderr = jax.tree.map(jnp.hypot, first.stderr, second.stderr)
        gap = _gap(dataclasses.replace(second, stderr=stderr), flat(first.value))
        return gap if _gap(first, truth) and _gap(second, truth) else None

    def hessian_by(self, method, truth):
        def estimate(key):
            options = {"num_probes": PROBES, "method": method}
            return jd.hessian_diagonal(self.mean_loss, self.params, key, **options)

        return _until_sharp(estimate, truth)


DENSE = ["gauss_newton", "empirical_fisher", "hessian"]
CHECKS = [*DENSE, "local", "spellings"]


def drawn_for(check, seed):
    return Program.shallow(seed) if check == "local" else Program.drawn(seed)


def _until_sharp(estimate, truth):
    run = jax.jit(estimate)
    found = run(KEY)
    for number in range(MOST_RUNS):
        if is_sharp(found, truth + _rounding(truth), 2 * SIGMAS):
            break
        found = _merged(found, run(jax.random.fold_in(KEY, number)))
    return found


_merged = jax.jit(jd.merge)


def _rounding(truth):
    return 1e-7 * np.abs(truth).max() + 1e-12


def _gap(found, truth):
    """What is wrong with an estimate, or None."""
    value, stderr = flat(found.value), flat(found.stderr)
    excess = np.abs(value - truth) - SIGMAS * stderr - _rounding(truth)
    worst = np.argmax(np.where(np.isnan(excess), np.inf, excess))
    if not excess[worst] <= 0:
        return f"entry {worst} is {value[worst]:.6g} ± {stderr[worst]:.2g}, not {truth[worst]:.6g}"
    if np.abs(truth).max() > 1e-9 and not is_sharp(found, truth, SIGMAS):
        return TOO_NOISY
    return None


def faults(program, checks=DENSE):
    """What goes wrong, by the name of the check."""
    found = {}
    with jax.enable_x64(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*falls back")
        case = Case(program)
        truths = case.truths()
        for name in checks:
            try:
                found[name] = getattr(case, name)(truths.get(name, truths["hessian"]))
            except Exception as error:
                found[name] = f"{type(error).__name__}: {error}"
    return {name: fault for name, fault in found.items() if fault}


def smallest(program, check):
    """A program that fails `check`, and passes it if any one part is removed or made simpler."""

    def fails(program):
        return faults(program, [check]).get(check, TOO_NOISY) != TOO_NOISY

    while simpler := next(filter(fails, program.simpler()), None):
        program = simpler
    return program


def report(program, checks=DENSE):
    """The smallest form of a failing program with its fault; or `TOO_NOISY`; or None."""
    found = faults(program, checks)
    check = next((name for name, fault in found.items() if fault != TOO_NOISY), None)
    if check is None:
        return TOO_NOISY if found else None
    program = smallest(program, check)
    return f"{program}{check}: {faults(program, [check])[check]}"
