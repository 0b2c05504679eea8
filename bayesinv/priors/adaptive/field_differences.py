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
from bayesinv._core.linalg.separable import Separable
from bayesinv.domains.base import Domain

Product = Callable[[Array, Array], None]
"""Adds a matrix's products with the rows of its first argument to its second."""

_NEIGHBOUR = 1 / 4  # the weight of the next group along an axis, over that of a group itself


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
    def normal(self, weights: Array) -> tuple[Product, Array]:
        """`Dᵀ W D` and its diagonal, for a packed matrix `W` in each group."""


def differences_on(domain: Domain) -> Differences:
    """Patches on an image or a volume, and else the gradient on each element."""
    shape = tuple(n for n in domain.shape if n > 1)
    if domain.is_uniform and len(shape) <= 3:
        return Patches(shape)
    gradient, sizes = domain.gradient(), domain.gradient_weights
    touches = sum(abs(gradient[i * len(sizes) : (i + 1) * len(sizes)]) for i in range(domain.dimension))
    touches = sparse.csr_array(touches).sign()
    used = np.flatnonzero(touches.sum(axis=1))
    rows = np.add.outer(len(sizes) * np.arange(domain.dimension), used).reshape(-1)
    shared = (touches[used] @ touches[used].T).power(2)
    # Each coordinate's slope is made a typical difference, so that the units of the axes do not matter.
    steps = [np.abs(gradient[part].data) for part in np.split(rows, domain.dimension)]
    scaling = np.repeat([1 / np.median(step) if step.size else 1.0 for step in steps], len(used))
    matrix = sparse.diags_array(scaling) @ gradient[rows]
    return Rows(matrix, domain.dimension, sparse.diags_array(1 / shared.sum(axis=1)) @ shared)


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
        self._averages: dict[Any, Separable] = {}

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
        if values.dtype not in self._averages:
            self._averages[values.dtype] = Separable([_smoothing(n) for n in self.inner], values.dtype)
        return self._averages[values.dtype](values)

    def normal(self, weights: Array) -> tuple[Product, Array]:
        from bayesinv._core.linalg.diagonals import add_product

        places = [int(np.ravel_multi_index(corner, self.shape)) for corner in self.corners]
        links = packed.pairs(len(places))
        offsets = sorted({places[a] - places[b] for a, b in links})
        diagonals = np.zeros((len(offsets), *self.shape), weights.dtype)
        for (a, b), loads in zip(links, self._loads.astype(weights.dtype), strict=True):
            diagonals[offsets.index(places[a] - places[b])][self.windows[b]] += (loads @ weights).reshape(self.inner)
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


def _smoothing(size: int) -> Any:
    """A symmetric matrix whose rows sum to one."""
    steps = sparse.eye_array(size, format="csr")
    steps = steps[1:] - steps[:-1]
    return sparse.eye_array(size) - _NEIGHBOUR / (1 + 2 * _NEIGHBOUR) * (steps.T @ steps)


class Rows(Differences):
    """The groups are the columns of `(matrix @ x).reshape(parts, -1)`. The rows of `averages` sum to one."""

    def __init__(self, matrix: Any, parts: int, averages: Any = None) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.parts = parts
        self.count = matrix.shape[0] // parts
        self.averages = sparse.eye_array(self.count) if averages is None else averages

    def apply(self, x: Array) -> Array:
        return times(self.matrix, x).reshape(len(x), self.parts, -1).astype(x.dtype)

    def adjoint(self, groups: Array) -> Array:
        return times(self.matrix.T, groups.reshape(len(groups), -1)).astype(groups.dtype, order="C")

    def average(self, values: Array, *, transpose: bool = False) -> Array:
        return times(self.averages.T if transpose else self.averages, values).astype(values.dtype, order="C")

    def normal(self, weights: Array) -> tuple[Product, Array]:
        parts = range(self.parts)
        blocks = [[sparse.diags_array(weights[packed.index(i, j)]) for j in parts] for i in parts]
        matrix = sparse.csr_array(self.matrix.T @ (sparse.block_array(blocks, format="csr") @ self.matrix))
        return partial(add_stored, matrix.astype(weights.dtype)), matrix.diagonal().astype(weights.dtype)


def add_stored(matrix: Any, vectors: Array, out: Array) -> None:
    """A `Product`, given its dense or sparse matrix."""
    out += times(matrix, vectors)
