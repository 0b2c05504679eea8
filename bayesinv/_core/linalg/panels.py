"""A sparse matrix times many vectors, compiled by Numba: some five times as fast as SciPy's product.

The vectors are interleaved in narrow panels, so that an entry of the matrix meets one short run of memory, and a whole
panel stays in the cache. Numba does not vectorize so short a loop, so that one step is written in LLVM's own terms.
That is tried on a small matrix first. If this Numba cannot compile it, or gets it wrong, SciPy takes over.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy import sparse

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled

_WIDE, _NARROW = 16, 4
_TILE = 128  # entries of each vector that are interleaved at once


def sparse_times(matrix: Any, rows: Array) -> Array:
    """A CSR or CSC matrix applied to each row. Both hold doubles."""
    return _by_panels(matrix, rows) if _panels_work() else np.asarray((matrix @ rows.T).T)


@cache
def _panels_work() -> bool:
    matrix = sparse.csr_array(np.arange(25.0).reshape(5, 5) % 7)
    trials = [np.arange(5.0 * count).reshape(count, 5) for count in (_NARROW, _WIDE)]
    try:
        return all(np.array_equal(_by_panels(m, rows), (m @ rows.T).T) for m in (matrix, matrix.T) for rows in trials)
    except Exception:  # a change in Numba or llvmlite may raise anything
        return False


def _by_panels(matrix: Any, rows: Array) -> Array:
    rows, images = np.require(rows, requirements=["C", "W"]), np.empty((len(rows), matrix.shape[0]))
    width = _WIDE if len(rows) > _NARROW else _NARROW
    target, source = (_panel(size, width) for size in matrix.shape)
    for first in range(0, len(rows), width):
        _interleave(rows[first : first + width], source, False)
        _product(matrix.indptr, matrix.indices, matrix.data, matrix.format == "csr", source, target)
        _interleave(images[first : first + width], target, True)
    return images


def _panel(size: int, width: int) -> Array:
    """Zeros that start on a cache line."""
    room = np.zeros(size * width + 8)
    return room[-room.ctypes.data % 64 // 8 :][: size * width].reshape(size, width)


@compiled
def _interleave(rows: Array, panel: Array, backwards: bool) -> None:
    for start in range(0, len(panel), _TILE):
        for k in range(len(rows)):
            for j in range(np.uint64(start), np.uint64(min(start + _TILE, len(panel)))):
                if backwards:
                    rows[k, j] = panel[j, k]
                else:
                    panel[j, k] = rows[k, j]


def _adder(width: int) -> Any:
    """`target[i] += factor * source[j]`, for panels of this width."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), width)

        def run(at: int) -> Any:
            data = context.make_array(signature.args[at])(context, builder, arguments[at]).data
            index = context.cast(builder, arguments[at + 1], signature.args[at + 1], types.intp)
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])

        first = builder.insert_element(vector(None), arguments[2], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))
        term = builder.fmul(factors, builder.load(run(3), align=8))
        builder.store(builder.fadd(builder.load(run(0), align=8), term), run(0), align=8)

    return intrinsic(lambda _, target, i, factor, source, j: (types.void(target, i, factor, source, j), emit))


_add_wide, _add_narrow = _adder(_WIDE), _adder(_NARROW)


@compiled
def _product(starts: Array, places: Array, values: Array, by_rows: bool, source: Array, target: Array) -> None:
    target[:] = 0
    for line in range(len(starts) - 1):
        for entry in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
            i, j = (line, places[entry]) if by_rows else (places[entry], line)
            if source.shape[1] == _WIDE:
                _add_wide(target, i, values[entry], source, j)
            else:
                _add_narrow(target, i, values[entry], source, j)
