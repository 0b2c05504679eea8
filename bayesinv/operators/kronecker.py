"""Operators that act along each axis separately."""

import math
from functools import reduce
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.tensor import along_each
from bayesinv.domains.grid import Grid, as_grid, from_axes, unit_grid
from bayesinv.errors import InputError
from bayesinv.operators.base import Operator
from bayesinv.operators.convert import as_operator


class Kronecker(Operator):
    """`numpy.kron(A, B, ...)`, never formed. For two factors, `Y = A X Bᵀ`: the first acts along the first axis of `x`.

    With a separable prior, such as `Matern(separable=True)`, only the factors are decomposed.

    Parameters
    ----------
    factors : arrays or any linear operators. The output has one axis for each.
    grid : by default the product of their grids.

    Examples
    --------
    >>> bi.operators.Kronecker(np.ones((1, 2)), np.eye(3)) @ np.ones((2, 3))
    array([[2., 2., 2.]])
    """

    grid: Grid
    factors: tuple[Operator, ...]

    def __init__(self, *factors: Any, grid: Grid | None = None) -> None:
        if factors and grid is None and isinstance(factors[-1], Grid):
            factors, grid = factors[:-1], factors[-1]
        if len(factors) == 1 and isinstance(factors[0], list | tuple):
            factors = tuple(factors[0])
        if len(factors) < 2:
            raise InputError("Kronecker needs two or more factors, one for each axis, as in Kronecker(A, B).")
        parts = tuple(as_operator(factor, f"Factor {i} of Kronecker") for i, factor in enumerate(factors))
        own = from_axes(*(axis for part in parts for axis in _cells(part).axes))
        if grid is not None and as_grid(grid).shape != own.shape:
            raise InputError(f"The grid has shape {grid.shape}, but the factors take {own.shape}. Make them agree.")
        self._set(factors=parts, grid=grid or own, shape=(math.prod(part.shape[0] for part in parts), own.size))
        self._set(dtype=np.result_type(*(part.dtype for part in parts)))

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(size for part in self.factors for size in part.output_shape)

    def apply(self, x: Array) -> Array:
        return along_each([part.apply for part in self.factors], [part.shape[1] for part in self.factors], x)

    def adjoint(self, y: Array) -> Array:
        return along_each([part.adjoint for part in self.factors], [part.shape[0] for part in self.factors], y)

    def to_dense(self) -> Array:
        self._require_dense()
        return np.asarray(reduce(np.kron, [part.to_dense() for part in self.factors]))

    def __repr__(self) -> str:
        return f"Kronecker({', '.join(map(repr, self.factors))})"


def _cells(factor: Operator) -> Grid:
    return (factor.grid.product if factor.grid else None) or unit_grid((factor.shape[1],))
