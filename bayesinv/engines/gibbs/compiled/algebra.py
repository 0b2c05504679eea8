"""Sums of squares, Gram matrices, and a test of a Cholesky factor."""

import math

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled
from bayesinv._core.linalg.loops import add, dot

CONDITION = 1e11
"""Above this `‖F⁻¹ probe‖²`, a Cholesky factor `F` has too few digits left. Small pivots alone would not show it."""


@compiled
def probe(diagonal: Array) -> Array:
    """A fixed, irregular vector, for which `‖F⁻¹ probe‖²` is about the condition number at a unit `diagonal`."""
    vector = np.empty(len(diagonal))
    for i in range(len(diagonal)):
        vector[i] = math.sqrt(diagonal[i]) * ((i * i * 40503 + 12345) % 65521 / 16380 - 2)
    return vector


@compiled
def add_gram(band: Array, starts: Array, columns: Array, entries: Array, precisions: Array) -> None:
    """Add `Lᵀ diag(precisions) L`, for `L` by compressed rows, to a matrix whose `(i, j)` is `band[j, i - j]`."""
    for row in range(len(precisions)):
        for a in range(starts[row], starts[row + 1]):
            for b in range(a, starts[row + 1]):
                band[columns[a], columns[b] - columns[a]] += precisions[row] * entries[a] * entries[b]


@compiled
def misfits(matrix: Array, target: Array, owners: Array, rests: Array, v: Array) -> Array:
    """For each data set, its `rests` plus the squares of its own rows of `matrix @ v - target`."""
    totals = np.zeros(len(rests))
    add(totals, 1.0, rests)
    for i in range(len(target)):
        totals[owners[i]] += (dot(matrix[i], v) - target[i]) ** 2
    return totals
