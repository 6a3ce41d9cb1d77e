"""One probe for each colour of entries that are not coupled."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxdiag import _checks as checks
from jaxdiag._core.sampling.average import Average
from jaxdiag._core.sampling.schedule import Schedule
from jaxdiag._core.statistics.description import Law, Traits
from jaxdiag._core.statistics.estimate import Estimate
from jaxdiag._core.statistics.moments import Samples
from jaxdiag._core.vectors import trees
from jaxdiag._core.vectors.matrices import Matrix
from jaxdiag._core.vectors.operator import Operator
from jaxdiag._core.vectors.space import Space
from jaxdiag._core.vectors.trees import PyTree, Vector
from jaxdiag._operators.methods import colorings
from jaxdiag._operators.methods.base import Method, Probing, Request, check_method
from jaxdiag._operators.methods.normalized_gaussian import NormalizedGaussian
from jaxdiag._operators.methods.rademacher import Rademacher
from jaxdiag._operators.methods.sweep import sweep


@dataclasses.dataclass(frozen=True, init=False)
class Coloring(Method):
    """Σ_c z_c∘Az_c, where z_c has random signs on the entries of colour c and is 0 elsewhere.

    It is always unbiased. Only couplings within a colour add variance, Σ |Aᵢⱼ|² over the j ≠ i of
    i's colour, so without any it is exact. One sweep takes a product for each colour, and is the
    default. A larger `num_probes` buys as many whole sweeps as fit; two give a standard error.

    Args:
        colors: An integer for each entry: a pytree shaped like the vectors, or one flat array.
        probes: `Rademacher()`, whose interval takes six sweeps, or `NormalizedGaussian()`, whose
            interval is exact from two. With K sweeps, its variance is K/(K − 2) times as large.

    >>> A = jnp.diag(jnp.arange(1.0, 6)) + jnp.eye(5, k=1) + jnp.eye(5, k=-1)
    >>> est = jd.diagonal(lambda v: A @ v, 5, jax.random.key(0), method=jd.Coloring.banded(5, 1))
    >>> est.value.tolist(), int(est.num_probes)
    ([1.0, 2.0, 3.0, 4.0, 5.0], 2)
    """

    __module__ = "jaxdiag"
    _traits = Traits(
        "Use more colours, or more sweeps.",
        sample="sweep",
    )
    _needs_budget = False
    _may_be_exact = True

    num_colors: int
    _labels: bytes = dataclasses.field(repr=False)
    _shapes: tuple[tuple[int, ...], ...] = dataclasses.field(repr=False)
    probes: Probing = Rademacher()
    _is_by_node: bool = dataclasses.field(default=False, repr=False)

    def __init__(self, colors: PyTree, probes: Probing = Rademacher()) -> None:
        if not isinstance(check_method(probes), Rademacher | NormalizedGaussian):
            raise ValueError(
                "`probes` must be `Rademacher()` or `NormalizedGaussian()`, got "
                f"{type(probes).__name__}."
            )

        def is_listing(node: object) -> bool:
            return isinstance(node, list | range) and all(isinstance(n, int) for n in node)

        leaves = jax.tree.leaves(colors, is_leaf=is_listing)
        if any(checks.is_traced(leaf) for leaf in leaves):
            raise TypeError("`colors` is traced. Make the `Coloring` outside `jit`, or with NumPy.")
        arrays = [np.asarray(leaf) for leaf in leaves]
        if not sum(a.size for a in arrays) or any(a.dtype.kind not in "biu" for a in arrays):
            raise TypeError(
                f"`colors` must hold an integer for each entry, got {checks.describe(colors)}. "
                "To colour a matrix's pattern, use `Coloring.from_pattern`."
            )
        names, labels = np.unique(np.concatenate([a.ravel() for a in arrays]), return_inverse=True)
        object.__setattr__(self, "probes", probes)
        object.__setattr__(self, "num_colors", len(names))
        object.__setattr__(self, "_labels", labels.astype("<i4").tobytes())
        object.__setattr__(self, "_shapes", tuple(a.shape for a in arrays))

    @property
    def colors(self) -> np.ndarray:
        """Each entry's colour, numbered from 0, in one flat array."""
        return np.frombuffer(self._labels, "<i4")

    @classmethod
    def banded(cls, size: int, bandwidth: int, *, probes: Probing = Rademacher()) -> "Coloring":
        """`bandwidth` + 1 colours, exact if Aᵢⱼ = 0 wherever |i − j| > `bandwidth`."""
        period = checks.count("bandwidth", bandwidth, minimum=0) + 1
        return cls(np.arange(checks.count("size", size)) % period, probes)

    @classmethod
    def from_pattern(
        cls, pattern: Matrix, distance: int = 1, *, probes: Probing = Rademacher()
    ) -> "Coloring":
        """A greedy colouring in which entries within `distance` steps of each other differ.

        Distance k is exact for polynomials of degree k in the matrix, and close for its inverse
        and other functions whose entries decay with distance.

        Args:
            pattern: A dense, SciPy sparse, BCOO or BCSR matrix whose nonzeros are the steps.
            distance: The number of steps.

        >>> path = jnp.eye(9, k=1)
        >>> jd.Coloring.from_pattern(path, distance=2).colors.tolist()
        [0, 1, 2, 0, 1, 2, 0, 1, 2]
        """
        return cls(colorings.of_pattern(pattern, checks.count("distance", distance)), probes)

    @classmethod
    def grid(
        cls, shape: int | Sequence[int], num_colors: int, *, probes: Probing = Rademacher()
    ) -> "Coloring":
        """For the points of a grid, with those of each colour as far apart as a lattice allows.

        It is for matrices whose entries decay with distance, such as inverses and exponentials.
        The vectors may have this `shape`, or be flat. The grid's edges do not wrap around.

        >>> jd.Coloring.grid((2, 4), 2).colors.reshape(2, 4).tolist()
        [[0, 1, 0, 1], [1, 0, 1, 0]]
        """
        lengths = [checks.count("shape", n) for n in np.atleast_1d(shape)]
        return cls(colorings.of_grid(lengths, checks.count("num_colors", num_colors)), probes)

    @classmethod
    def from_points(
        cls, points: ArrayLike, num_colors: int, *, probes: Probing = Rademacher()
    ) -> "Coloring":
        """For scattered points. Each in turn takes the colour whose nearest point is farthest.

        Args:
            points: The coordinates of each entry, of shape (n, dimensions) or (n,).
            num_colors: How many colours, and so products, a sweep takes.

        >>> jd.Coloring.from_points([0.0, 0.1, 5.0, 5.1], 2).colors.tolist()
        [0, 1, 0, 1]
        """
        return cls(colorings.of_points(points, checks.count("num_colors", num_colors)), probes)

    @classmethod
    def from_elements(
        cls, cells: Any, *, unknowns_per_node: int = 1, probes: Probing = Rademacher()
    ) -> "Coloring":
        """Exact for a finite-element operator, which couples only nodes that share a cell.

        For several unknowns at each node, let every leaf of the vectors have the nodes along its
        first axis, as in the shape (nodes, 3). Each unknown then gets colours of its own.

        Args:
            cells: Each cell's node numbers, as an array or as lists. Negative ones are padding.
            unknowns_per_node: For a flat vector, in which a node's unknowns are side by side.

        >>> jd.Coloring.from_elements([[0, 1, 2], [1, 2, 3]]).colors.tolist()
        [0, 1, 2, 0]
        """
        count = checks.count("unknowns_per_node", unknowns_per_node)
        coloring = cls(colorings.of_cells(cells)[:, None] * count + np.arange(count), probes)
        object.__setattr__(coloring, "_is_by_node", count == 1)
        return coloring

    @property
    def _law(self) -> Law:
        return self.probes._law

    def _for_unknowns(self, space: Space) -> "Coloring":
        """If the colours are those of nodes with several unknowns, those of the unknowns."""
        shapes, nodes = space.apart.shapes, self.colors.size
        if not self._is_by_node or space.size == nodes:
            return self
        if any(shape[:1] != (nodes,) for shape in shapes):
            raise ValueError(
                f"`cells` has {nodes} nodes, but `{space.name}` has the shapes {shapes}. Put the "
                "nodes along the first axis of each leaf, or if a node's unknowns lie side by side "
                "in a flat vector, pass `unknowns_per_node`."
            )
        unknowns = trees.offsets(math.prod(shape[1:]) for shape in shapes)
        by_leaf = [
            (self.colors[:, None] * unknowns[-1] + np.arange(start, stop)).reshape(shape)
            for shape, start, stop in zip(shapes, unknowns, unknowns[1:], strict=False)
        ]
        return Coloring(by_leaf, self.probes)

    def _classes(self, space: Space) -> Vector:
        shapes = space.apart.shapes
        by_leaf = len(self._shapes) > 1 and any(self._shapes)
        if self.colors.size != space.size or (by_leaf and list(self._shapes) != shapes):
            raise ValueError(
                f"`colors` must have one integer for each of the {space.size} entries of "
                f"`{space.name}`, of shapes {shapes}, but has shapes {list(self._shapes)}."
            )
        return space.place(space.join(trees.unflatten(self.colors, shapes)))

    def _estimate(self, operator: Operator, request: Request) -> Estimate:
        space, probes = operator.space, self.probes
        coloring = self._for_unknowns(space)
        colors, classes = coloring.num_colors, coloring._classes(space)
        sweeps = (request.num_probes or colors) // colors
        if sweeps == 0:
            raise ValueError(
                f"This Coloring needs {colors} products, one for each colour, but `num_probes` "
                f"leaves {request.num_probes}. Leave `num_probes` out, or use fewer colours."
            )

        def draw(index: jax.Array) -> Vector:
            return probes._draw(request.key, index, space)

        def paired(probe: Vector) -> tuple[Vector, Vector]:
            return request.paired(probe, operator.apply(probe))

        def members(color: jax.Array) -> Vector:
            return [leaf == color for leaf in classes]

        def measure(values: Vector) -> Samples:
            images = sweep(
                paired, space, members, colors, values, Schedule(request.schedule.batch_size)
            )
            samples = probes._samples(request.paired(values, values)[0], images)
            return samples._replace(y=request.reduce(samples.y)) if samples.x is None else samples

        found = Average.of(draw, measure, sweeps, request.schedule.one_at_a_time()).run()
        estimate = probes._result(found, space, request, sweeps * colors)
        name = (
            "Coloring" if isinstance(probes, Rademacher) else f"Coloring({type(probes).__name__})"
        )
        return estimate._described(dataclasses.replace(estimate._description, method=name))
