"""A Jacobi preconditioner for a finite-element problem whose matrix is never assembled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
import scipy.spatial
from matplotlib import pyplot

import jaxdiag as jd
from examples import figures


class Problem(NamedTuple):
    """Heat flow through linear triangles, with a conductivity that varies 10,000-fold."""

    points: np.ndarray
    cells: np.ndarray
    gradients: np.ndarray  # Of each cell's three basis functions.
    weights: np.ndarray  # Each cell's area times its conductivity.
    is_free: np.ndarray  # False on the edge, where the temperature is 0.

    @classmethod
    def random(cls, side: int) -> "Problem":
        grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), -1).reshape(-1, 2)
        rng = np.random.default_rng(0)
        grid = rng.permutation(grid)
        is_free = np.all((grid > 0) & (grid < 1), 1)
        points = grid + is_free[:, None] * rng.uniform(-0.3, 0.3, grid.shape) / side
        cells = scipy.spatial.Delaunay(points).simplices
        corners = np.concatenate([points[cells], np.ones((len(cells), 3, 1))], 2)
        x, y = points[cells].mean(1).T
        conductivity = 100 ** (np.sin(7 * x) * np.cos(5 * y))
        weights = conductivity * np.abs(np.linalg.det(corners)) / 2
        return cls(points, cells, np.linalg.inv(corners)[:, :2], weights, is_free)

    @property
    def size(self) -> int:
        return len(self.points)

    def stiffness(self, u: jax.Array) -> jax.Array:
        slopes = jnp.einsum("cdk,ck->cd", self.gradients, (self.is_free * u)[self.cells])
        forces = jnp.einsum("cdk,cd,c->ck", self.gradients, slopes, self.weights)
        return jnp.where(self.is_free, jnp.zeros_like(u).at[self.cells].add(forces), u)


def residuals(problem: Problem, diagonal: jax.Array | float) -> list[float]:
    """The relative residual after each step of conjugate gradients, until it is below 1e-6."""
    load, found = problem.is_free * 1.0, []
    with jax.enable_x64():
        product = jax.jit(problem.stiffness)
        A, M = (
            scipy.sparse.linalg.LinearOperator((problem.size,) * 2, apply, dtype=float)
            for apply in (lambda v: np.array(product(v)), lambda v: v / np.asarray(diagonal))
        )

        def note(u: np.ndarray) -> None:
            found.append(np.linalg.norm(load - A @ u) / np.linalg.norm(load))

        scipy.sparse.linalg.cg(A, load, rtol=1e-6, M=M, callback=note)
    return found


def main() -> None:
    problem = Problem.random(side=70)
    estimate = jd.diagonal(problem.stiffness, problem.size, jax.random.key(0))
    print(estimate)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    shown = left.tripcolor(*problem.points.T, problem.cells, estimate.value, norm="log")
    figure.colorbar(shown)
    left.set(title="The stiffness matrix's diagonal", aspect="equal")
    for name, diagonal in {"no preconditioner": 1.0, "the diagonal": estimate.value}.items():
        found = residuals(problem, diagonal)
        print(f"Conjugate gradients take {len(found):,} steps with {name}.")
        right.semilogy(found, label=f"With {name}")
    right.set(xlabel="steps of conjugate gradients", ylabel="relative residual")
    right.legend()
    figures.save(figure, "preconditioner")


if __name__ == "__main__":
    main()
