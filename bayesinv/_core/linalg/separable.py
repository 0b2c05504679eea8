"""Products with one banded matrix along each axis of an array, in tiles that BLAS multiplies at full speed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array

_TILE = 32  # rows


class Separable:
    """The Kronecker product of sparse or dense `matrices`. Vectors lie along the last axis, and are cast to `dtype`."""

    def __init__(self, matrices: Sequence[Any], dtype: Any) -> None:
        self.matrices = [sparse.csr_array(matrix) for matrix in matrices]
        self.dtype = dtype
        self._tiles = [_tiles(matrix, dtype) for matrix in self.matrices]

    def transposed(self) -> "Separable":
        return Separable([matrix.T for matrix in self.matrices], self.dtype)

    def gram(self) -> "Separable":
        """The transpose times the product itself."""
        return Separable([matrix.T @ matrix for matrix in self.matrices], self.dtype)

    def __call__(self, vectors: Array) -> Array:
        found = vectors.astype(self.dtype, copy=False)
        for axis, (matrix, tiles) in enumerate(zip(self.matrices, self._tiles, strict=True)):
            after = math.prod(later.shape[1] for later in self.matrices[axis + 1 :])
            lines = found.reshape(-1, matrix.shape[1], after)
            found = np.empty((len(lines), matrix.shape[0], after), self.dtype)
            for rows, columns, tile, transposed in tiles:
                if after == 1:
                    np.matmul(lines[:, columns, 0], transposed, out=found[:, rows, 0])
                else:
                    np.matmul(tile, lines[:, columns], out=found[:, rows])
        return found.reshape(*vectors.shape[:-1], -1)


def _tiles(matrix: Any, dtype: Any) -> list[tuple[slice, slice, Array, Array]]:
    """Blocks of rows, each with the columns that it uses."""
    tiles = []
    size = matrix.shape[0] if matrix.shape[0] <= 3 * _TILE else _TILE
    for start in range(0, matrix.shape[0], size):
        block = matrix[start : start + size]
        columns = slice(block.indices.min(), block.indices.max() + 1) if block.nnz else slice(0, 1)
        tile = block[:, columns].toarray()
        # Products with weights that are lost in rounding anyway would underflow, which is slow.
        tile = np.where(np.abs(tile) > np.finfo(dtype).eps ** 2 * np.abs(tile).max(), tile, 0).astype(dtype)
        tiles.append((slice(start, start + size), columns, tile, np.ascontiguousarray(tile.T)))
    return tiles
