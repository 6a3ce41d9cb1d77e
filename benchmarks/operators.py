"""Operators with the structures that people bring, each with its exact diagonal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial

import jaxdiag as jd


class Problem(NamedTuple):
    """With `is_loss`, the matrix is the Hessian of `function` at `like`."""

    function: Callable[[Any], Any]
    like: Any
    exact: Callable[[], np.ndarray]
    is_loss: bool = False

    def estimate(self, key: jax.Array, **options: Any) -> jd.Estimate:
        call = jd.hessian_diagonal if self.is_loss else jd.diagonal
        return call(self.function, self.like, key, **options)


def of_matrix(A: Any) -> Problem:
    return Problem(*jd.as_operator(A.astype("f4")), A.diagonal)


def of_loss(loss: Callable[[Any], Any], x: np.ndarray) -> Problem:
    def exact() -> np.ndarray:
        with jax.enable_x64():
            point = jnp.asarray(x.astype("f4"), "f8")

            def entry(k: jax.Array) -> jax.Array:
                unit = jnp.zeros(x.size).at[k].set(1).reshape(x.shape)
                return jax.jvp(jax.grad(loss), (point,), (unit,))[1].ravel()[k]

            return np.asarray(jax.lax.map(entry, jnp.arange(x.size), batch_size=8))

    return Problem(loss, x.astype("f4"), exact, is_loss=True)


def laplacian_of(weights: Any) -> Any:
    both = weights + weights.T
    return scipy.sparse.diags_array(both.sum(1)) - both


def stencil(shape: tuple[int, ...], steps: list[tuple[int, ...]]) -> Problem:
    """A diffusion with varying coefficients, on a flat vector."""
    rng, numbers = np.random.default_rng(0), np.arange(np.prod(shape)).reshape(shape)
    pairs = []
    for step in steps:
        ends = [
            tuple(
                slice(max(sign * s, 0), n + min(sign * s, 0))
                for s, n in zip(step, shape, strict=True)
            )
            for sign in (1, -1)
        ]
        pairs.append([numbers[end].ravel() for end in ends])
    rows, columns = np.concatenate(pairs, 1)
    weights = rng.lognormal(0, 0.5, len(rows))
    return of_matrix(
        laplacian_of(scipy.sparse.csr_array((weights, (rows, columns)), (numbers.size,) * 2))
    )


def cells_of(count: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    points = np.random.default_rng(0).random((count, dimension))
    return points, scipy.spatial.Delaunay(points).simplices


def mesh(dimension: int) -> Problem:
    _, cells = cells_of(5000, dimension)
    first, second = np.triu_indices(dimension + 1, 1)
    rows, columns = cells[:, first].ravel(), cells[:, second].ravel()
    weights = np.random.default_rng(1).lognormal(0, 0.5, len(rows))
    return of_matrix(laplacian_of(scipy.sparse.csr_array((weights, (rows, columns)), (5000, 5000))))


def total_variation() -> Problem:
    rng = np.random.default_rng(0)
    image = np.kron(rng.random((8, 8)), np.ones((8, 8))) + 0.05 * rng.normal(size=(64, 64))

    def energy(u: jax.Array) -> jax.Array:
        down, right = jnp.diff(u, axis=0)[:, :-1], jnp.diff(u, axis=1)[:-1]
        return (
            jnp.sum((u - image.astype("f4")) ** 2) / 2 + jnp.sqrt(down**2 + right**2 + 1e-4).sum()
        )

    return of_loss(energy, image)


def hyperelastic() -> Problem:
    """A neo-Hookean sheet of triangles, a little stretched."""
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*[np.arange(40.0)] * 2), -1).reshape(-1, 2)
    points = rng.permutation(grid + 0.2 * rng.uniform(-1, 1, grid.shape))
    cells = scipy.spatial.Delaunay(points).simplices
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    cells, edges = (x[np.abs(np.linalg.det(edges)) > 0.3] for x in (cells, edges))
    inverses = np.linalg.inv(edges).astype("f4")

    def energy(x: jax.Array) -> jax.Array:
        F = inverses @ (x[cells[:, 1:]] - x[cells[:, :1]])
        log_volume = jnp.log(F[:, 0, 0] * F[:, 1, 1] - F[:, 0, 1] * F[:, 1, 0])
        return jnp.sum(F**2) / 2 + jnp.sum(5 * log_volume**2 - log_volume)

    return of_loss(energy, points * [1.1, 0.95])


def lennard_jones() -> Problem:
    grid = np.stack(np.meshgrid(*[np.arange(7.0)] * 3), -1).reshape(-1, 3)
    first, second = np.triu_indices(343, 1)

    def energy(x: jax.Array) -> jax.Array:
        sixth = jnp.sum((x[first] - x[second]) ** 2, 1) ** -3
        return 4 * jnp.sum(sixth**2 - sixth)

    return of_loss(energy, 1.12 * grid + 0.03 * np.random.default_rng(0).normal(size=grid.shape))


def image_fit(side: int) -> Problem:
    rng = np.random.default_rng(0)
    weights, image = rng.lognormal(0, 1, (2, side, side)).astype("f4")
    frequencies = 2 * np.pi * np.fft.fftfreq(side)
    blur = np.exp(-2 * (frequencies[:, None] ** 2 + frequencies**2)).astype("f4")

    def misfit(u: jax.Array) -> jax.Array:
        return jnp.sum(weights * (jnp.fft.ifft2(blur * jnp.fft.fft2(u)).real - image) ** 2)

    return of_loss(misfit, image)


def of_grid_laplacian(f: Callable[[np.ndarray], np.ndarray]) -> Problem:
    """f(L) on a 48 × 48 grid whose edges reflect, applied in L's eigenbasis to a flat vector."""
    path = laplacian_of(scipy.sparse.eye_array(48, k=1)).toarray()
    eigenvalues, basis = np.linalg.eigh(path)
    gains = f(eigenvalues[:, None] + eigenvalues)
    Q, G = basis.astype("f4"), gains.astype("f4")

    def matvec(v: jax.Array) -> jax.Array:
        return (Q @ (G * (Q.T @ v.reshape(48, 48) @ Q)) @ Q.T).ravel()

    return Problem(matvec, 48**2, lambda: (basis**2 @ gains @ basis.T**2).ravel())


