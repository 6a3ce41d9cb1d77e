"""The operator's products as the pilot and the passes take them: in a program, or from NumPy.

Their bookkeeping takes some hundred kernels, which compile far longer than they run on a small
vector. So outside `jit` NumPy runs the same code, and only the product itself is compiled.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdiag._core.runtime.sharding import varying_like
from jaxdiag._core.sampling import threefry
from jaxdiag._core.sampling.stream import each_row
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._operators.methods.base import Request

Array: TypeAlias = Any
"""A NumPy array, or a traced one."""

State = TypeVar("State")

SWEEPS = 3  # Vectors at a time. With two, float32 settles about one entry in 30,000 wrongly.

_OWN_COUNTERS = np.uint32(0x8000_0000)  # No probe has a number from this one up.


@dataclasses.dataclass(frozen=True)
class Products:
    """`of_rows` multiplies each row of an array. `xp` is `numpy` or `jax.numpy`."""

    of_rows: Callable[[Array], Array]
    size: int
    request: Request
    xp: Any

    @classmethod
    def traced(cls, operator: Operator, request: Request) -> "Products":
        of_rows = functools.partial(
            each_row, operator.on_flat_vector, batch_size=request.schedule.batch_size
        )
        return cls(of_rows, operator.space.size, request, jnp)

    @classmethod
    def on_host(
        cls, program: Callable[[Array], jax.Array], example: Array, request: Request
    ) -> "Products":
        """`program` takes arrays of the type of `example`."""

        def of_rows(rows: np.ndarray) -> np.ndarray:
            batches = rows.astype(example.dtype).reshape(-1, *example.shape)
            return np.concatenate([program(batch) for batch in batches])

        return cls(of_rows, example.shape[1], request, np)

    def words(self, number: Array, count: int) -> tuple[Array, ...]:
        """Two random words for each of `count` places. They are the same in both namespaces."""
        counter = self.xp.asarray(number).astype(np.uint32) + _OWN_COUNTERS
        block = (
            threefry.block_on_host if self.xp is np else functools.partial(threefry.block, count=2)
        )
        return block(self.request.key, counter, self.xp.arange(count, dtype=np.uint32))

    def loop(
        self,
        goes_on: Callable[[State], Array],
        step: Callable[[State], State],
        state: State,
        like: Array,
    ) -> State:
        """A `while_loop` whose state comes to differ between devices as the images `like` do."""
        if self.xp is jnp:
            return jax.lax.while_loop(goes_on, step, varying_like(state, [self.request.key, like]))
        while goes_on(state):
            state = step(state)
        return state

    def report(self, done: Array, total: int, images: Array) -> None:
        progress = self.request.schedule.progress
        if self.xp is jnp:
            self.request.schedule.report(done, total, images)
        elif callable(progress):
            progress(int(done), total)
