"""The coefficient of a Poisson equation from its solution: the benchmark of Aristoff and Bangerth (arXiv:2102.07263).

Equation: -∇·(a ∇u) = 10 on the unit square, with u = 0 on its edge, by 32 × 32 bilinear elements. `a` is constant on
each of 8 × 8 cells. The prior exp(-Σ (ln a)² / 8) is a density in a, so ln a ~ N(4, 2²).
Columns: one, of the 169 readings u(i/14, j/14) for i, j = 1 to 13, with j running fastest.
Settings: `error`, the standard deviation of the readings.
Data: synthetic, from `MCMC-Laplace` in the deal.II code gallery. The true a is 1, with squares of 0.1 and 10.
Reference: the paper's posterior means, such as 0.0937215 for cell 9 and 369 for cell 27. Where a is large, u hardly
depends on it, so the posterior has long tails.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

import bayesinv as bi

ELEMENTS, CELLS = 32, 8
NODES = (ELEMENTS - 1) ** 2
STIFFNESS = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6
LOAD = np.full(NODES, 10 / ELEMENTS**2)


def _assembly() -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The lower entries of the stiffness matrix: their rows, their columns, and the map from `a` to their values."""
    number = np.pad(np.arange(NODES).reshape(ELEMENTS - 1, -1), 1, constant_values=-1)
    corners = np.stack([number[:-1, :-1], number[:-1, 1:], number[1:, :-1], number[1:, 1:]], axis=-1)
    cell = np.kron(np.arange(CELLS**2).reshape(CELLS, CELLS), np.ones((ELEMENTS // CELLS,) * 2, dtype=int))
    row, column, cell, value = np.broadcast_arrays(
        corners[..., None], corners[..., None, :], cell[..., None, None], STIFFNESS
    )
    kept = (row >= column) & (column >= 0)
    places, entry = np.unique([row[kept], column[kept]], axis=1, return_inverse=True)
    return *places, sparse.csr_array((value[kept], (entry, cell[kept])))


ROW, COLUMN, ENTRIES = _assembly()
HATS = np.maximum(1 - np.abs(ELEMENTS * np.arange(1, 14)[:, None] / 14 - np.arange(1, ELEMENTS)), 0)
SLOPES = sparse.csr_array(ENTRIES.T * np.where(ROW == COLUMN, 0.5, 1.0))


@lru_cache(maxsize=1)  # the adjoint is asked for where the model has just been solved
def _solve(a: bytes) -> tuple[np.ndarray, np.ndarray]:
    band = np.zeros((ELEMENTS + 1, NODES), order="F")
    band[ROW - COLUMN, COLUMN] = ENTRIES @ np.frombuffer(a)
    factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    return factor, cho_solve_banded((factor, True), LOAD, check_finite=False)


def readings(a: np.ndarray) -> np.ndarray:
    u = _solve(a.tobytes())[1].reshape(ELEMENTS - 1, -1)
    return (HATS @ u.T @ HATS.T).ravel()


def adjoint(a: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The gradient of `weights · readings(a)` is `-pᵀ (∂K/∂a) u`, where `K p` is the weights spread onto the nodes."""
    factor, u = _solve(a.tobytes())
    p = cho_solve_banded((factor, True), (HATS.T @ weights.reshape(13, 13).T @ HATS).ravel(), check_finite=False)
    return -(SLOPES @ (p[ROW] * u[COLUMN] + p[COLUMN] * u[ROW]))


def build(path: str | None = None, error: float = 0.05) -> bi.Problem:
    grid = bi.Grid.uniform(0, 1, CELLS, name="y") * bi.Grid.uniform(0, 1, CELLS, name="x")
    truth = np.ones(grid.shape)
    truth[1:3, 1:3], truth[5:7, 5:7] = 0.1, 10
    return bi.Problem(
        bi.operators.Nonlinear(readings, grid, adjoint=adjoint),
        readings(truth) + error * np.random.default_rng(0).standard_normal(169)
        if path is None
        else bi.read_table(path),
        noise=bi.noise.Gaussian(std=error),
        prior=bi.priors.LogNormal(bi.priors.Gaussian(mean=4, std=2)),
        truth=truth if path is None else None,
        labels={"x": "coefficient a", "data": "u"},
    )
