"""Cheaper standard forms under a proper prior, for when each of many lengths needs its own. Each knows its error."""

import math

import numpy as np

from bayesinv._core.arrays import EPS, Array, rms
from bayesinv._core.linalg.fields import Field
from bayesinv._core.linalg.roots import Root, orthonormal, times
from bayesinv.engines.gaussian.factor.dense import DenseSpectrum, Reduced
from bayesinv.engines.gaussian.factor.lowrank import LowRankSpectrum, Projected, root_rounding

_CHECKS = 16  # draws that take no part in the basis


class LeadingSpectrum(LowRankSpectrum):
    """About `rank` leading modes, and one more that makes their images span these `data`, so it serves no others.

    Leading modes alone would move a mean by `s/λ` posterior stds along each mode that they leave out. With the data in
    their span the mean is Galerkin's, and errs by `s²/λ²`, as the variances do. Draws from the prior measure those `s`.
    `weak` and `outside` are the data's mean squares in the weaker half of the leading modes, and beyond them all.
    """

    def __init__(self, whole: Reduced, field: Field, rank: int, data: Array) -> None:
        matrix, (white, rest) = whole.matrix, whole.reduce(data)
        images = times(matrix, field.draw(_CHECKS + rank, np.random.default_rng(0)))
        basis, top = orthonormal(np.vstack([images[_CHECKS:], white])), rms(images) or 1.0
        missed, count = (images[:_CHECKS] - images[:_CHECKS] @ basis.T @ basis) / top, len(matrix) - len(basis)
        super().__init__(Projected(basis, basis @ matrix, whole), field, rms(missed))
        squares = (basis @ white) ** 2
        self.weak, self.outside = float(squares[rank // 2 : -1].mean()), float(squares[-1] + rest) / (self.rows - rank)
        # The inner product of two such remainders has the mean square Σ s⁴.
        self._missed = top * math.sqrt(rms((missed @ missed.T)[np.triu_indices(_CHECKS, 1)]))
        if self.tolerance:
            self.faint = count, top * self.tolerance * math.sqrt(len(matrix) / count)

    def error(self, lam: Array | float) -> Array:
        return np.asarray(np.minimum(self._missed / lam, 1e50) ** 2)


class SquaredSpectrum(DenseSpectrum):
    """From the eigenvectors of `GᵀG`, for the image `G` of the prior's root: a third of the work of its SVD.

    Squaring blurs each `s²` by the rounding of the largest. That much is added to them all, so that the `u_i`, which
    are not stored, shrink where they would cease to be orthonormal. There may be more modes than readings.
    """

    def __init__(self, whitened: Reduced, root: Root) -> None:
        self._whitened, self.rows, self.log_det = whitened, whitened.whitener.shape[0], whitened.whitener.log_det
        image = whitened.matrix @ root.basis
        image /= (top := float(np.abs(image).max()) or 1.0)
        image = image.T @ image
        squares, vectors = np.linalg.eigh(image)
        blur = 4 * EPS * (squares[-1] or 1.0) + 2 * max(-squares[0], 0)
        self.s, self.free = top * np.sqrt(squares[::-1] + blur), np.zeros(len(squares), dtype=bool)
        self._blur = max(top * math.sqrt(blur) * len(squares) ** 0.25, root_rounding(whitened))
        self._modes = np.ascontiguousarray(vectors.T[::-1]) @ root.basis.T
        self._unseen = self._modes[:0]

    def project(self, data: Array) -> tuple[Array, Array]:
        reduced, rest = self._whitened.reduce(data)
        beta = self.analyze(times(self._whitened.matrix.T, reduced)) / self.s
        return beta, rest + np.maximum((reduced**2).sum(axis=-1) - (beta**2).sum(axis=-1), 0)

    def left(self, beta: Array) -> Array:
        return self._whitened.restore(times(self._whitened.matrix, self.expand(beta / self.s)))

    def error(self, lam: Array | float) -> Array:
        return np.asarray(np.minimum(self._blur / lam, 1e50) ** 2)
