"""Small groups of differences between neighbouring values, and averages over neighbouring groups."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesinv._core.arrays import Array
from bayesinv._core.linalg import packed
from bayesinv._core.linalg.roots import times
from bayesinv.domains.base import Domain

Product = Callable[[Array, Array], None]
"""Adds a matrix's products with the rows of its first argument to its second."""

_NEIGHBOUR = 1 / 6  # the weight of the next group along an axis


class Differences(ABC):
    """`count` groups of `parts` differences. Methods keep the precision of their arguments."""

    count: int
    parts: int

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """From rows of flat `x` to `(rows, parts, count)`."""

    @abstractmethod
    def adjoint(self, groups: Array) -> Array: ...

    @abstractmethod
    def average(self, values: Array, *, transpose: bool = False) -> Array:
        """The weighted mean over each group and its neighbours, along the last axis."""

    @abstractmethod
    def of_cells(self, values: Array, *, transpose: bool = False) -> Array:
        """The mean of a flat array over the cells of each group."""

    @abstractmethod
    def normal(self, weights: Array) -> tuple[Product, Array]:
        """`Dᵀ W D` and its diagonal, for a packed matrix `W` in each group."""


def differences_on(domain: Domain) -> Differences:
    """Patches on an image or a volume, and else the gradient on each element."""
    shape = tuple(n for n in domain.shape if n > 1)
    if domain.is_uniform and len(shape) <= 3:
        return Patches(shape)
    gradient, parts = sparse.csr_array(domain.gradient()), domain.dimension
    used = np.flatnonzero(_touched(gradient, parts).sum(axis=1))
    slopes = [gradient[used + axis * (gradient.shape[0] // parts)] for axis in range(parts)]
    # Each coordinate's slope is made a typical difference, so that the units of the axes do not matter.
    steps = [slope / np.quantile(np.abs(slope.data), 0.75) for slope in slopes if slope.count_nonzero()]
    return Rows(sparse.vstack(steps), len(steps))


def _touched(matrix: Any, parts: int) -> Any:
    """Ones at the cells on which each group depends."""
    count = matrix.shape[0] // parts
    return sparse.csr_array(sum(abs(matrix[i * count : (i + 1) * count]) for i in range(parts))).sign()


def _normalized(matrix: Any) -> Any:
    return sparse.csr_array(sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix)


class Patches(Differences):
    """The orthonormal Haar differences within every block of 2 × 2, or 2 × 2 × 2, cells."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.inner = tuple(n - 1 for n in shape)
        self.count = math.prod(self.inner)
        self.parts = 2 ** len(shape) - 1
        self.corners = list(itertools.product((0, 1), repeat=len(shape)))
        self.windows = [tuple(slice(i, i + n) for i, n in zip(at, self.inner, strict=True)) for at in self.corners]
        self.basis = linalg.hadamard(self.parts + 1)[1:] / math.sqrt(self.parts + 1)

    def apply(self, x: Array) -> Array:
        fields = x.reshape(-1, *self.shape)
        values = np.stack([fields[:, *window] for window in self.windows], axis=1)
        return np.asarray(self.basis.astype(x.dtype) @ values.reshape(len(fields), -1, self.count))

    def adjoint(self, groups: Array) -> Array:
        values = (self.basis.T.astype(groups.dtype) @ groups).reshape(len(groups), -1, *self.inner)
        fields = np.zeros((len(groups), *self.shape), groups.dtype)
        for corner, window in enumerate(self.windows):
            fields[:, *window] += values[:, corner]
        return fields.reshape(len(groups), -1)

    def average(self, values: Array, *, transpose: bool = False) -> Array:
        from bayesinv._core.linalg.diagonals import diffuse

        fields = np.ascontiguousarray(values).reshape(-1, self.count)
        strides, found = np.cumprod([1, *self.inner[::-1]])[::-1].copy(), np.empty_like(fields)
        diffuse(fields, strides, np.array([_NEIGHBOUR], fields.dtype), found)
        return found.reshape(values.shape)

    def of_cells(self, values: Array, *, transpose: bool = False) -> Array:
        found = values.reshape(self.inner if transpose else self.shape)
        found = np.pad(found, 1) if transpose else found
        for axis in range(found.ndim):
            lines = np.moveaxis(found, axis, 0)
            found = np.moveaxis((lines[1:] + lines[:-1]) / 2, 0, axis)
        return found.reshape(-1)

    def normal(self, weights: Array) -> tuple[Product, Array]:
        from bayesinv._core.linalg.diagonals import add_product

        places = [int(np.ravel_multi_index(corner, self.shape)) for corner in self.corners]
        links = packed.pairs(len(places))
        offsets = sorted({places[a] - places[b] for a, b in links})
        diagonals = np.zeros((len(offsets), *self.shape), weights.dtype)
        for (a, b), entries in zip(links, self._loads.astype(weights.dtype) @ weights, strict=True):
            diagonals[offsets.index(places[a] - places[b])][self.windows[b]] += entries.reshape(self.inner)
        diagonals = diagonals.reshape(len(offsets), -1)
        return partial(add_product, diagonals, np.array(offsets)), diagonals[0]

    @cached_property
    def _loads(self) -> Array:
        """From a packed matrix on the differences to one on the corners."""
        B, entries = self.basis, packed.pairs(self.parts)
        return np.array(
            [
                [B[i, a] * B[j, b] + (i != j) * B[j, a] * B[i, b] for i, j in entries]
                for a, b in packed.pairs(self.parts + 1)
            ]
        )


class Rows(Differences):
    """The groups are the columns of `(matrix @ x).reshape(parts, -1)`. Groups that share cells are neighbours."""

    def __init__(self, matrix: Any, parts: int) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.parts = parts
        self.count = matrix.shape[0] // parts

    @cached_property
    def _members(self) -> Any:
        return _normalized(_touched(self.matrix, self.parts))

    @cached_property
    def _averages(self) -> Any:
        return _normalized((self._members @ self._members.T).power(2))

    def apply(self, x: Array) -> Array:
        return times(self.matrix, x).reshape(len(x), self.parts, -1).astype(x.dtype)

    def adjoint(self, groups: Array) -> Array:
        return times(self.matrix.T, groups.reshape(len(groups), -1)).astype(groups.dtype, order="C")

    def average(self, values: Array, *, transpose: bool = False) -> Array:
        return times(self._averages.T if transpose else self._averages, values).astype(values.dtype, order="C")

    def of_cells(self, values: Array, *, transpose: bool = False) -> Array:
        return times(self._members.T if transpose else self._members, values).astype(values.dtype)

    def normal(self, weights: Array) -> tuple[Product, Array]:
        parts = range(self.parts)
        blocks = [[sparse.diags_array(weights[packed.index(i, j)]) for j in parts] for i in parts]
        matrix = sparse.csr_array(self.matrix.T @ (sparse.block_array(blocks, format="csr") @ self.matrix))
        return partial(add_stored, matrix.astype(weights.dtype)), matrix.diagonal().astype(weights.dtype)


def add_stored(matrix: Any, vectors: Array, out: Array) -> None:
    """A `Product`, given its dense or sparse matrix."""
    out += times(matrix, vectors)
