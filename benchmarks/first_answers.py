"""A network's default call: the time to its first answer, and its error beside our other methods.

`python -m benchmarks.first_answers times` or `errors` prints one of the two tables.
"""

import functools
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from jax.flatten_util import ravel_pytree

import jaxdiag as jd
from benchmarks import zoo
from benchmarks.harness import header, row
from jaxdiag._curvature.default_call import exact_budget
from jaxdiag._programs.dataflow.cost import operations

Problem = tuple[Callable[[Any], jax.Array], Any]
RNG = np.random.default_rng(0)


def normal(*shape: int) -> np.ndarray:
    return RNG.normal(size=shape).astype("f4")


def problem_of(loss: Callable[[Any], jax.Array], inputs: Any) -> Problem:
    """`loss` is a Flax module's body."""
    model = zoo.Compact(loss)
    return lambda params: model.apply(params, inputs), jax.jit(model.init)(
        jax.random.key(0), inputs
    )


def transformer(blocks: int, width: int, tokens: int) -> Problem:
    def loss(text: jax.Array) -> jax.Array:
        h = nn.Embed(32, width)(text[:, :-1])
        for _ in range(blocks):
            h += nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(h))
            h += nn.Dense(width)(nn.gelu(nn.Dense(2 * width)(nn.LayerNorm()(h))))
        logits = nn.Dense(32)(h)
        return optax.softmax_cross_entropy_with_integer_labels(logits, text[:, 1:]).mean()

    return problem_of(loss, RNG.integers(32, size=(4, tokens + 1)))


def diffusion_u_net() -> Problem:
    def block(h: jax.Array) -> jax.Array:
        return nn.silu(nn.GroupNorm(2)(nn.Conv(8, (3, 3))(h)))

    def loss(pair: jax.Array) -> jax.Array:
        fine = block(pair.sum(0))
        coarse = block(nn.avg_pool(fine, (2, 2), (2, 2))).repeat(2, 1).repeat(2, 2)
        return jnp.mean(
            (nn.Conv(1, (3, 3))(block(jnp.concatenate([fine, coarse], -1))) - pair[1]) ** 2
        )

    return problem_of(loss, normal(2, 8, 8, 8, 1))


def contrastive() -> Problem:
    def loss(pairs: jax.Array) -> jax.Array:
        z = nn.Dense(24)(nn.gelu(nn.Dense(32)(nn.gelu(nn.Dense(32)(pairs)))))
        a, b = z / jnp.linalg.norm(z, axis=-1, keepdims=True)
        return -jnp.diag(nn.log_softmax(10 * a @ b.T)).mean()

    return problem_of(loss, normal(1, 32, 32) + 0.5 * normal(2, 32, 32))


def in_leaves(count: int) -> Problem:
    """One loss of 3,000 parameters, which are cut into that many leaves."""
    data = normal(64, 3000) / 50

    def loss(params: list[jax.Array]) -> jax.Array:
        return jnp.sum(jnp.tanh(data @ jnp.concatenate(params)) ** 2)

    return loss, list(jax.device_put(np.split(normal(3000), count)))


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "Diffusion U-Net": diffusion_u_net,
    "Contrastive model": contrastive,
    "Transformer, 2 blocks of width 12": functools.partial(transformer, 2, 12, 8),
    "Transformer, 2 blocks of width 32": functools.partial(transformer, 2, 32, 16),
    "Transformer, 4 blocks of width 32": functools.partial(transformer, 4, 32, 16),
    "Transformer, 4 blocks of width 128": functools.partial(transformer, 4, 128, 32),
    "One leaf": functools.partial(in_leaves, 1),
    "300 leaves": functools.partial(in_leaves, 300),
}


def by_hand(loss: Callable[[Any], jax.Array], params: Any, places: Any = None) -> jax.Array:
    """A loop over the entries, as a user would write it."""
    point, unravel = ravel_pytree(params)

    def entry(k: jax.Array) -> jax.Array:
        unit = jnp.zeros_like(point).at[k].set(1)
        return jax.jvp(jax.grad(lambda x: loss(unravel(x))), (point,), (unit,))[1][k]

    return jax.lax.map(entry, jnp.arange(len(point)) if places is None else places)


WAYS: dict[str, Callable[[Any, jax.Array], Callable[[Any], Any]]] = {
    "default": lambda loss, key: lambda params: jd.hessian_diagonal(loss, params, key),
    "default under jit": lambda loss, key: jax.jit(WAYS["default"](loss, key)),
    "value_and_grad": lambda loss, _: jax.jit(jax.value_and_grad(loss)),
    "a loop by hand": lambda loss, _: jax.jit(functools.partial(by_hand, loss)),
}


def one_first_answer(name: str, way: str) -> None:
    loss, params = jax.block_until_ready(PROBLEMS[name]())
    call = WAYS[way](loss, jax.random.key(0))
    start = time.process_time()
    found = jax.block_until_ready(call(params))
    cells = [f"{time.process_time() - start:.1f}"]
    if way == "default":
        resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        chosen = str(found).split(":")[0].removeprefix("Estimate by ").removeprefix("Auto, with ")
        cells = [f"{ravel_pytree(params)[0].size:,}", chosen, f"{resident:.1f}", *cells]
    print(" | ".join(cells))


def times() -> None:
    title = "CPU seconds to the first answer, in a new process"
    header(title, "Model", "Parameters", "Choice", "Resident GiB", *WAYS)

    def cell(name: str, way: str) -> str:
        if way == "a loop by hand" and name.endswith(("32", "128")):
            return "–"
        command = [sys.executable, "-m", "benchmarks.first_answers", name, way]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()

    for name in PROBLEMS:
        row(name, *(cell(name, way) for way in WAYS))


def errors(*names: str) -> None:
    """Each model of the zoo gets so many examples that its default call cannot be exact."""
    title = "Median error on 256 random entries, with as many probes as the default call takes"
    methods = [f"`{type(method).__name__}`" for method in zoo.METHODS]
    header(title, "Model", "Choice", "Probes", "Default call", *methods, "Over the best")
    for name in names or zoo.MODELS:
        loss, params = zoo.trained(name)
        size = ravel_pytree(params)[0].size
        program = jax.make_jaxpr(loss)(params)
        too_costly = exact_budget(program) / 4 / size / operations(program)
        loss, params = zoo.trained(name, zoo.EXAMPLES * int(1.5 * too_costly + 1))
        places = np.random.default_rng(0).integers(size, size=256)
        exact = np.asarray(jax.jit(functools.partial(by_hand, loss))(params, places))
        run = functools.partial(jd.hessian_diagonal, loss, params, jax.random.key(0))
        found = run()
        count = int(found._count)
        values = [x.value for x in (found, *(run(method=m, num_probes=count) for m in zoo.METHODS))]
        medians = [np.median(np.abs(ravel_pytree(x)[0][places] / exact - 1)) for x in values]
        chosen = str(found).split(":")[0].removeprefix("Estimate by ").removeprefix("Auto, with ")
        row(
            name,
            chosen,
            count,
            *(f"{x:.2g}" for x in medians),
            f"{medians[0] / min(medians[1:]):.2f}×",
        )


if __name__ == "__main__":
    arguments = sys.argv[1:]
    if arguments[:1] == ["errors"]:
        errors(*arguments[1:])
    elif len(arguments) == 2:
        one_first_answer(*arguments)
    else:
        times()
        if not arguments:
            errors()
