"""Exact draws of a Gaussian inside a box that holds very little of it, by Botev's minimax tilting (2017)."""

import numpy as np
from scipy import linalg
from scipy.special import erf, log_ndtr, ndtri_exp

from bayesinv._core.arrays import Array

_FREE = 0.2  # a cell is tilted while those before it leave it this fraction of its std
_MOST = 300  # cells that are tilted


class Tilted:
    """Draws some cells of `x = basis @ z`, for a standard normal `z`, within `lower ≤ x ≤ upper`, one after another.

    Each is drawn from its conditional Gaussian, shifted by a `tilt` and truncated. Rejection then undoes the
    tilt exactly, whatever it is; the one chosen makes the greatest weight least.
    """

    def __init__(self, basis: Array, lower: Array, upper: Array) -> None:
        from scipy.optimize import root

        norms = np.linalg.norm(basis, axis=1)
        cells = np.flatnonzero((np.isfinite(lower) | np.isfinite(upper)) & (norms > 0))
        directions, triangle, order = linalg.qr((basis[cells] / norms[cells, None]).T, mode="economic", pivoting=True)
        pivots = triangle.diagonal()
        m = min(int((np.abs(pivots) > _FREE).sum()), _MOST)
        cells, signs, stds = cells[order[:m]], np.sign(pivots[:m]), np.abs(pivots[:m])
        self.basis, self.directions = basis, directions[:, :m] * signs
        self.links = np.tril(triangle[:m, :m].T * signs / stds[:, None], -1)
        self.ends = np.array([lower[cells], upper[cells]]) / (norms[cells] * stds)
        self.tilt, self.greatest = np.zeros(m), 0.0
        with np.errstate(all="ignore"):
            saddle = root(self._slopes, np.zeros(2 * m), jac=True) if m else None
        if saddle is not None and np.abs(saddle.fun).max() < 1e-6:  # the log weight is concave in z, so this is its top
            z, self.tilt = np.split(saddle.x, 2)
            masses = log_between(*(self.ends - self.tilt - self.links @ z))
            self.greatest = float(self.tilt @ (self.tilt / 2 - z) + masses.sum())

    def _slopes(self, point: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of the log weight, in `z` and the tilt."""
        (z, tilt), links, one = np.split(point, 2), self.links, np.eye(len(self.links))
        ends = self.ends - tilt - links @ z
        densities = np.exp(-(ends**2) / 2 - log_between(*ends)) / np.sqrt(2 * np.pi)
        mean = densities[0] - densities[1]
        bend = np.subtract(*(np.nan_to_num(ends, posinf=0, neginf=0) * densities)) - mean**2
        mixed = bend[:, None] * links - one
        hessian = np.block([[links.T * bend @ links, mixed.T], [mixed, one + np.diag(bend)]])
        return np.r_[mean @ links - tilt, tilt - z + mean], hessian

    def attempt(self, tries: int, rng: np.random.Generator) -> Array:
        """At most `tries` draws of `x`, given that the tilted cells lie inside. The other cells may not."""
        z, weights = np.zeros((len(self.tilt), tries)), rng.standard_exponential(tries) - self.greatest
        for i, tilt in enumerate(self.tilt):
            a, b = self.ends[:, i, None] - tilt - self.links[i, :i] @ z[:i]
            mass, side = log_between(a, b), np.where(a > -b, -1, 1)
            below = np.logaddexp(log_ndtr(np.minimum(side * a, side * b)), mass - rng.standard_exponential(tries))
            z[i] = tilt + side * ndtri_exp(below)
            weights += mass + tilt * (tilt / 2 - z[i])
        tilted = z.T[weights > 0]
        white = rng.standard_normal((len(tilted), self.basis.shape[1]))
        return np.asarray((white + (tilted - white @ self.directions) @ self.directions.T) @ self.basis.T)


def log_between(a: Array, b: Array) -> Array:
    """`ln (Φ(b) - Φ(a))` for `a < b`, taken in the middle or in whichever tail keeps its digits."""
    near, far = np.where(a > 0, -a, b), np.where(a > 0, -b, a)
    with np.errstate(all="ignore"):
        tail = log_ndtr(near) + np.log(-np.expm1(log_ndtr(far) - log_ndtr(near)))
        return np.asarray(np.where(far > -1, np.log((erf(near / 2**0.5) - erf(far / 2**0.5)) / 2), tail))
