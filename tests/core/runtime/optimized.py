"""Every public estimator on small sizes: `python -m tests.core.runtime.optimized NAME ...`.

The compiler treats lengths near those of its vectors in special ways, so these are where it can
hang. `test_optimized.py` runs this with its optimizations on, in a process with a time limit.
"""

import collections
import faulthandler
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxdiag as jd
from tests.helpers import KEY

SIZES = [1, 2, 7, 8, 9, 15, 16, 17, 30, 32, 33, 63, 64, 65]
SECONDS_FOR_A_CALL = 240
MOST_PATHS = 2**14


def twice(v):
    return 2 * v


def hessian(method):
    return lambda w, key: jd.hessian_diagonal(lambda w: w @ w, w, key, num_probes=4, method=method)


def operator(method, probes=4):
    return lambda w, key: jd.diagonal(twice, w, key, num_probes=probes, method=method)


def model(w, x):
    return jnp.sqrt(2.0) * w * x


def inputs(w):
    return jd.Uniform(np.zeros(len(w)), 1)


def optimizer_step(w, key):
    optimizer = jd.optim.adahessian(1.0, key=key, eps=0.0, method=jd.LocalCurvature())
    return optimizer.update(-4 + w, optimizer.init(w), w, obj_fn=lambda w: jnp.sum(w**2))[0]


BATCH = jnp.ones(3), None
# At w = 0, each gives 2 in every entry, within its error.
CALLS = {
    "propagation": hessian(jd.CurvaturePropagation()),
    "local": hessian(jd.LocalCurvature()),
    "hessian": hessian(jd.Rademacher()),
    "gauss_newton": lambda w, key: jd.gauss_newton_diagonal(
        model, "squared_error", w, BATCH, key, num_probes=4
    ),
    "empirical_fisher": lambda w, key: jd.empirical_fisher_diagonal(
        lambda w, x: model(w, x).sum(), w, BATCH[0]
    ),
    "fisher": lambda w, key: jd.fisher_diagonal(
        lambda w, x, y: (model(w, x) * y).sum(),
        lambda w, x, key: jax.random.rademacher(key, w.shape, float),
        *(w, BATCH, key),
    ),
    "over_batches": lambda w, key: jd.over_batches(
        lambda w, batch, key: jd.gauss_newton_diagonal(model, "squared_error", w, batch, key),
        *(w, [BATCH], key),
    ),
    "adahessian": optimizer_step,
    "signs": operator(jd.Rademacher()),
    "sparse": operator(jd.SparseRademacher(2), 256),
    "gaussian": operator(jd.Gaussian(), 1024),
    "normalized": operator(jd.NormalizedGaussian()),
    "low_rank": operator(jd.LowRank(), 16),
    "streamed": operator(jd.LowRank(fit_probes=2), 32),
    "xdiag": operator(jd.XDiag(), 32),
    "exact": lambda w, key: jd.diagonal(twice, w, key, method=jd.Exact()),
    "coloring": lambda w, key: operator(jd.Coloring(np.arange(len(w)) % 2))(w, key),
    "trace": lambda w, key: jd.trace(lambda v: twice(v) / len(w), w, key, num_probes=4),
    "adaptive": lambda w, key: jd.adaptive_diagonal(twice, w, key, rtol=0.1, max_probes=64),
    "entries": lambda w, key: jd.entries(twice, w, key, *[np.arange(len(w))] * 2, num_probes=4),
    "function": lambda w, key: jd.function_diagonal(
        jnp.sqrt, lambda v: 4 * v, w, key, spectrum=(3, 5), num_probes=4
    ),
    "gram": lambda w, key: jd.gram_diagonal(lambda v: model(v, 1), w, key, num_probes=4),
    "spot_check": lambda w, key: jd.spot_check(CALLS["signs"](w, key), twice, key).exact,
    "laplacian": lambda w, key: jd.laplacian(lambda x: jnp.mean(x**2), w, key, num_probes=4),
    "divergence": lambda w, key: jd.divergence(lambda x: 2 * x / len(w), w, key, num_probes=4),
    "dgsm": lambda w, key: (
        jd.dgsm(lambda x: model(x, 1).sum(), inputs(w), key, num_samples=len(w) + 1).value
    ),
    "total_indices": lambda w, key: (
        2 + jd.total_indices(lambda x: x[0], inputs(w), key, num_samples=16).value[1:]
    ),
    "sobol_indices": lambda w, key: (
        2 + jd.sobol_indices(lambda x: x[0], inputs(w), key, num_samples=16).total.value[1:]
    ),
    "active_subspace": lambda w, key: (
        jd.active_subspace(
            lambda x: model(x[0], 1), inputs(w), key, num_samples=16, rank=1, rescale=False
        ).eigenvalues
    ),
}


def most_paths_into_a_broadcast(compiled):
    """LLVM can follow every path through a value that a kernel broadcasts: see `threefry.py`."""
    most = 0
    for kernel in re.findall(r"^%fused_computation.*?^}", compiled.as_text(), re.DOTALL | re.M):
        paths = collections.defaultdict(int)
        for name, operation, operands in re.findall(r"(%\S+) = \S+ ([\w-]+)\((.*?)\)", kernel):
            paths[name] = sum(paths[x] for x in re.findall(r"%[\w.-]+", operands)) or 1
            most = max(most, paths[name] * (operation == "broadcast"))
    return most


def check(name, size):
    w = jnp.zeros(size)
    compiled = jax.jit(CALLS[name]).lower(w, KEY).compile()
    assert most_paths_into_a_broadcast(compiled) <= MOST_PATHS
    found = compiled(w, KEY)
    error = np.abs(getattr(found, "value", found) - 2)
    assert np.all(error <= 1e-3 + 6 * np.asarray(getattr(found, "stderr", 0))), found


def main(names):
    for number, name in enumerate(CALLS):
        # Those that hung get every size. The rest take turns, with one near each vector length.
        near = [SIZES[:2], SIZES[2:5], SIZES[5:8], SIZES[8:11], SIZES[11:]]
        sizes = SIZES if number < 2 else [each[number % len(each)] for each in near]
        for size in sizes if name in names else []:
            print(name, size, flush=True)
            faulthandler.dump_traceback_later(SECONDS_FOR_A_CALL, exit=True)
            check(name, size)


if __name__ == "__main__":
    main(sys.argv[1:])
