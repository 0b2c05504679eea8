"""Many small symmetric matrices at once. Row `index(i, j)` of an array holds entry `(i, j)` of every one."""

import math

import numpy as np

from bayesinv._core.arrays import Array


def index(i: int, j: int) -> int:
    """The row of an entry: the lower triangle is stored row by row."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


def order(matrices: Array) -> int:
    """The number of rows of each matrix."""
    return math.isqrt(2 * len(matrices))


def pairs(size: int) -> list[tuple[int, int]]:
    """The entry that each row holds."""
    return [(i, j) for i in range(size) for j in range(i + 1)]


def outer(vectors: Array) -> Array:
    """The mean outer product over the first axis of `(count, size, matrices)` vectors."""
    entries = pairs(vectors.shape[1])
    found = np.empty((len(entries), vectors.shape[2]), vectors.dtype)
    for row, (i, j) in zip(found, entries, strict=True):
        np.einsum("ck,ck->k", vectors[:, i], vectors[:, j], out=row)
    found /= len(vectors)
    return found


def trace(matrices: Array) -> Array:
    return np.asarray(sum(matrices[index(i, i)] for i in range(order(matrices))))


def add_to_diagonal(matrices: Array, values: Array | float) -> Array:
    """In place."""
    for i in range(order(matrices)):
        matrices[index(i, i)] += values
    return matrices


def times(matrices: Array, vectors: Array, *, lower: bool = False) -> Array:
    """The products with `(count, size, matrices)` vectors. With `lower`, those of the lower triangles."""
    size = order(matrices)
    found = np.zeros(vectors.shape, np.result_type(matrices, vectors))
    for i in range(size):
        for j in range(i + 1 if lower else size):
            found[:, i] += matrices[index(i, j)] * vectors[:, j]
    return found


def cholesky(matrices: Array) -> Array:
    """The lower triangular factors. A pivot that rounding has wiped out is set at the size of that rounding."""
    factors = matrices.copy()
    limits = np.finfo(matrices.dtype)
    for i, j in pairs(order(matrices)):
        entry = factors[index(i, j)]
        for k in range(j):
            entry -= factors[index(i, k)] * factors[index(j, k)]
        if i > j:
            entry /= factors[index(j, j)]
        else:
            np.sqrt(np.maximum(entry, limits.eps * matrices[index(i, i)] + limits.tiny), out=entry)
    return factors


def log_det(factors: Array) -> Array:
    """Of the matrices with these Cholesky factors."""
    return np.asarray(2 * sum(np.log(factors[index(i, i)]) for i in range(order(factors))))


def inverse(factors: Array) -> Array:
    """Of the matrices with these Cholesky factors, which it overwrites."""
    size = order(factors)
    for i in range(size):
        pivot = np.reciprocal(factors[index(i, i)], out=factors[index(i, i)])
        for j in range(i):
            factors[index(i, j)] = -pivot * sum(factors[index(i, k)] * factors[index(k, j)] for k in range(j, i))
    for i, j in pairs(size):
        factors[index(i, j)] = sum(factors[index(k, i)] * factors[index(k, j)] for k in range(i, size))
    return factors
