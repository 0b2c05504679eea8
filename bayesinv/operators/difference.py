"""Plain differences between neighbouring cells."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import as_count, one_of
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import along_axis, domain_or_shape
from bayesinv.domains.grid import kron as kron
from bayesinv.domains.irregular import Irregular
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix

BOUNDARIES = ("free", "zero", "reflect", "periodic")


class Difference(Matrix):
    """Differences of the given order (rows -1, 1 or 1, -2, 1, ...) along each axis in turn, not scaled by the step.

    For derivatives in the grid's units, use `priors.Smooth`.

    Parameters
    ----------
    grid : a `Grid`, a shape or a count. Any other domain has one first difference for each pair of neighbours.
    order : 1 for slopes, 2 for curvatures, and so on.
    boundary : with `"free"` only differences inside the grid are taken. Beyond the edge, `"zero"` takes `x` to be zero,
        `"reflect"` its mirror image, and `"periodic"` its other end.

    Examples
    --------
    >>> bi.operators.Difference(4, order=2) @ np.array([0.0, 1.0, 4.0, 9.0])
    array([2., 2.])
    """

    grid: Domain
    order: int
    boundary: str

    def __init__(self, grid: Domain | tuple[int, ...] | int, order: int = 1, boundary: str = "free") -> None:
        grid = domain_or_shape(grid)
        self._set(grid=grid, order=as_count(order, "order"), boundary=one_of(boundary, "boundary", BOUNDARIES))
        if grid.product is not None:
            rows = sum(self._along(n).shape[0] * grid.size // n for n in grid.shape)
        elif (self.order, boundary) == (1, "free"):
            rows = self.matrix.shape[0]
        else:
            raise InputError(f"{grid!r} has only first differences between neighbours. For more, use priors.Smooth.")
        if not rows:
            raise InputError(f"A grid of shape {grid.shape} has no differences of order {order}. Lower the order.")
        self._set(shape=(rows, grid.size))

    @cached_property
    def matrix(self) -> Any:
        if isinstance(self.grid, Irregular):
            return self.grid.differences()
        shape = self.grid.shape
        return sparse.vstack([along_axis(self._along(n), shape, axis) for axis, n in enumerate(shape)], format="csr")

    def _along(self, n: int) -> Any:
        matrix = sparse.eye_array(n, format="csr")
        if self.boundary == "zero":
            matrix = sparse.eye_array(n + 2 * self.order, n, k=-self.order, format="csr")
        for step in range(self.order):
            if self.boundary == "periodic":
                matrix = matrix[np.roll(np.arange(n), -1)] - matrix
            elif self.boundary == "reflect" and step % 2:  # the mirror makes the slope zero at both edges
                matrix = (sparse.eye_array(n, n - 1) - sparse.eye_array(n, n - 1, k=-1)).tocsr() @ matrix
            else:
                matrix = matrix[1:] - matrix[:-1]
        return matrix

    def __repr__(self) -> str:
        return f"Difference({self.grid.shape}, order={self.order}, boundary={self.boundary!r})"


def gradient(shape: tuple[int, ...]) -> Any:
    """Forward differences, a block of rows for each axis and in it a row for each cell but the very last.

    A cell at the end of an axis has no difference along it: its row of zeros keeps the blocks in step.
    """
    steps = [sparse.eye_array(n, k=1) - sparse.diags_array(1.0 * (np.arange(n) < n - 1)) for n in shape]
    return sparse.vstack([along_axis(step, shape, axis)[:-1] for axis, step in enumerate(steps)], format="csr")
