"""The Gaussian posterior of a linearized model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from bayesinv._core.arrays import Array
from bayesinv._core.scales import LOG_2PI
from bayesinv.engines.target import Given, Point
from bayesinv.priors.reparameterization import Quadratic


class Gaussian(NamedTuple):
    """The density `exp(-½ ‖triangle (z - mean)‖² - ½ misfit)`, with `triangle` upper triangular."""

    mean: Array
    triangle: Array
    misfit: float = 0.0

    @classmethod
    def of(cls, design: Array, target: Array, prior: Quadratic) -> "Gaussian":
        """From `exp(-½ ‖design z - target‖² - ½ ‖root · z - pull‖²)`, by a QR that never squares the design."""
        size = len(prior.root)
        top = np.diag(np.r_[prior.root, 0.0]).T
        top[:size, size] = prior.pull
        top = lapack.dtpqrt(0, min(32, size + 1), top, np.column_stack([design, target]), overwrite_a=1)[0]
        triangle = np.asfortranarray(top[:size, :size])
        return cls(blas.dtrsv(triangle, top[:size, size]), triangle, float(top[size, size] ** 2))

    @property
    def log_volume(self) -> float:
        """The logarithm of the integral of `exp(-½ ‖triangle z‖²)`."""
        return float(len(self.mean) * LOG_2PI / 2 - np.log(np.abs(self.triangle.diagonal())).sum())

    def from_white(self, white: Array) -> Array:
        """`z` from standard normal coordinates."""
        if white.ndim == 1:
            return np.asarray(self.mean + blas.dtrsv(self.triangle, white))
        return np.asarray(self.mean + solve_triangular(self.triangle, white.T, check_finite=False).T)

    def whiten(self, z: Array) -> Array:
        return np.asarray((z - self.mean) @ self.triangle.T)


@dataclass(frozen=True, eq=False)
class Linearization:
    """The model and the prior near one point. It gives a Gaussian at any scales, with no call of a nonlinear model."""

    point: Point
    jacobian: Array
    prior: Quadratic

    @classmethod
    def at(cls, given: Given, point: Point, jacobian: Array) -> "Linearization":
        root, pull = given.guide(point, 1.0)[1]
        return cls(point, jacobian, Quadratic(root, pull + root * point.z))

    def gaussian(self, given: Given) -> tuple[Gaussian, float]:
        """The posterior of `z`, and up to a constant the log marginal posterior of `t`."""
        v, predicted, jacobian = self.point.v, self.point.predicted, self.jacobian
        if given.target.parameters:
            predicted, jacobian = given.predict(v), given.jacobian(v)
        assert predicted is not None
        design, target = given.whiten(predicted, jacobian)
        found = Gaussian.of(
            design @ given.unit_basis * given.stretch, target + design @ (v - given.target.offset), self.prior
        )
        peak = given.log_likelihood(predicted) + 0.5 * (target @ target - found.misfit)
        return found, float(peak + found.log_volume + given.log_hyperprior)
