"""What a method is asked, and what the methods that average independent probes share."""

import abc
import dataclasses
from typing import ClassVar

import jax

from jaxdiag import _checks as checks
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.sampling.stream import MAX_BATCH
from jaxdiag._core.statistics.description import Description, Law, Tag, Traits, declare
from jaxdiag._core.statistics.estimate import Estimate, from_moments
from jaxdiag._core.statistics.moments import Moments, Samples
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.joined import Joined
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.reduction import Reduction
from jaxdiag._core.vectors.selection import Selection
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import Index, Vector


@dataclasses.dataclass(frozen=True)
class Request:
    """One call's arguments. A `reduction` or a `selection` is wanted in place of the diagonal.

    If the operator's small leaves are `joined`, the methods below take its joined vectors.
    """

    key: jax.Array
    num_probes: int | None
    schedule: Schedule
    reduction: Reduction | None = None
    selection: Selection | None = None
    joined: Joined | None = None
    is_checked: bool = False  # Whether a Hessian's estimate measures the error of its products.

    @classmethod
    def of(
        cls,
        key: jax.Array | None,
        num_probes: int | None,
        schedule: Schedule,
        reduction: Reduction | None = None,
        *,
        draws: bool = True,
    ) -> "Request":
        """A call that `draws` no random number needs no key."""
        count = checks.optional_count("num_probes", num_probes)
        if key is None and draws:
            raise TypeError(
                "`key` is needed, since this call draws random numbers. Pass `jax.random.key(0)`, "
                "or for a result that needs none, `method=Exact()`."
            )
        key = jax.random.key(0) if key is None else key
        return cls(checks.key(key), count, schedule, reduction)

    def budget(self, method: "Method") -> int:
        if self.num_probes is None:
            raise TypeError(
                f"`num_probes` is required with {type(method).__name__}. Pass, for example, "
                "`num_probes=64`; only `Auto`, `Exact` and `Coloring` know their own count. Or "
                "leave `method` out too, for jaxdiag to choose."
            )
        return self.num_probes

    def refuse_axis(self, method: "Method") -> None:
        if self.schedule.axis_name is not None:
            raise ValueError(
                f"{type(method).__name__} cannot spread its probes over `axis_name`, because they "
                "are not independent samples. Run it with a different key on each device and "
                "pool with `merge(estimate, axis_name=...)`, or shard the operator."
            )

    def paired(self, probe: Vector, image: Vector) -> tuple[Vector, Vector]:
        """For each wanted entry Aᵢⱼ, entry j of the probe and entry i of its image."""
        if self.selection is None:
            return probe, image
        probe, image = self.apart(probe), self.apart(image)
        return [self.selection.in_columns(probe)], [self.selection.in_rows(image)]

    def reduce(self, diagonal: Vector) -> Vector:
        if self.reduction is None:
            return diagonal
        return self.reduction.apply(diagonal if self.reduction.is_trace else self.apart(diagonal))

    @property
    def is_of_diagonal(self) -> bool:
        return self.reduction is None and self.selection is None

    def wanted(self, rows: Vector) -> Vector:
        """From a number for each row of the matrix, one for each value of the result."""
        return self.reduce(self.paired(rows, rows)[1])

    def as_leaves(self, wanted: Vector) -> Vector:
        """Such numbers, with one array for each leaf of the result."""
        if self.joined is None or not self.is_of_diagonal:
            return wanted
        return self.joined.split(wanted, to_keep=True)

    def as_joined(self, leaves: Vector) -> Vector:
        """The inverse of `as_leaves`."""
        return (
            leaves if self.joined is None or not self.is_of_diagonal else self.joined.join(leaves)
        )

    def apart(self, vector: Vector) -> Vector:
        """The vector, with one array for each of the user's leaves."""
        return vector if self.joined is None else self.joined.split(vector)

    def result(
        self,
        found: Moments,
        space: Space,
        law: Law,
        method: str,
        num_probes: Index | None = None,
        tags: tuple[Tag, ...] = (),
    ) -> Estimate:
        """The estimate from moments that are already reduced. `space` is the diagonal's."""
        description = self.description(space, law, method).tagged(*tags)
        wanted = self.reduction or self.selection
        return from_moments(found, wanted.space if wanted else space, description, num_probes)

    def description(self, space: Space, law: Law, method: str) -> Description:
        description = Description(method, law, space.apart.roundoff)
        if self.reduction is not None:
            return description.of_sum(self.reduction.quantity, len(self.reduction.space.specs))
        if self.selection is not None:
            return Description(method, law, (max(description.roundoff),), "entries")
        return description


def joined(operator: Operator, request: Request) -> tuple[Operator, Request]:
    """The same task with its small leaves joined. Its result still has the user's leaves."""
    operator = operator.joined()
    return operator, dataclasses.replace(request, joined=operator.space.grouping)


class Method(abc.ABC):
    """A way to estimate a diagonal."""

    _needs_budget: ClassVar[bool] = True
    _draws: ClassVar[bool] = True
    _may_be_exact: ClassVar[bool] = False  # Whether an entry can be free of its row's noise.
    _traits: ClassVar[Traits] = Traits()

    def __init_subclass__(cls) -> None:
        declare(cls.__name__, cls._traits)

    @abc.abstractmethod
    def _estimate(self, operator: Operator, request: Request) -> Estimate: ...

    @property
    def _law(self) -> Law:
        return "approximate"

    def _as_probing(self) -> "Probing | None":
        """This method as a stream of independent probes, if it is one."""
        return None

    def _result(
        self, found: Moments, space: Space, request: Request, num_probes: Index | None = None
    ) -> Estimate:
        return request.result(found, space, self._law, type(self).__name__, num_probes)


class Probing(Method):
    """The mean of conj(z)∘Az over independent probes z."""

    @abc.abstractmethod
    def _draw(self, key: jax.Array, index: jax.Array, space: Space) -> Vector: ...

    def _as_probing(self) -> "Probing":
        return self

    def _samples(self, probe: Vector, image: Vector) -> Samples:
        return Samples([trees.times(z.conj(), y) for z, y in zip(probe, image, strict=True)])

    def _average(self, operator: Operator, request: Request, max_batch: int = MAX_BATCH) -> Average:
        def draw(index: jax.Array) -> Vector:
            return self._draw(request.key, index, operator.space)

        def measure(probe: Vector) -> Samples:
            samples = self._samples(*request.paired(probe, operator.apply(probe)))
            return samples._replace(y=request.reduce(samples.y))

        return Average.of(
            draw, measure, request.budget(self), request.schedule, max_batch=max_batch
        )

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        return self._result(self._average(operator, request).run(), operator.space, request)


def check_method(method: object) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"`method` is a class. Call it: `method={method.__name__}(...)`.")
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be a value such as `jaxdiag.Rademacher()`, "
            f"got {checks.describe(method)}."
        )
    return method
