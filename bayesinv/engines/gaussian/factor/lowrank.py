"""The standard form of an operator that has few readings, or few singular values above rounding."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from bayesinv._core.arrays import EPS, Array, rms
from bayesinv._core.linalg.fields import BLOCK, Field
from bayesinv._core.linalg.roots import Root, orthonormal, times
from bayesinv._core.linalg.sketch import find_range
from bayesinv._core.parallel.cores import count_cores, limit_threads
from bayesinv.engines.gaussian.factor.dense import DenseSpectrum, Reduced
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator

TOLERANCE = 1e-13
"""The most that a truncation may leave out of the operator, relative to its Frobenius norm."""

_THIN = 256  # threads slow the QR of fewer rows, since NumPy's and SciPy's BLAS each keep their own spinning

_sketches: "WeakKeyDictionary[Operator, tuple[Whitener, Projected | None]]" = WeakKeyDictionary()


class Projected(Reduced):
    """`inner`, less all that lies outside the orthonormal rows of `basis`."""

    def __init__(self, basis: Array, matrix: Array, inner: Reduced) -> None:
        self.basis, self.matrix, self.whitener, self._inner = basis, matrix, inner.whitener, inner

    def reduce(self, data: Array) -> tuple[Array, Array]:
        white, rest = self._inner.reduce(data)
        reduced = times(self.basis, white)
        return reduced, rest + ((white - times(self.basis.T, reduced)) ** 2).sum(axis=-1)

    def restore(self, reduced: Array) -> Array:
        return self._inner.restore(times(self.basis.T, reduced))

    def error(self, product: Callable[[Array], Array], field: Field) -> float:
        """The fraction of the whitened operator that is left out, measured on draws from the prior."""
        largest = 0.0
        for x in (field.draw(8, np.random.default_rng(1)), *field.null.T):
            if size := rms(images := product(x)):
                largest = max(largest, rms(images - times(self.basis.T, times(self.basis, images))) / size)
        return largest


def truncated(operator: Operator, whitener: Whitener, most: int) -> Projected | None:
    """`W A` on its numerical range, if that has at most `most` directions. The answer is kept with the operator."""
    if operator not in _sketches or _sketches[operator][0] is not whitener:
        rng, n = np.random.default_rng(0), operator.shape[1]  # a factorization must be the same each time
        with limit_threads(1):  # directions near rounding, and so the draws, would change with the number of threads
            basis = find_range(lambda k: whitener.apply(operator.apply(rng.standard_normal((k, n)))), most, TOLERANCE)
            found = None
            if basis is not None:
                found = Projected(basis, operator.adjoint(whitener.adjoint(basis)), Reduced(whitener))
        _sketches[operator] = whitener, found
    return _sketches[operator][1]


def root_rounding(whole: Reduced) -> float:
    """A dense root of a correlation is right only up to white noise of variance `4 ε`. This is its image's size."""
    return float(rms(whole.matrix) * np.sqrt(4 * EPS * whole.matrix.size))


def truncated_for(whole: Reduced, field: Field, most: int) -> Projected | None:
    """`W A` on the range that it has for a smooth, proper field, down to `root_rounding`, if `most` directions do."""
    rng, matrix = np.random.default_rng(0), whole.matrix
    basis = find_range(lambda count: times(matrix, field.draw(count, rng)), most, TOLERANCE, root_rounding(whole))
    return None if basis is None else Projected(basis, basis @ matrix, whole)


class LowRankSpectrum(DenseSpectrum):
    """The dense form on the few directions of the prior's `z` that `reduced` sees. The others keep their variance."""

    path = "low-rank"

    def __init__(self, reduced: Reduced, field: Field, tolerance: float) -> None:
        self._field, self.tolerance = field, tolerance
        loads = field.loads(reduced.matrix)
        with limit_threads(1 if len(loads) < _THIN else count_cores()):
            self._directions = orthonormal(loads)
        basis = field.from_white(self._directions)
        self._outside_variance = np.maximum(field.variance - np.einsum("ij,ij->j", basis, basis), 0)
        super().__init__(reduced, Root(basis.T, field.null, field.accuracy))

    @property
    def nbytes(self) -> int:
        return super().nbytes + 8 * len(self.s) * (self.rows + self._field.size)

    def _outside(self, white: Array) -> Array:
        white -= times(self._directions.T, times(self._directions, white))
        return white

    def total_variance(self, variances: Array, unseen: Array) -> Array:
        field, variance = self._field, super().total_variance(variances, unseen)
        # Where the data leave so little of the prior's variance that a difference loses it, sum squares instead.
        doubtful = np.flatnonzero((variance / unseen[:, None]).min(axis=0) < 1e7 * field.accuracy * field.variance)
        step = max(1, BLOCK // field.width)
        for cells in np.split(doubtful, range(step, len(doubtful), step)) if doubtful.size else ():
            loads = self._outside(field.loads(1.0 * (cells[:, None] == np.arange(field.size))))
            variance[:, cells] += unseen[:, None] * ((loads**2).sum(axis=1) - self._outside_variance[cells])
        return variance

    def unseen_variance(self) -> Array:
        return np.asarray(super().unseen_variance() + self._outside_variance)

    def unseen_covariance(self, functionals: Array) -> Array:
        outside = self._field.from_white(self._outside(self._field.loads(functionals)))
        return np.asarray(super().unseen_covariance(functionals) + outside)

    def unseen_draws(self, count: int, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((count, len(self._unseen) + self._field.width))
        x = self._field.from_white(self._outside(white[:, len(self._unseen) :]))
        if len(self._unseen):
            x += white[:, : len(self._unseen)] @ self._unseen
        return x

    def unseen_modes(self) -> None:  # type: ignore[override]
        return None
