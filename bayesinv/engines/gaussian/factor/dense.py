"""The standard form by a dense SVD."""

import numpy as np
from scipy.linalg import solve_triangular

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import Root, Rotation, pad, svd, times
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.errors import ImproperPosteriorError
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator


class Reduced:
    """Orthonormal coordinates for the whitened readings. A subclass keeps fewer of them, and has `W A` in `matrix`."""

    matrix: Array

    def __init__(self, whitener: Whitener) -> None:
        self.whitener = whitener

    def reduce(self, data: Array) -> tuple[Array, Array]:
        """Readings in these coordinates, and the squared norm of what lies outside them."""
        return self.whitener.apply(data), np.zeros(data.shape[:-1])

    def restore(self, reduced: Array) -> Array:
        """From these coordinates to whitened readings."""
        return reduced


class Whitened(Reduced):
    """`W A` as a `matrix` with no more rows than columns: a tall one is reduced by QR, once for all priors."""

    def __init__(self, operator: Operator, whitener: Whitener) -> None:
        m, n = operator.shape
        ways_out = "Use fewer cells, or an iterative method, which needs only products."
        memory.require(
            8 * (3 * m * n + 4 * n * min(m, n)), f"The dense factorization of a {m} × {n} operator", ways_out
        )
        self.whitener = whitener
        self.matrix = whitener.apply(operator.to_dense().T).T
        self._rotation = Rotation(self.matrix) if len(self.matrix) > n else None
        if self._rotation is not None:
            self.matrix = self._rotation.triangle

    def reduce(self, data: Array) -> tuple[Array, Array]:
        white = self.whitener.apply(data)
        if self._rotation is not None:
            white = self._rotation.apply(white, transpose=True)
        return white[..., : len(self.matrix)], (white[..., len(self.matrix) :] ** 2).sum(axis=-1)

    def restore(self, reduced: Array) -> Array:
        if self._rotation is None:
            return reduced
        return self._rotation.apply(pad(reduced, 0, self.whitener.shape[0] - len(self.matrix)))


class DenseSpectrum(Spectrum):
    """Free modes come first, and then the others by falling singular value.

    The prior's null space `N` is split off as in Eldén's transformation to standard form: with `W A N = Q [T; 0]`,
    the free modes are `N T⁻¹`, and each other mode is shifted along `N` until its image is orthogonal to theirs.
    """

    path = "dense"

    def __init__(self, whitened: Reduced, root: Root) -> None:
        matrix, q = whitened.matrix, root.null.shape[1]
        image = matrix * root.basis if root.basis.ndim == 1 else matrix @ root.basis
        self._whitened, self.rows, self.log_det = whitened, whitened.whitener.shape[0], whitened.whitener.log_det
        if q:
            seen = matrix @ root.null
            check_proper(seen, float(np.linalg.norm(matrix)), root.accuracy)
            rotation = Rotation(seen)
            image = rotation.apply(image.T, transpose=True).T
            free_modes = solve_triangular(rotation.triangle, root.null.T, trans="T")
            self.log_det -= float(np.log(np.abs(rotation.triangle.diagonal())).sum())
        wide = image.shape[0] - q < image.shape[1]
        if wide:
            k = image.shape[1]
            memory.require(24 * k * k, f"The {k} modes of the prior", "Use fewer cells.")
        u, s, vt = svd(image[q:], full=wide)
        modes, left = vt * root.basis if root.basis.ndim == 1 else vt @ root.basis.T, u.T
        if q:
            modes = np.vstack([free_modes, modes - (vt @ image[:q].T) @ free_modes])
            left = rotation.apply(np.vstack([np.eye(q, len(matrix)), pad(left, q, 0)]))
        self.s, self.free = np.r_[np.ones(q), s], np.arange(q + len(s)) < q
        self._left, self._modes, self._unseen = left, modes[: len(self.s)], modes[len(self.s) :]

    def project(self, data: Array) -> tuple[Array, Array]:
        reduced, rest = self._whitened.reduce(data)
        beta = times(self._left, reduced)
        if beta.shape != reduced.shape:  # subtracting norms instead would lose a small residual
            rest = rest + ((reduced - times(self._left.T, beta)) ** 2).sum(axis=-1)
        return beta, rest

    def left(self, beta: Array) -> Array:
        return self._whitened.restore(times(self._left.T, beta))

    def expand(self, coefficients: Array) -> Array:
        return times(self._modes.T, coefficients)

    def analyze(self, functionals: Array) -> Array:
        return times(self._modes, functionals)

    def variance(self, variances: Array) -> Array:
        return times(self._modes.T**2, variances)

    def unseen_variance(self) -> Array:
        return np.asarray((self._unseen**2).sum(axis=0))

    def unseen_covariance(self, functionals: Array) -> Array:
        return times(self._unseen.T, times(self._unseen, functionals))

    def unseen_draws(self, count: int, rng: np.random.Generator) -> Array | float:
        return rng.standard_normal((count, len(self._unseen))) @ self._unseen if len(self._unseen) else 0.0

    def unseen_modes(self) -> Array:
        return self._unseen


def check_proper(seen: Array, norm: float, accuracy: float = EPS) -> None:
    """Raise unless `seen`, the whitened operator (of size `norm`) applied to the prior's null space, has full rank."""
    threshold = norm * max(max(seen.shape) * EPS, min(10 * accuracy, 1e-6))
    lost = seen.shape[1] - int((np.linalg.svd(seen, compute_uv=False) > threshold).sum())
    if lost:
        raise ImproperPosteriorError(
            f"The posterior is improper: neither the operator nor the prior constrains {lost} "
            f"direction{'s' if lost > 1 else ''}. The penalty has a null space (a level or a slope, say) that the data "
            'do not see, or that an extra term repeats. Pin it with boundary="zero", or use a proper prior.'
        )
