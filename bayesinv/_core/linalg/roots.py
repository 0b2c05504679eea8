"""Square roots of covariances and precisions. Vectors lie along the last axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from bayesinv._core.arrays import EPS, Array, dense


def times(matrix: Any, vectors: Array) -> Array:
    """A dense or sparse matrix applied to each vector along the last axis."""
    flat = vectors.reshape(int(np.prod(vectors.shape[:-1])), vectors.shape[-1])
    if not sparse.issparse(matrix):
        product = flat @ matrix.T
    elif _suits_panels(matrix, flat):
        from bayesinv._core.linalg.panels import sparse_times

        product = sparse_times(matrix, flat)
    else:
        product = (matrix @ flat.T).T
    return np.asarray(product).reshape(*vectors.shape[:-1], matrix.shape[0])


def _suits_panels(matrix: Any, rows: Array) -> bool:
    """Whether the product is large enough to repay loading Numba, as it is seldom the only one."""
    is_plain = matrix.format in ("csr", "csc") and matrix.dtype == rows.dtype == float
    return bool(
        is_plain and len(rows) > 1 and rows.shape[1] == matrix.shape[1] and matrix.nnz * min(len(rows), 16) > 2**20
    )


def svd(matrix: Array, *, full: bool = False) -> tuple[Array, Array, Array]:
    """`U, s, Vᵀ`. The fast driver now and then fails to converge; the slow one then takes over."""
    try:
        u, s, vt = np.linalg.svd(matrix, full_matrices=full)
    except np.linalg.LinAlgError:
        u, s, vt = linalg.svd(matrix, full_matrices=full, lapack_driver="gesvd")
    return u, s, vt


class Cholesky:
    """`F` with `F Fᵀ = matrix`, for a dense or sparse positive definite matrix. Raises `LinAlgError` for any other."""

    def __init__(self, matrix: Any) -> None:
        if sparse.issparse(matrix):
            try:
                lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from None
            pivots = lu.U.diagonal()
            if (pivots <= 0).any() or (lu.perm_r != lu.perm_c).any():
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            self._lower, self._order = sparse.csr_array(lu.L @ sparse.diags_array(np.sqrt(pivots))), lu.perm_r
        else:
            self._lower, self._order = np.linalg.cholesky(matrix), np.arange(len(matrix))
        self._back = np.argsort(self._order)
        self.log_det = float(np.log(self._lower.diagonal()).sum())
        # Each pivot is the fraction of a variance that earlier rows leave unexplained: at rounding level, it is noise.
        if (self._lower.diagonal()[self._order] ** 2 <= 8 * EPS * matrix.diagonal()).any():
            raise np.linalg.LinAlgError("the matrix is singular to rounding")

    def times(self, vectors: Array, *, transpose: bool = False) -> Array:
        """`F v`, or `Fᵀ v`."""
        if transpose:
            return times(self._lower.T, vectors[..., self._back])
        return times(self._lower, vectors)[..., self._order]

    def solve(self, vectors: Array, *, transpose: bool = False) -> Array:
        """`F⁻¹ v`, or `F⁻ᵀ v`."""
        columns = (vectors if transpose else vectors[..., self._back]).reshape(-1, vectors.shape[-1]).T
        factor = self._lower.T if transpose else self._lower
        solver = spsolve_triangular if sparse.issparse(factor) else linalg.solve_triangular
        solution = np.asarray(solver(factor, columns, lower=not transpose)).T.reshape(vectors.shape)
        return solution[..., self._order] if transpose else solution


@dataclass(frozen=True)
class Root:
    """A Gaussian as `x = basis @ z + null @ a`, with `z` standard normal and `a` flat.

    The columns of `null` are orthonormal, and right to `accuracy`. A 1-D `basis` stands for a diagonal matrix.
    """

    basis: Array
    null: Array
    accuracy: float = EPS

    @classmethod
    def proper(cls, basis: Array) -> "Root":
        return cls(basis, np.zeros((len(basis), 0)))

    @property
    def matrix(self) -> Array:
        return np.diag(self.basis) if self.basis.ndim == 1 else self.basis


def pivoted_root(covariance: Array) -> Array:
    """`R` with `R Rᵀ` equal, to rounding, to a matrix that is known to be positive semidefinite. Overwrites it."""
    tolerance = 4 * EPS * covariance.diagonal().max()
    factor, pivots, rank, _ = linalg.lapack.dpstrf(covariance.T, tol=tolerance, lower=1, overwrite_a=1)
    return np.asarray(np.tril(factor[:, :rank])[np.argsort(pivots)])


def semidefinite_root(matrix: Array, precision: float = EPS) -> Array:
    """`R` of full column rank with `R Rᵀ = matrix`, whose entries are right to the relative `precision`.

    Eigenvalues are judged on a unit diagonal, so that the units of one component cannot hide another.
    Those within rounding of zero are zero. A lower one raises `LinAlgError`.
    """
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        raise np.linalg.LinAlgError(f"diagonal entry {int(np.argmin(diagonal))} is {diagonal.min():g}")
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if values[0] < -10 * len(values) * precision * values[-1]:
        raise np.linalg.LinAlgError(f"scaled to a unit diagonal, it has the eigenvalue {values[0]:.3g}")
    keep = values > max(4 * EPS * values[-1], -2 * values[0])
    return np.asarray(np.sqrt(diagonal)[:, None] * vectors[:, keep] * np.sqrt(values[keep]))


def penalty_root(penalty: Any, null: Array | None = None) -> Root:
    """The root of the density `exp(-‖L x‖²/2)`. `null` spans the null space of `L`, where that is known.

    `L` is factored by QR and never squared. The SVD is the last resort, for an `L` of deficient rank.
    """
    matrix = dense(penalty)
    rows, n = matrix.shape
    if null is not None and null.shape[1]:
        # With as many unknowns held at zero as the null space has directions, the rest of L has full rank.
        null = np.linalg.qr(null)[0]
        rest = np.sort(linalg.qr(null.T, mode="r", pivoting=True)[1][null.shape[1] :])
        basis = np.zeros((n, len(rest)))
        basis[rest] = _inverse(np.linalg.qr(matrix[:, rest], mode="r"))
        return Root(basis - null @ (null.T @ basis), null)
    if rows >= n:
        triangle = np.linalg.qr(matrix, mode="r")
        if null is not None or reciprocal_condition(triangle) > n * EPS:
            return Root.proper(_inverse(triangle))
    elif rows:
        q, triangle = linalg.qr(matrix.T, check_finite=False)
        if (conditioning := reciprocal_condition(triangle[:rows])) > n * EPS:
            basis = linalg.solve_triangular(triangle[:rows], q[:, :rows].T, check_finite=False).T
            return Root(basis, q[:, rows:], EPS / conditioning)
    if not matrix.any():
        return Root(np.zeros((n, 0)), np.eye(n))
    _, s, vt = svd(matrix, full=rows < n)
    rank = int((s > max(rows, n) * EPS * s[0]).sum())
    return Root(vt[:rank].T / s[:rank], vt[rank:].T, EPS * s[0] / s[rank - 1])


def _inverse(triangle: Array) -> Array:
    return np.asarray(linalg.lapack.dtrtri(triangle)[0]) if triangle.size else triangle


def reciprocal_condition(triangle: Array) -> float:
    """An estimate for an upper triangle, in the 1-norm. It is its own LU factorization; SciPy 1.14 has no `dtrcon`."""
    upper = np.triu(triangle)
    return float(linalg.lapack.dgecon(upper, np.linalg.norm(upper, 1))[0]) if upper.size else 1.0


class Rotation:
    """The orthogonal `Q` of `columns = Q [T; 0]`, kept as reflections, so that a tall matrix needs no square one."""

    def __init__(self, columns: Array) -> None:
        (self._reflections, self._tau), self.triangle = linalg.qr(columns, mode="raw", check_finite=False)

    def apply(self, vectors: Array, *, transpose: bool = False) -> Array:
        """`Q v`, or `Qᵀ v`."""
        if not vectors.size:
            return vectors
        columns = vectors.reshape(-1, vectors.shape[-1]).T
        work = 64 * (columns.shape[1] + 65)
        rotated = linalg.lapack.dormqr("L", "T" if transpose else "N", self._reflections, self._tau, columns, work)[0]
        return np.asarray(rotated).T.reshape(vectors.shape)


def orthonormal(rows: Array) -> Array:
    """Orthonormal rows that span the given ones, which are overwritten."""
    return np.asarray(linalg.qr(rows.T, mode="economic", overwrite_a=True, check_finite=False)[0].T)


def pad(vectors: Array, before: int, after: int) -> Array:
    """Vectors with zeros added at both ends."""
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(before, after)])
