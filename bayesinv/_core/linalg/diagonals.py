"""Compiled loops for iterations on images. Vectors are the rows of contiguous arrays."""

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled

_BLOCK = 2048  # cells, which stay in the first cache while every diagonal passes over them


@compiled
def add_product(diagonals: Array, offsets: Array, vectors: Array, out: Array) -> None:
    """Add to `out` the products with the symmetric matrix that has `diagonals[k, i]` at `(i, i + offsets[k])`."""
    size = vectors.shape[1]
    for start in range(0, size, _BLOCK):
        for row in range(len(vectors)):
            for k in range(len(offsets)):
                offset = offsets[k]
                stop = min(start + _BLOCK, size - offset)
                weights = diagonals[k, start:stop]
                _add(weights, vectors[row, start + offset : stop + offset], out[row, start:stop])
                if offset:
                    _add(weights, vectors[row, start:stop], out[row, start + offset : stop + offset])


@compiled
def _add(weights: Array, vector: Array, out: Array) -> None:
    for i in range(len(weights)):
        out[i] += weights[i] * vector[i]


@compiled
def diffuse(fields: Array, strides: Array, rate: Array, out: Array) -> None:
    """Along each axis in turn, move every value by `rate[0]` of the way toward each of its two neighbours.

    `strides` runs from the size of a field down to one. The matrix is symmetric, and its rows sum to one.
    """
    weight, line = rate[0], fields[0].copy()
    for row in range(len(fields)):
        for i in range(strides[0]):
            out[row, i] = fields[row, i]
        for axis in range(len(strides) - 1):
            period, stride = strides[axis], strides[axis + 1]
            for start in range(0, strides[0], period):
                own = out[row, start : start + period]
                before, after = own[: period - stride], own[stride:]
                for i in range(len(before)):
                    line[i] = weight * (after[i] - before[i])
                for i in range(len(before)):
                    before[i] += line[i]
                for i in range(len(before)):
                    after[i] -= line[i]


@compiled
def step(x: Array, residual: Array, direction: Array, image: Array, jacobi: Array, sizes: Array) -> Array:
    """One step of Jacobi-preconditioned conjugate gradients, in place. `image` is the matrix times `direction`.

    `sizes` holds each `residual · jacobi · residual`. Returns the step lengths.
    """
    lengths = sizes * 0
    for row in range(len(x)):
        own, r, p, q = x[row], residual[row], direction[row], image[row]
        curvature = 0.0
        for i in range(len(p)):
            curvature += p[i] * q[i]
        if not (curvature > 0 and sizes[row] > 0):  # solved
            continue
        lengths[row] = sizes[row] / curvature
        length, size = lengths[row], 0.0
        for i in range(len(p)):
            r[i] -= length * q[i]
            size += r[i] * r[i] * jacobi[i]
        before = sizes[row]
        sizes[row] = size
        turn = sizes[row] / before
        for i in range(len(p)):
            own[i] += length * p[i]
            p[i] = jacobi[i] * r[i] + turn * p[i]
    return lengths


@compiled
def add_normal(starts: Array, places: Array, values: Array, weights: Array, vectors: Array, out: Array) -> None:
    """Add to `out` the products with `Aᵀ diag(weights) A`, in one pass over the CSR matrix `A`.

    With unsigned `places`, Numba leaves out the test for an index that counts from the end.
    """
    for line in range(len(weights)):
        cells, entries = places[starts[line] : starts[line + 1]], values[starts[line] : starts[line + 1]]
        for row in range(len(vectors)):
            vector, target, total = vectors[row], out[row], weights[line] - weights[line]
            for k in range(len(cells)):
                total += entries[k] * vector[cells[k]]
            total *= weights[line]
            for k in range(len(cells)):
                target[cells[k]] += entries[k] * total
