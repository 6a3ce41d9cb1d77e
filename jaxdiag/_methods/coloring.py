"""One probe for each colour of entries that are not coupled."""

import dataclasses
import itertools

import jax
import numpy as np
import scipy.sparse

from jaxdiag import _checks as checks
from jaxdiag._methods.base import Method, Request
from jaxdiag._methods.sweep import sweep
from jaxdiag._sampling import probes
from jaxdiag._sampling.average import Average
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._statistics.description import Law, Traits
from jaxdiag._statistics.estimate import Estimate
from jaxdiag._statistics.moments import Samples
from jaxdiag._vectors import trees
from jaxdiag._vectors.matrices import Matrix, as_coo, check_square
from jaxdiag._vectors.operator import Operator
from jaxdiag._vectors.space import Space
from jaxdiag._vectors.trees import PyTree, Vector


@dataclasses.dataclass(frozen=True, init=False)
class Coloring(Method):
    """Σ_c z_c∘Az_c, where z_c has random signs on the entries of colour c and is 0 elsewhere.

    It is always unbiased. Only couplings within a colour add variance, Σ |Aᵢⱼ|² over the j ≠ i of
    i's colour, so without any it is exact. One sweep takes a product for each colour, and is the
    default. A larger `num_probes` buys as many whole sweeps as fit; two give a standard error.

    Args:
        colors: An integer for each entry: a pytree shaped like the vectors, or one flat array.

    >>> A = jnp.diag(jnp.arange(5.0)) + jnp.eye(5, k=1) + jnp.eye(5, k=-1)
    >>> est = jd.diagonal(lambda v: A @ v, 5, jax.random.key(0), method=jd.Coloring.banded(5, 1))
    >>> est.value.tolist(), int(est.num_probes)
    ([0.0, 1.0, 2.0, 3.0, 4.0], 2)
    """

    __module__ = "jaxdiag"
    _traits = Traits(
        "Use more colours, as from `Coloring.from_pattern` with a larger `distance`.",
        sample="sweep",
    )
    _needs_budget = False

    num_colors: int
    _labels: bytes = dataclasses.field(repr=False)
    _shapes: tuple[tuple[int, ...], ...] = dataclasses.field(repr=False)

    def __init__(self, colors: PyTree) -> None:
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
        object.__setattr__(self, "num_colors", len(names))
        object.__setattr__(self, "_labels", labels.astype("<i4").tobytes())
        object.__setattr__(self, "_shapes", tuple(a.shape for a in arrays))

    @property
    def colors(self) -> np.ndarray:
        """Each entry's colour, numbered from 0, in one flat array."""
        return np.frombuffer(self._labels, "<i4")

    @classmethod
    def banded(cls, size: int, bandwidth: int) -> "Coloring":
        """`bandwidth` + 1 colours, exact if Aᵢⱼ = 0 wherever |i − j| > `bandwidth`."""
        period = checks.count("bandwidth", bandwidth, minimum=0) + 1
        return cls(np.arange(checks.count("size", size)) % period)

    @classmethod
    def from_pattern(cls, pattern: Matrix, distance: int = 1) -> "Coloring":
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
        distance = checks.count("distance", distance)
        near = steps = _steps(pattern)
        for _ in range(distance - 1):
            pairs_before = near.nnz
            near = near @ steps
            if near.nnz == pairs_before:
                break
        return cls(_greedy(scipy.sparse.tril(near, -1, format="csr")))

    @property
    def _law(self) -> Law:
        return "signs"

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
        space = operator.space
        colors = self.num_colors
        classes = self._classes(space)
        sweeps = (request.num_probes or colors) // colors
        if sweeps == 0:
            raise ValueError(
                f"This Coloring needs {colors} products, one for each colour, but `num_probes` is "
                f"{request.num_probes}. Leave `num_probes` out, or use fewer colours."
            )

        def draw(index: jax.Array) -> Vector:
            return probes.sign_vector(request.key, index, space)

        def paired(probe: Vector) -> tuple[Vector, Vector]:
            return request.paired(probe, operator.apply(probe))

        def members(color: jax.Array) -> Vector:
            return [leaf == color for leaf in classes]

        def measure(signs: Vector) -> Samples:
            inner = Schedule(request.schedule.batch_size)
            diagonal = sweep(paired, space, members, colors, signs, inner)
            return Samples(request.reduce(diagonal))

        found = Average.of(draw, measure, sweeps, request.schedule.one_at_a_time()).run()
        return self._result(found, space, request, sweeps * colors)


def _steps(pattern: Matrix) -> scipy.sparse.csr_array:
    """The symmetric pattern, with its diagonal."""
    check_square(np.shape(pattern), "pattern")
    nonzero = as_coo(pattern).tocsr() != 0
    return nonzero + nonzero.T + scipy.sparse.eye_array(nonzero.shape[0], dtype=bool, format="csr")


def _greedy(earlier: scipy.sparse.csr_array) -> np.ndarray:
    """Gives each row in turn the first colour that none of its earlier neighbours has."""
    neighbours = memoryview(earlier.indices)
    colors: list[int] = []  # Colour c is held as the bit 2ᶜ, so that sets of them are integers.
    for start, stop in itertools.pairwise(earlier.indptr.tolist()):
        taken = 0
        for j in neighbours[start:stop]:
            taken |= colors[j]
        colors.append(~taken & (taken + 1))  # The lowest bit that is not set.
    return np.fromiter((bit.bit_length() for bit in colors), np.int32)
