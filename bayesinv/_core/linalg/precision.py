"""A stored precision matrix as iterations see it: its products, its draws and its flat directions."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import Cholesky, times
from bayesinv.errors import warn

_SHIFT = 256 * EPS  # of a singular precision's diagonal: just above its rounding, so that it can be factored


class Precision:
    """The density `exp(-xᵀ P x / 2)`, for `P = Lᵀ L`. `nullity` counts its flat directions, where that is known."""

    def __init__(self, L: Any = None, *, matrix: Any = None, nullity: int | None = None) -> None:
        self.L, self.matrix, self._nullity = L, L.T @ L if matrix is None else matrix, nullity
        self.size = self.matrix.shape[0]

    def times(self, x: Array) -> Array:
        return times(self.matrix, x)

    def energy(self, x: Array) -> float:
        """`xᵀ P x`, through `L` where there is one, since that cancels less."""
        return float(x @ self.times(x) if self.L is None else (times(self.L, x) ** 2).sum())

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        """Rows with the covariance `P`."""
        if self.L is None:
            return self._factor.times(rng.standard_normal((count, self.size)))
        return times(self.L.T, rng.standard_normal((count, self.L.shape[0])))

    @cached_property
    def _factor(self) -> Cholesky:
        return self._shifted(_SHIFT)

    def _shifted(self, shift: float) -> Cholesky:
        diagonal = self.matrix.diagonal()
        return Cholesky(self.matrix + sparse.diags_array(shift * np.where(diagonal > 0, diagonal, diagonal.max() or 1)))

    @cached_property
    def nullity(self) -> int:
        """Each flat direction adds the logarithm of a small shift to the determinant's, and no other does."""
        if self._nullity is not None:
            return self._nullity
        count = 2 * (self._shifted(16 * _SHIFT).log_det - self._factor.log_det) / math.log(16)
        if abs(count - round(count)) < 0.2:
            return round(count)
        if self.L is not None and (rank := structural_rank(sparse.csr_array(self.L))) == self.L.shape[0] < self.size:
            return int(self.size - rank)
        warn(
            f"The prior leaves about {count:.1f} directions flat, and rounding hides the exact count, which bears on "
            "the scales. Use priors.Smooth or operators.Difference, whose ranks are known."
        )
        return round(count)

    @cached_property
    def log_det(self) -> float:
        """The sum of the logarithms of the eigenvalues that are not zero."""
        if not self.nullity:
            return 2 * Cholesky(self.matrix).log_det
        shift = _SHIFT * self.matrix.diagonal().max()
        return 2 * Cholesky(self.matrix + shift * sparse.eye_array(self.size)).log_det - self.nullity * math.log(shift)
