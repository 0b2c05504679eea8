"""The Fourier and cosine bases that diagonalize stationary operators on a grid of equal cells."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.tensor import along_each


@dataclass(frozen=True)
class FourierBasis:
    """Hartley's `cos + sin` for the `"periodic"` boundary, cosines for `"reflect"`, and sines for `"zero"`.

    All are real, so a field and its coefficients are both flat, real vectors along the last axis.
    """

    shape: tuple[int, ...]
    boundary: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def angles(self) -> list[Array]:
        """Along each axis, by how much each mode's phase advances from one cell to the next."""
        if self.boundary == "periodic":
            return [2 * np.pi * np.abs(np.fft.fftfreq(n)) for n in self.shape]
        return [np.pi * (np.arange(n) + (self.boundary == "zero")) / n for n in self.shape]

    @property
    def curvatures(self) -> list[Array]:
        """Along each axis, the eigenvalues of the second difference `-1, 2, -1`."""
        return [4 * np.sin(angles / 2) ** 2 for angles in self.angles]

    def analyze(self, vectors: Array) -> Array:
        """The coefficients of fields."""
        return self._transform(vectors, 2)

    def synthesize(self, coefficients: Array, *, overwrite: bool = False) -> Array:
        """The fields with these coefficients, in their place if they may be overwritten."""
        return self._transform(coefficients, 3, overwrite)

    def _transform(self, vectors: Array, kind: int, overwrite: bool = False) -> Array:
        fields, axes = vectors.reshape(*vectors.shape[:-1], *self.shape), range(-len(self.shape), 0)
        if self.boundary != "periodic":
            transform = fft.dctn if self.boundary == "reflect" else fft.dstn
            return np.asarray(transform(fields, kind, axes=axes, norm="ortho", overwrite_x=overwrite)).reshape(
                vectors.shape
            )
        half, result = fft.rfftn(fields, axes=axes, norm="ortho"), fields if overwrite else np.empty(fields.shape)
        kept = half.shape[-1]
        np.subtract(half.real, half.imag, out=result[..., :kept])
        opposite = [(slice(1), slice(1)), (slice(1, None), slice(None, 0, -1))]
        for pairs in itertools.product(opposite, repeat=len(self.shape) - 1):
            source = half[(..., *(pair[1] for pair in pairs), slice(self.shape[-1] - kept, 0, -1))]
            place: Any = (..., *(pair[0] for pair in pairs), slice(kept, None))
            np.add(source.real, source.imag, out=result[place])
        return result.reshape(vectors.shape)

    def opposite(self, coefficients: Array) -> Array:
        """For each periodic mode, the coefficient of the one that runs the other way."""
        fields, axes = coefficients.reshape(*coefficients.shape[:-1], *self.shape), tuple(range(-len(self.shape), 0))
        return np.roll(np.flip(fields, axes), 1, axes).reshape(coefficients.shape)

    def variance(self, variances: Array) -> Array:
        """`Σ d_k mode_k²` in each cell. Opposite periodic modes must have equal `d`."""
        if self.boundary == "periodic":
            return np.broadcast_to(variances.mean(axis=-1, keepdims=True), variances.shape)
        return along_each([self._squares] * len(self.shape), self.shape, variances)

    def _squares(self, variances: Array) -> Array:
        """Along one axis. A squared cosine is a constant and a cosine of twice the frequency, which may alias."""
        n = variances.shape[-1]
        if self.boundary == "zero":  # the sines are the cosines in reverse order, with every other cell negated
            variances = variances[..., ::-1]
        doubled, low, high = np.zeros(variances.shape), (n + 1) // 2, n // 2 + 1
        doubled[..., ::2] = variances[..., :low]
        doubled[..., 2::2] -= variances[..., : high - 1 : -1]
        doubled[..., 0] = 2 * variances.sum(axis=-1)
        return np.asarray(fft.dct(doubled, 3, overwrite_x=True) / (2 * n))
