"""Proper fields that are made from others: by a sparse map, as a sum, or from a dense covariance."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, dense
from bayesinv._core.linalg.fields import Blocks, Field
from bayesinv._core.linalg.roots import pivoted_root, times


class MappedField(Field):
    """`matrix @ x` for the field `inner`, or for white noise if that is None. `variance` is that of the result."""

    def __init__(self, matrix: Any, inner: Field | None, variance: Array) -> None:
        self.matrix, self.inner, self._variance = matrix, inner, variance
        self.null = np.zeros((matrix.shape[0], 0))

    @property
    def width(self) -> int:  # type: ignore[override]
        return int(self.inner.width if self.inner else self.matrix.shape[1])

    @property
    def variance(self) -> Array:
        return self._variance

    def from_white(self, white: Array) -> Array:
        return _product(self.matrix, self.inner.from_white(white) if self.inner else white)

    def loads(self, functionals: Array) -> Array:
        mapped = _product(self.matrix.T, functionals)
        return self.inner.loads(mapped) if self.inner else mapped

    def times(self, vectors: Array) -> Array:
        mapped = _product(self.matrix.T, vectors)
        return _product(self.matrix, self.inner.times(mapped) if self.inner else mapped)

    def gram(self, matrix: Any) -> Array:
        if not sparse.issparse(matrix):
            return super().gram(matrix)
        mapped = sparse.csr_array(matrix @ self.matrix)
        return self.inner.gram(mapped) if self.inner else dense(mapped @ mapped.T)


class SelectedField(MappedField):
    """Some `cells` of a field, each times its scale. No cell comes twice."""

    inner: Field

    def __init__(self, inner: Field, cells: Array, scales: Array | float = 1.0) -> None:
        self._cells, self._scales = cells, scales
        matrix = sparse.csr_array(
            (np.ones(len(cells)) * scales, cells, np.arange(len(cells) + 1)), (len(cells), inner.size)
        )
        super().__init__(matrix, inner, inner.variance[cells] * scales**2)

    def times(self, vectors: Array) -> Array:
        whole = np.zeros((*vectors.shape[:-1], self.inner.size))
        whole[..., self._cells] = vectors * self._scales
        return np.asarray(self.inner.times(whole).take(self._cells, axis=-1) * self._scales)

    def cross(self, matrix: Any, weights: Array) -> Blocks:
        if not sparse.issparse(matrix):
            yield from super().cross(matrix, weights)
            return
        numbers, scales = np.full(self.inner.size, -1), np.broadcast_to(self._scales, self.size)
        numbers[self._cells] = np.arange(self.size)
        for rows, columns, block in self.inner.cross(matrix @ self.matrix, weights):
            kept = np.flatnonzero(numbers[columns] >= 0)
            cells = numbers[columns][kept]
            yield rows, cells, block.take(kept, axis=1) * scales[cells]


class SumField(Field):
    """The sum of independent fields."""

    def __init__(self, parts: Sequence[Field]) -> None:
        self.parts, self.null = parts, parts[0].null
        self._ends = np.cumsum([part.width for part in parts])
        self.width = int(self._ends[-1])

    @cached_property
    def variance(self) -> Array:
        return reduce(np.add, (part.variance for part in self.parts))

    def from_white(self, white: Array) -> Array:
        pieces = np.split(white, self._ends[:-1], axis=-1)
        return reduce(np.add, (part.from_white(piece) for part, piece in zip(self.parts, pieces, strict=True)))

    def loads(self, functionals: Array) -> Array:
        return np.concatenate([part.loads(functionals) for part in self.parts], axis=-1)

    def times(self, vectors: Array) -> Array:
        return reduce(np.add, (part.times(vectors) for part in self.parts))

    def gram(self, matrix: Any) -> Array:
        return reduce(np.add, (part.gram(matrix) for part in self.parts))


class CovarianceField(Field):
    """A dense covariance, which is factored only if a root is asked for."""

    def __init__(self, covariance: Array) -> None:
        self.covariance, self.null = covariance, np.zeros((len(covariance), 0))

    @cached_property
    def _root(self) -> Array:
        return pivoted_root(self.covariance.copy())

    @property
    def width(self) -> int:  # type: ignore[override]
        return int(self._root.shape[1])

    @property
    def variance(self) -> Array:
        return self.covariance.diagonal()

    def from_white(self, white: Array) -> Array:
        return times(self._root, white)

    def loads(self, functionals: Array) -> Array:
        return times(self._root.T, functionals)

    def times(self, vectors: Array) -> Array:
        return times(self.covariance, vectors)

    def gram(self, matrix: Any) -> Array:
        return np.asarray(matrix @ (matrix @ self.covariance).T)


def _product(matrix: Any, vectors: Array) -> Array:
    """As `times`, by SciPy alone, so that no compiler is loaded."""
    return np.asarray(matrix @ vectors.reshape(-1, vectors.shape[-1]).T).T.reshape(*vectors.shape[:-1], -1)
