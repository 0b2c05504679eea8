"""Preconditioners, each with a square root and a determinant. Vectors lie along the last axis."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.conjugate import Preconditioner, SingularError
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.roots import Cholesky, times


class Diagonal:
    """A diagonal matrix."""

    def __init__(self, values: Array) -> None:
        if not values.min() > 0:
            raise SingularError
        self.values, self.log_det = values, float(np.log(values).sum())

    def solve(self, vectors: Array) -> Array:
        return vectors / self.values

    def root(self, vectors: Array) -> Array:
        return np.asarray(vectors * np.sqrt(self.values))


class InFourierBasis:
    """A preconditioner that acts on the coefficients of `fourier`."""

    def __init__(self, fourier: FourierBasis, inner: Preconditioner) -> None:
        self.fourier, self.inner, self.log_det = fourier, inner, inner.log_det

    def solve(self, vectors: Array) -> Array:
        return self.fourier.synthesize(self.inner.solve(self.fourier.analyze(vectors)))

    def root(self, vectors: Array) -> Array:
        return self.fourier.synthesize(self.inner.root(vectors))


class Factored:
    """A dense or sparse matrix, by its Cholesky factor."""

    def __init__(self, matrix: Array) -> None:
        self.factor = Cholesky(matrix)
        self.log_det = 2 * self.factor.log_det

    def solve(self, vectors: Array) -> Array:
        return self.factor.solve(self.factor.solve(vectors), transpose=True)

    def root(self, vectors: Array) -> Array:
        return self.factor.times(vectors)


class LowRank:
    """A matrix with the eigenvalues `values` along the orthonormal rows of `basis`, and the least of them elsewhere."""

    def __init__(self, basis: Array, values: Array) -> None:
        self.basis, self.rest, self.ratios = basis, values.min(), values / values.min()
        self.log_det = float(np.log(self.ratios).sum() + basis.shape[1] * np.log(self.rest))

    def _power(self, vectors: Array, power: float) -> Array:
        change = ((vectors @ self.basis.T) * (self.ratios**power - 1)) @ self.basis
        return np.asarray(self.rest**power * (vectors + change))

    def solve(self, vectors: Array) -> Array:
        return self._power(vectors, -1)

    def root(self, vectors: Array) -> Array:
        return self._power(vectors, 0.5)


def nystrom(product: Callable[[Array], Array], size: int, rank: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Estimates of the leading eigenvectors, as rows, and eigenvalues of a positive semidefinite matrix."""
    test = rng.standard_normal((rank, size))
    images = product(test)
    images += 1e3 * EPS * np.linalg.norm(images) / np.sqrt(size) * test  # so that rounding leaves the core definite
    images = linalg.solve_triangular(np.linalg.cholesky(images @ test.T), images, lower=True, overwrite_b=True)
    basis, triangle = linalg.qr(images.T, mode="economic", overwrite_a=True, check_finite=False)
    values, vectors = np.linalg.eigh(triangle @ triangle.T)
    return vectors.T @ basis.T, np.maximum(values, 0)


class Neighbours:
    """The covariance `SᵀS / len(S) + diag(ridge)` of the rows of `samples`, by Vecchia's sparse inverse factor.

    The components, which lie at the rows of `places`, are put in random order, and each is regressed on the `count`
    nearest of those before it. Early ones are far apart, so every scale of distance is covered.
    """

    def __init__(self, samples: Array, ridge: Array, places: Array, count: int, rng: np.random.Generator) -> None:
        size = samples.shape[1]
        order = rng.permutation(size)
        near = np.column_stack([_nearest_before(places[order], count), np.arange(size)])
        sources, used = order[near], near >= 0
        columns, unit, weights = np.ascontiguousarray(samples.T), np.eye(count + 1), np.empty(near.shape)
        # Nearby components are taken together, so that their samples stay in the cache.
        for rows in np.array_split(np.argsort(order), -(-size // 8)):
            local, real = columns[sources[rows]], used[rows]
            gram = local @ local.transpose(0, 2, 1) / len(samples) + ridge[sources[rows], None] * unit
            weights[rows] = np.linalg.solve(np.where(real[:, None] & real[:, :, None], gram, unit), unit[-1])
        if not (weights[:, -1] > 0).all():
            raise np.linalg.LinAlgError("the neighbours' covariance is singular to rounding")
        self.log_det = -float(np.log(weights[:, -1]).sum())
        weights /= np.sqrt(weights[:, -1:])
        at = np.array([np.nonzero(used)[0], near[used]], np.int32)  # the triangular solve of SciPy 1.14 takes no other
        self.lower = sparse.csr_array((weights[used], at), shape=(size, size))
        self.back = np.argsort(order)
        self.inverse = self.lower[:, self.back]

    def solve(self, vectors: Array) -> Array:
        return times(self.inverse.T, times(self.inverse, vectors))

    def root(self, vectors: Array) -> Array:
        return np.asarray(spsolve_triangular(self.lower, vectors.T)[self.back].T)


def _nearest_before(places: Array, count: int) -> Array:
    """For each row, the numbers of the nearest rows before it, and -1 where there are too few."""
    found, start = np.full((len(places), count), -1), 1
    while start < len(places):
        stop = min(len(places), 2 * start)
        near = KDTree(places[:stop]).query(places[start:stop], min(stop, 3 * count))[1]
        near[near >= np.arange(start, stop)[:, None]] = -1
        near = np.take_along_axis(near, np.argsort(near < 0, axis=1, kind="stable"), axis=1)[:, :count]
        found[start:stop, : near.shape[1]], start = near, stop
    return found
