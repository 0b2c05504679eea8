"""The standard errors of a MAP estimate, from the curvature at the mode."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from bayesinv._core import memory
from bayesinv._core.arrays import Array
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.target import ConditionalDensity, Point


@dataclass(frozen=True, eq=False)
class Curvature:
    """For a prior with white coordinates. The errors of `ln x` are carried to `x` to first order."""

    fit: LaplaceFit

    @cached_property
    def _parameters(self) -> Array:
        """Rows of changes in `v`, whose outer products add the uncertainty of the operator's parameters."""
        fit, density = self.fit, self.fit.density
        own = np.isin(list(density.target.hyperpriors), density.target.parameters)
        if not own.any():
            return np.zeros((0, density.target.cells))
        precision = np.linalg.inv(fit.scale_root @ fit.scale_root.T)[np.ix_(own, own)]
        steps = 0.01 * np.linalg.inv(np.linalg.cholesky(precision)) @ np.eye(len(own))[own]
        means = [
            fit.linearization.moments(density.target.conditional(density.t + s, density))[0] for s in [*steps, *-steps]
        ]
        return np.asarray(np.subtract(*np.split(np.array(means), 2)) / 0.02)

    def std(self) -> Array:
        variance = self.fit.linearization.moments(self.fit.density)[1] + (self._parameters**2).sum(axis=0)
        return np.asarray(np.sqrt(variance) * self.fit.density.target.slope(self.fit.latent))

    def covariance(self) -> Array:
        target = self.fit.density.target
        memory.require(40 * target.size * target.size, f"The covariance of {target.cells} unknowns", "Use .std.")
        root = np.vstack([self.fit.root[: target.cells].T, self._parameters]) * target.slope(self.fit.latent)
        return np.asarray(root.T @ root)


@dataclass(frozen=True, eq=False)
class CurvatureInX:
    """For a few parameters, or a user's prior: the inverse of `JᵀΣ⁻¹J` less the Hessian of the log prior in `x`.

    As in least squares, bounds are ignored. The operator's parameters count as more unknowns.
    """

    density: ConditionalDensity
    point: Point

    def covariance(self) -> Array | None:
        return self._covariance

    def std(self) -> Array | None:
        return None if self._covariance is None else np.sqrt(self._covariance.diagonal())

    @cached_property
    def _covariance(self) -> Array | None:
        density, point, target = self.density, self.point, self.density.target
        assert point.predicted is not None
        x, cells = target.x(point.v), target.cells
        with np.errstate(all="ignore"):
            slopes, bends = self._parameters()
            jacobian = np.hstack([target.problem.operator(density.values, x).to_dense(), target.patterns.T, slopes])
            design = density.whiten(point.predicted, jacobian)[0]
            hessian = target.coordinates.curvature(x, density.values, 1 / np.linalg.norm(design[:, :cells], axis=0))
        if hessian is None or not (np.isfinite(design).all() and np.isfinite(hessian).all()):
            return None
        prior = block_diag(hessian, np.zeros((len(target.extras),) * 2), np.diag(bends))
        # The triangle comes from a QR, so that an ill-conditioned fit keeps its digits.
        sizes = np.sqrt(np.abs(prior.diagonal()))
        triangle = np.linalg.qr(np.vstack([design, np.diag(sizes)]), mode="r")
        if not (np.abs(triangle.diagonal()) > 1e-10 * np.linalg.norm(triangle, axis=0)).all():
            return np.full((cells, cells), np.inf)
        inverse = solve_triangular(triangle, np.eye(len(triangle)))
        values, axes = np.linalg.eigh(np.eye(len(inverse)) + inverse.T @ (prior - np.diag(sizes**2)) @ inverse)
        if values[0] < 1e-6:  # a flat or saddle-shaped top
            return None
        root = (inverse @ axes / np.sqrt(values))[:cells]
        return np.asarray(root @ root.T)

    def _parameters(self) -> tuple[Array, Array]:
        """The derivative of the readings in the free coordinate of each, and the curvature of its prior."""
        density, target = self.density, self.density.target
        slopes, bends = np.zeros((len(target.problem.data), len(target.parameters))), np.zeros(len(target.parameters))
        for i, name in enumerate(target.parameters):
            step = 1e-4 * (np.array(list(target.hyperpriors)) == name)
            ahead, behind = (target.conditional(density.t + sign * step, density) for sign in (1, -1))
            slopes[:, i] = (ahead.predict(self.point.v) - behind.predict(self.point.v)) / 2e-4
            bends[i] = (2 * density.log_hyperprior - ahead.log_hyperprior - behind.log_hyperprior) / 1e-8
        return slopes, bends
