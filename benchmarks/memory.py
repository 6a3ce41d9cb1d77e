"""The memory of each call on checkpointed decoders, from compiling their shapes alone.

`python -m benchmarks.memory 1B` runs one model, and `python -m benchmarks.memory split` the step
over eight devices.
"""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxdiag as jd
from benchmarks.harness import header, row
from examples.llama import SMOLLM2, Llama

MODELS = {  # With the batch's sequences and tokens.
    "135M": (SMOLLM2, (8, 1024)),
    "1B": (Llama(16, 2048, 8192, head_size=64, key_heads=8, vocabulary=128_256), (8, 1024)),
    "8B": (Llama(32, 4096, 14_336, 128, 8, 128_256, tied=False), (1, 2048)),
}
DEVICES, GIB = 8, 2**30
BARE = "The bare product, with its tangent"

Work = Callable[[Any, Any, jax.Array], Any]


def example_loss(model: Llama, params: Any, tokens: jax.Array, labels: jax.Array) -> jax.Array:
    logits = model.logits(params, tokens)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def batch_loss(model: Llama, params: Any, batch: Any) -> jax.Array:
    return jax.vmap(functools.partial(example_loss, model, params))(*batch).mean()


def estimates(model: Llama) -> dict[str, Work]:
    loss = functools.partial(batch_loss, model)
    of_example = functools.partial(example_loss, model)
    by_logits = model.logits, "softmax_cross_entropy"

    def hessian(method: Any, count: int) -> Work:
        return lambda p, batch, key: (
            jd.hessian_diagonal(loss, p, key, num_probes=count, method=method, args=(batch,)).value
        )

    def gauss_newton(count: int) -> Work:
        return lambda *args: jd.gauss_newton_diagonal(*by_logits, *args, num_probes=count).value

    def sample(params: Any, tokens: jax.Array, key: jax.Array) -> jax.Array:
        return jax.random.categorical(key, model.logits(params, tokens))

    works: dict[str, Work] = {"The gradient": lambda p, batch, _: jax.grad(loss)(p, batch)}
    for method in (jd.Rademacher(), jd.CurvaturePropagation(), jd.LocalCurvature()):
        works[f"`{type(method).__name__}`, 1 probe"] = hessian(method, 1)
        works[f"`{type(method).__name__}`, 8 probes"] = hessian(method, 8)
    return works | {
        "The default call": hessian(None, None),
        "`gauss_newton_diagonal`, 1 probe": gauss_newton(1),
        "`gauss_newton_diagonal`, 8 probes": gauss_newton(8),
        "`empirical_fisher_diagonal`": lambda p, batch, _: (
            jd.empirical_fisher_diagonal(of_example, p, batch).value
        ),
        "`fisher_diagonal`": lambda *args: jd.fisher_diagonal(of_example, sample, *args).value,
    }


def optimizers() -> dict[str, optax.GradientTransformationExtraArgs]:
    key = jax.random.key(0)
    return {
        "An AdamW step": optax.with_extra_args_support(optax.adamw(1e-3)),
        "An AdaHessian step": jd.optim.adahessian(0.1, key=key),
        "A Sophia step": optax.contrib.sophia(
            1e-3, hessian_diagonal_fn=jd.optim.hessian_diagonal_fn(key)
        ),
    }


def step_of(model: Llama, optimizer: optax.GradientTransformationExtraArgs) -> Callable[..., Any]:
    def step(params: Any, state: Any, batch: Any) -> tuple[Any, Any]:
        loss = functools.partial(batch_loss, model, batch=batch)
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, obj_fn=loss)
        return optax.apply_updates(params, updates), state

    return step


def gibibytes(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, float]:
    """The temporaries, and those with the arguments and results, on one device."""
    sizes = jax.jit(function, **options).lower(*args).compile().memory_analysis()
    jax.clear_caches()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return sizes.temp_size_in_bytes / GIB, (sizes.temp_size_in_bytes + held) / GIB


def on_one_device(name: str, only: str = "") -> None:
    model, shape = MODELS[name]
    params, batch = model.shapes(), (jax.ShapeDtypeStruct(shape, jnp.int32),) * 2
    size = sum(4 * x.size for x in params.values()) / GIB

    def product(params: Any, tangent: Any, batch: Any) -> Any:
        gradient = jax.grad(functools.partial(batch_loss, model, batch=batch))
        return jax.jvp(gradient, (params,), (tangent,))[1]

    temporary, total = gibibytes(product, params, params, batch)
    bare = temporary + size
    title = f"{name}: {size:.1f} GiB of parameters, {shape[0]} × {shape[1]:,} tokens"
    header(title, "Work", "Temporaries, GiB", "Over the bare product's", "In all, GiB")

    def report(work: str, temporary: float, total: float) -> None:
        row(work, f"{temporary:.1f}", f"{temporary / bare:.2f}×", f"{total:.0f}")

    report(BARE, bare, total)
    for work, function in estimates(model).items():
        if only in work:
            report(work, *gibibytes(function, params, batch, jax.random.key(0)))
    for work, optimizer in optimizers().items():
        if only in work:
            arguments = params, jax.eval_shape(optimizer.init, params), batch
            report(work, *gibibytes(step_of(model, optimizer), *arguments, donate_argnums=(0, 1)))


def split() -> None:
    """Each weight and its state is split on its last axis, and each device has one sequence."""
    model, (_, tokens) = MODELS["8B"]
    mesh = jax.make_mesh((DEVICES,), ("x",), (jax.sharding.AxisType.Auto,))

    def placed(x: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        spec = jax.P(*[None] * (x.ndim - 1), "x") if x.ndim > 1 else jax.P()
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=jax.NamedSharding(mesh, spec))

    by_sequence = jax.NamedSharding(mesh, jax.P("x"))
    batch = (jax.ShapeDtypeStruct((DEVICES, tokens), jnp.int32, sharding=by_sequence),) * 2
    title = f"8B on {DEVICES} × {tokens:,} tokens: the share of each of {DEVICES} devices"
    header(title, "Work", "Temporaries, GiB", "In all, GiB")
    for work, optimizer in optimizers().items():
        held = jax.tree.map(
            placed, (model.shapes(), jax.eval_shape(optimizer.init, model.shapes()))
        )
        layout = jax.tree.map(lambda x: x.sharding, held)
        step = step_of(model, optimizer)
        found = gibibytes(step, *held, batch, donate_argnums=(0, 1), out_shardings=layout)
        row(work, *(f"{x:.1f}" for x in found))


def main(arguments: list[str]) -> None:
    if not arguments:
        for name in MODELS:
            on_one_device(name)
    if arguments and arguments != ["split"]:
        on_one_device(*arguments)
    elif jax.device_count() == DEVICES:
        split()
    else:
        devices = os.environ | {"JAX_NUM_CPU_DEVICES": str(DEVICES)}
        subprocess.run([sys.executable, "-m", __spec__.name, "split"], env=devices, check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
