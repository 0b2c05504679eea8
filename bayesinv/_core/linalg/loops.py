"""Compiled sums and products that allocate nothing."""

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled


@compiled
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def add(out: Array, factor: float, vector: Array) -> None:
    for i in range(len(out)):
        out[i] += factor * vector[i]


@compiled
def times(matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = dot(matrix[i], vector)
