"""The singular value expansion of a kernel, by Galerkin's method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, frozen
from bayesinv._core.linalg.roots import svd
from bayesinv.domains.grid import Grid, as_grid
from bayesinv.operators.fredholm import Fredholm


@dataclass(frozen=True, eq=False, repr=False)
class Expansion:
    """`kernel(s, t) ≈ Σ singular_values[i] · left[i](s) · right[i](t)`.

    The functions are orthonormal, and are given by their values in the cells. `norm` is the kernel's L² norm. The
    kernel's own singular values `μ` are no smaller than these, and `Σ (μ_i - singular_values[i])² ≤ error_bound²`.
    """

    singular_values: Array
    left: Array
    right: Array
    norm: float
    error_bound: float

    def __repr__(self) -> str:
        return f"Expansion({len(self.singular_values)} terms, norm={self.norm:.5g}, error_bound={self.error_bound:.2g})"


def singular_value_expansion(
    kernel: Callable[[Array, Array], Any], at: Grid, grid: Grid, *, order: int | None = None
) -> Expansion:
    """Project a square-integrable `kernel(s, t)` on the cells of `at` (for `s`) and of `grid` (for `t`).

    The error bound is `√(‖kernel‖² - ‖A‖²)`, for the Frobenius norm of the projection `A`. It is as exact as the
    integrals over the cells, which take `order` Gauss points each way (by default 4): raise that for a rough kernel.

    Parameters
    ----------
    kernel : a function of two arrays.
    at : the cells of `s`.
    grid : the cells of `t`.
    order : the count of Gauss points.

    Returns
    -------
    An `Expansion`.

    Examples
    --------
    >>> grid = bi.Grid.uniform(0, 1, 20)
    >>> bi.regularize.singular_value_expansion(np.minimum, grid, grid).singular_values[:3]
    """
    rows, columns = (np.sqrt(as_grid(cells).weights.reshape(-1)) for cells in (at, grid))
    A = rows[:, None] * Fredholm(kernel, at, grid, rule="galerkin", order=order).matrix / columns
    squared = Fredholm(lambda s, t: np.abs(kernel(s, t)) ** 2, at, grid, rule="galerkin", order=order)
    total, (u, s, vt) = float((rows**2 @ squared.matrix).sum()), svd(A)
    left, right = (u.T / rows).reshape(-1, *at.shape), (vt / columns).reshape(-1, *grid.shape)
    return Expansion(frozen(s), frozen(left), frozen(right), total**0.5, float(np.sqrt(max(total - s @ s, 0.0))))
