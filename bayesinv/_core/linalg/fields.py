"""Gaussian fields that are known by products with a square root of their covariance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from bayesinv._core.arrays import EPS, Array, dense
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.roots import Root, times
from bayesinv._core.linalg.tensor import along_each, outer

BLOCK = 2**21
"""How many numbers are worked on at once."""

Blocks: TypeAlias = Iterator[tuple[slice, slice | Array, Array]]
"""A matrix in parts: the rows, the columns and the entries of each."""


class Field(ABC):
    """`x = R z + null @ a`, with `width` standard normal numbers `z`, and `a` flat: a `Root` that is never stored.

    The columns of `null` are orthonormal, and right to `accuracy`. Vectors lie along the last axis.
    """

    null: Array
    width: int
    accuracy: float = EPS

    @abstractmethod
    def from_white(self, white: Array) -> Array:
        """`R z`."""

    @abstractmethod
    def loads(self, functionals: Array) -> Array:
        """`Rᵀ f`."""

    @property
    @abstractmethod
    def variance(self) -> Array:
        """The diagonal of `R Rᵀ`."""

    @property
    def size(self) -> int:
        return len(self.null)

    def times(self, vectors: Array) -> Array:
        """The covariance `R Rᵀ` applied to vectors."""
        return self.from_white(self.loads(vectors))

    @property
    def _vectors_at_once(self) -> int:
        return int(np.clip(4 * BLOCK // self.size, 1, 128))

    def cross(self, matrix: Any, weights: Array) -> Blocks:
        """`weights M R Rᵀ`, the covariance of the cells with combinations of the products with a matrix."""
        for start in range(0, len(weights), self._vectors_at_once):
            rows = slice(start, start + self._vectors_at_once)
            yield rows, slice(None), self.times(np.asarray(weights[rows] @ matrix))

    def gram(self, matrix: Any) -> Array:
        """`M R Rᵀ Mᵀ`, the covariance of the products with a dense or sparse matrix."""
        count, step = matrix.shape[0], self._vectors_at_once
        gram = np.empty((count, count))
        for start in range(0, count, step):
            rows = slice(start, start + step)
            gram[start:, rows] = matrix[start:] @ self.times(dense(matrix[rows])).T
            gram[rows, start:] = gram[start:, rows].T
        return gram

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of `R z`, as rows."""
        x, step = np.empty((count, self.size)), max(1, BLOCK // max(self.width, 1))
        for start in range(0, count, step):
            x[start : start + step] = self.from_white(rng.standard_normal((min(step, count - start), self.width)))
        return x


class StoredField(Field):
    """A dense or diagonal root."""

    def __init__(self, root: Root) -> None:
        self.basis, self.null, self.accuracy, self.width = root.basis, root.null, root.accuracy, root.basis.shape[-1]

    def from_white(self, white: Array) -> Array:
        return white * self.basis if self.basis.ndim == 1 else times(self.basis, white)

    def loads(self, functionals: Array) -> Array:
        return functionals * self.basis if self.basis.ndim == 1 else times(self.basis.T, functionals)

    @cached_property
    def variance(self) -> Array:
        return np.asarray(self.basis**2 if self.basis.ndim == 1 else np.einsum("ij,ij->i", self.basis, self.basis))


class FourierField(Field):
    """Independent Fourier or cosine coefficients with the standard deviations `stds`: infinite for flat ones."""

    def __init__(self, fourier: FourierBasis, stds: Array) -> None:
        flat = np.flatnonzero(np.isinf(stds))
        self.fourier, self.stds, self.width = fourier, np.where(np.isinf(stds), 0, stds), fourier.size
        self.null = fourier.synthesize(1.0 * (flat[:, None] == np.arange(fourier.size))).T

    def from_white(self, white: Array) -> Array:
        return self.fourier.synthesize(white * self.stds, overwrite=True)

    def loads(self, functionals: Array) -> Array:
        return np.asarray(self.fourier.analyze(functionals) * self.stds)

    @cached_property
    def variance(self) -> Array:
        return self.fourier.variance(self.stds**2)


class ProductField(Field):
    """The Kronecker product of proper fields, one for each axis."""

    def __init__(self, parts: Sequence[Field]) -> None:
        self.parts, self.width = parts, math.prod(part.width for part in parts)
        self.null = np.zeros((math.prod(part.size for part in parts), 0))

    def from_white(self, white: Array) -> Array:
        return along_each([part.from_white for part in self.parts], [part.width for part in self.parts], white)

    def loads(self, functionals: Array) -> Array:
        return along_each([part.loads for part in self.parts], [part.size for part in self.parts], functionals)

    @cached_property
    def variance(self) -> Array:
        return outer([part.variance for part in self.parts])
