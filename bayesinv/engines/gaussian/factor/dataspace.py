"""The standard form from the covariance of the readings, `W A C Aᵀ Wᵀ = U S² Uᵀ`. Only `m × m` arrays are kept."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, Array, frozen
from bayesinv._core.linalg.fields import BLOCK, Blocks, Field
from bayesinv._core.linalg.roots import times
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.noise.whitener import Whitener

_FAINT = 0.04  # modes whose filter factors are below this may be summed by random probes
_PROBES = 16
_WORTH_PROBES = 2**23  # readings times cells


class DataSpaceSpectrum(Spectrum):
    """The modes `φ_i = C Aᵀ Wᵀ u_i / s_i` of a proper field, by falling `s_i`, are made when they are needed.

    Squaring blurs each `s²` by the rounding of the largest. Somewhat more than that, `blur²`, is added to them all, so
    that no mode can claim more than the prior's variance. It acts as noise in the readings, and `error` counts it.
    """

    path = "data-space"

    def __init__(self, matrix: Any, whitener: Whitener, field: Field) -> None:
        count = matrix.shape[0]
        memory.require(
            48 * count**2, f"The covariance of {count} readings", 'Use method="perturbed", or fewer of them.'
        )
        self._matrix, self._whitener, self._field = matrix, whitener, field
        self.rows, self.log_det = whitener.shape[0], whitener.log_det
        gram = whitener.apply(whitener.apply(field.gram(matrix)).T)
        top = float(gram.diagonal().max()) or 1.0
        gram /= top
        self._vectors = Eigenvectors(gram)
        squares = self._vectors.values
        floor = 32 * EPS * (squares[0] or 1.0) + 8 * max(-squares[-1], 0)
        self.s, self.free = np.sqrt(top * (squares + floor)), np.zeros(self.rows, dtype=bool)
        self.blur = math.sqrt(top * floor)
        self._least = math.sqrt(top * max(squares[-1] - floor, 0))
        self._variances: dict[bytes, Array] = {}

    @property
    def nbytes(self) -> int:
        return 16 * self.rows**2 + 64 * self._field.size

    def error(self, lam: Array | float) -> Array:
        # Probes get the sum of the faint modes right to √(2/count), and it is at most _FAINT of a variance.
        probed = _FAINT / math.sqrt(2 * _PROBES) if self._has_probes else 0.0
        return np.asarray(np.minimum(self.blur / np.hypot(lam, self._least), 1e50) ** 2 + probed)

    @property
    def _has_probes(self) -> bool:
        return self.rows * self._field.size > _WORTH_PROBES and self.rows > 8 * _PROBES

    def project(self, data: Array) -> tuple[Array, Array]:
        return self._vectors.analyze(self._whitener.apply(data)), np.zeros(data.shape[:-1])

    def left(self, beta: Array) -> Array:
        return self._vectors.synthesize(beta)

    def expand(self, coefficients: Array) -> Array:
        x = np.empty((coefficients.size // self.rows, self._field.size))
        for rows, cells, block in self._expanded(coefficients.reshape(-1, self.rows)):
            x[rows, cells] = block
        return x.reshape(*coefficients.shape[:-1], self._field.size)

    def _expanded(self, coefficients: Array) -> Blocks:
        return self._field.cross(self._matrix, self._whitener.adjoint(self.left(coefficients / self.s)))

    def analyze(self, functionals: Array) -> Array:
        return self._seen(self._field.times(functionals))

    def _seen(self, x: Array) -> Array:
        readings = np.asarray(self._matrix @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], -1)
        return np.asarray(self.project(readings)[0] / self.s)

    def variance(self, variances: Array) -> Array:
        """`variances` may be those of the leading modes alone."""
        total = np.zeros((*variances.shape[:-1], self._field.size))
        for modes, cells, block in self._expanded(np.eye(variances.shape[-1], self.rows)):
            total[..., cells] += variances[..., modes] @ block**2
        return total

    def total_variance(self, variances: Array, unseen: Array) -> Array:
        key = variances.tobytes() + unseen.tobytes()
        if key not in self._variances:  # the std and then the intervals ask for the same
            before, left = self._field.variance, self._removed(1 - variances / unseen[:, None])
            np.subtract(before, left, out=left)
            np.maximum(left, EPS * before, out=left)
            left *= unseen[:, None]
            self._variances = {key: frozen(left)}
        return self._variances[key]

    def variance_reduction(self, lam: float) -> Array:
        return np.asarray(self._removed(self.filter_factors(lam)[None])[0] / self._field.variance)

    def _removed(self, filters: Array) -> Array:
        """`Σ f_i φ_i²` for each row of filter factors. Those of the faint modes are all but proportional to `s²`."""
        count = int((filters.max(axis=0) > _FAINT).sum())
        if not self._has_probes or count + _PROBES >= self.rows:
            return self.variance(filters)
        faint = np.maximum(filters[:, count:], 0)
        shape = np.r_[np.zeros(count), faint.mean(axis=0)]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, self.rows))  # the same each time
        probed = (self.expand(signs * np.sqrt(shape)) ** 2).mean(axis=0)
        total = np.outer(faint.sum(axis=1) / (shape.sum() or 1.0), probed)
        return total + self.variance(filters[:, :count]) if count else total

    @cached_property
    def _unseen_variance(self) -> Array:
        return np.asarray(self._field.variance - self.variance(np.ones(self.rows)))

    def unseen_variance(self) -> Array:
        return self._unseen_variance

    def unseen_covariance(self, functionals: Array) -> Array:
        before = self._field.times(functionals)
        return np.asarray(before - self.expand(self._seen(before)))

    def unseen_draws(self, count: int, rng: np.random.Generator) -> Array:
        """Draws from the prior, less their expectation given their own readings."""
        x, noise = np.empty((count, self._field.size)), np.empty((count, self.rows))
        width = self._field.width
        step = max(1, BLOCK // (width + self.rows))
        for start in range(0, count, step):
            # Each draw has one row of random numbers, so that the first draws do not depend on the count.
            white = rng.standard_normal((min(step, count - start), width + self.rows))
            x[start : start + step] = self._field.from_white(white[:, :width])
            noise[start : start + step] = white[:, width:]
        x -= self.expand(self._seen(x) + self.blur / self.s * noise)
        return x


class Eigenvectors:
    """Those of a symmetric matrix, which is overwritten, by falling `values`.

    They are kept as reflections and the eigenvectors of a tridiagonal matrix. Multiplying these out would double the
    work, and most lengths need only the projection of one data set.
    """

    def __init__(self, matrix: Array) -> None:
        stored = matrix if matrix.flags.f_contiguous else matrix.T
        reduced, diagonal, beside, self._tau, _ = linalg.lapack.dsytrd(stored, 1, 64 * len(matrix), overwrite_a=1)
        self._reflections = np.asfortranarray(reduced[1:, :-1])
        try:
            values, self._inner = linalg.eigh_tridiagonal(diagonal, beside)
        except np.linalg.LinAlgError:  # the fast driver now and then fails on clusters
            values, self._inner = linalg.eigh_tridiagonal(diagonal, beside, lapack_driver="stev")
        self.values = values[::-1]

    def _reflect(self, vectors: Array, how: str) -> Array:
        columns = np.array(vectors.reshape(-1, vectors.shape[-1]).T)
        if len(columns) > 1 and columns.size:
            work = 64 * (columns.shape[1] + 65)
            columns[1:] = linalg.lapack.dormqr("L", how, self._reflections, self._tau, columns[1:], work)[0]
        return columns.T.reshape(vectors.shape)

    def analyze(self, vectors: Array) -> Array:
        """`Uᵀ v`."""
        return times(self._inner.T, self._reflect(vectors, "T"))[..., ::-1]

    def synthesize(self, coefficients: Array) -> Array:
        """`U c`."""
        return self._reflect(times(self._inner, np.ascontiguousarray(coefficients[..., ::-1])), "N")
