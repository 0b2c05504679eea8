"""One operator under many whiteners, each at the cost of a Gram matrix in place of a QR factorization.

The range of the operator is found once. Its basis is orthonormal under a typical whitener, so under any other its Gram
matrix is as well conditioned as the two covariances are alike, however ill-posed the operator is.
"""

import numpy as np
from scipy import linalg

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import reciprocal_condition, times
from bayesinv.engines.gaussian.factor.dense import Reduced
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator

_LEAST_RCOND = 1e-4  # of the Gram matrix's factor: squaring then leaves eight digits


class Range:
    """`A = basis.T @ coefficients`, to the rounding of each column, and up to what `whitener` is blind to."""

    def __init__(self, operator: Operator, whitener: Whitener) -> None:
        m, n = operator.shape
        memory.require(40 * m * n, f"The dense factorization of a {m} × {n} operator", "Use fewer cells or readings.")
        matrix = whitener.apply(operator.to_dense().T).T
        norms = np.linalg.norm(matrix, axis=0)
        q, triangle, pivots = linalg.qr(matrix / np.where(norms, norms, 1), mode="economic", pivoting=True)
        rank = max(int((np.abs(triangle.diagonal()) > 16 * EPS).sum()), 1)
        self.basis = np.asfortranarray(whitener.from_white(q[:, :rank].T))
        self.coefficients = triangle[:rank, np.argsort(pivots)] * norms

    def whitened(self, whitener: Whitener) -> Reduced:
        """`W A`, in orthonormal coordinates of its range."""
        white = whitener.apply(self.basis)
        triangle, failed = linalg.lapack.dpotrf(white @ white.T)
        if failed or reciprocal_condition(triangle) < _LEAST_RCOND:
            triangle = np.linalg.qr(white.T, mode="r")
        return _Compressed(self, whitener, triangle)


class _Compressed(Reduced):
    """With `W basis.T = Q triangle`, the coordinates along `Q`, which is not stored."""

    def __init__(self, found: Range, whitener: Whitener, triangle: Array) -> None:
        self.whitener, self.matrix = whitener, triangle @ found.coefficients
        self._basis, self._triangle = found.basis, triangle

    def _solve(self, vectors: Array, trans: str) -> Array:
        columns = vectors.reshape(-1, vectors.shape[-1]).T
        solution = linalg.solve_triangular(self._triangle, columns, trans=trans, check_finite=False)
        return np.asarray(solution.T.reshape(vectors.shape))

    def reduce(self, data: Array) -> tuple[Array, Array]:
        outside, reduced = self.whitener.apply(data), np.zeros(())
        for _ in range(2):  # the second pass mends what squaring lost, which matters where the data are precise
            step = self._solve(times(self._basis, self.whitener.adjoint(outside)), "T")
            outside, reduced = outside - self.restore(step), reduced + step
        return reduced, (outside**2).sum(axis=-1)

    def restore(self, reduced: Array) -> Array:
        return self.whitener.apply(times(self._basis.T, self._solve(reduced, "N")))