def gaussian_kernel() -> Problem:
    points = np.random.default_rng(0).random((2000, 2))
    squares = scipy.spatial.distance.cdist(points, points, "sqeuclidean")
    return of_matrix(np.exp(-squares / (2 * 0.5**2)) + 0.01 * np.eye(2000))


def wishart() -> Problem:
    factor = np.random.default_rng(0).normal(size=(2000, 2000))
    return of_matrix(factor @ factor.T)


def random_sparse(per_row: int) -> Problem:
    weights = scipy.sparse.random_array((5000, 5000), density=per_row / 10_000, rng=0)
    return of_matrix(laplacian_of(weights))


def hubs() -> Problem:
    """The square of the Laplacian of a graph whose degrees follow a power law."""
    rng = np.random.default_rng(0)
    ends = (5000 * rng.random((2, 15_000)) ** [[1], [4]]).astype(int)
    L = laplacian_of(scipy.sparse.csr_array((np.ones(15_000), tuple(ends)), (5000, 5000)))
    matvec, like = jd.as_operator(L.astype("f4"))
    return Problem(lambda v: matvec(matvec(v)), like, (L @ L).diagonal)


def _of_laplacian(f: Callable[[np.ndarray], np.ndarray]) -> Callable[[], Problem]:
    return functools.partial(of_grid_laplacian, f)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "7-point stencil, 40³": lambda: stencil((40,) * 3, [(1, 0, 0), (0, 1, 0), (0, 0, 1)]),
    "9-point stencil, 200²": lambda: stencil((200, 200), [(1, 0), (0, 1), (1, 1), (1, -1)]),
    "Triangles, 5,000 nodes": lambda: mesh(2),
    "Tetrahedra, 5,000 nodes": lambda: mesh(3),
    "Total variation, 64²": total_variation,
    "Hyperelastic sheet, 1,600 nodes": hyperelastic,
    "Lennard-Jones, 343 atoms": lennard_jones,
    "Image fit through a blur, 32²": lambda: image_fit(32),
    "The same, 64²": lambda: image_fit(64),
    "exp(−L)": _of_laplacian(lambda x: np.exp(-x)),
    "(L + 0.1)⁻¹": _of_laplacian(lambda x: 1 / (x + 0.1)),
    "(L + 0.001)⁻¹": _of_laplacian(lambda x: 1 / (x + 0.001)),
    "Deblurring posterior": _of_laplacian(lambda x: 1 / (100 * np.exp(-2 * x) + x + 0.01)),
    "Gaussian kernel, 2,000 points": gaussian_kernel,
    "Wishart, 2,000": wishart,
    "40 nonzeros to a row": lambda: random_sparse(40),
    "L² of a graph with hubs": hubs,
}
