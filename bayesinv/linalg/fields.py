"""Gaussian fields that are known by products with a square root of their covariance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayesinv.arrays import EPS, Array
from bayesinv.linalg.roots import Root, times
from bayesinv.linalg.tensor import along_each, outer
from bayesinv.linalg.waves import Waves

BLOCK = 2**21
"""How many numbers are worked on at once."""


class Field(ABC):
    """`x = R z + null @ a`, with `width` standard normal numbers `z`, and `a` flat: a `Root` that is never stored.

    The columns of `null` are orthonormal, and right to `accuracy`. Vectors lie along the last axis.
    """

    null: Array
    width: int
    accuracy: float = EPS

    @abstractmethod
    def color(self, white: Array) -> Array:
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
        return self.color(self.loads(vectors))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of `R z`, as rows."""
        x, step = np.empty((count, self.size)), max(1, BLOCK // max(self.width, 1))
        for start in range(0, count, step):
            x[start : start + step] = self.color(rng.standard_normal((min(step, count - start), self.width)))
        return x


class StoredField(Field):
    """A dense or diagonal root."""

    def __init__(self, root: Root) -> None:
        self.basis, self.null, self.accuracy, self.width = root.basis, root.null, root.accuracy, root.basis.shape[-1]

    def color(self, white: Array) -> Array:
        return white * self.basis if self.basis.ndim == 1 else times(self.basis, white)

    def loads(self, functionals: Array) -> Array:
        return functionals * self.basis if self.basis.ndim == 1 else times(self.basis.T, functionals)

    @cached_property
    def variance(self) -> Array:
        return np.asarray(self.basis**2 if self.basis.ndim == 1 else np.einsum("ij,ij->i", self.basis, self.basis))


class WaveField(Field):
    """Independent waves with the standard deviations `stds`, which are infinite for flat ones."""

    def __init__(self, waves: Waves, stds: Array) -> None:
        flat = np.flatnonzero(np.isinf(stds))
        self.waves, self.stds, self.width = waves, np.where(np.isinf(stds), 0, stds), waves.size
        self.null = waves.synthesize(1.0 * (flat[:, None] == np.arange(waves.size))).T

    def color(self, white: Array) -> Array:
        return self.waves.synthesize(white * self.stds, overwrite=True)

    def loads(self, functionals: Array) -> Array:
        return np.asarray(self.waves.analyze(functionals) * self.stds)

    @cached_property
    def variance(self) -> Array:
        return self.waves.variance(self.stds**2)


class ProductField(Field):
    """The Kronecker product of proper fields, one for each axis."""

    def __init__(self, parts: Sequence[Field]) -> None:
        self.parts, self.width = parts, math.prod(part.width for part in parts)
        self.null = np.zeros((math.prod(part.size for part in parts), 0))

    def color(self, white: Array) -> Array:
        return along_each([part.color for part in self.parts], [part.width for part in self.parts], white)

    def loads(self, functionals: Array) -> Array:
        return along_each([part.loads for part in self.parts], [part.size for part in self.parts], functionals)

    @cached_property
    def variance(self) -> Array:
        return outer([part.variance for part in self.parts])
