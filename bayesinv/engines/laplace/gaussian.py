"""The Gaussian posterior of a linearized model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from bayesinv._core.arrays import Array
from bayesinv._core.scales import LOG_2PI
from bayesinv.engines.target import ConditionalDensity, Point
from bayesinv.noise.whitener import Whitener
from bayesinv.priors.reparameterization import Quadratic


class DenseGaussian(NamedTuple):
    """The density `exp(-½ ‖triangle (z - mean)‖² - ½ misfit)`, with `triangle` upper triangular."""

    mean: Array
    triangle: Array
    misfit: float = 0.0

    @classmethod
    def of(cls, design: Array, target: Array, prior: Quadratic) -> "DenseGaussian":
        """From `exp(-½ ‖design z - target‖² - ½ ‖root z - residual‖²)`, by a QR that never squares the design."""
        size = len(prior.root)
        top = np.zeros((size + 1, size + 1), order="F")
        top[:size, :size] = np.diag(prior.root) if prior.root.ndim == 1 else prior.root
        top[:size, size] = prior.residual
        top = lapack.dtpqrt(0, min(32, size + 1), top, np.column_stack([design, target]), overwrite_a=1)[0]
        triangle = np.asfortranarray(top[:size, :size])
        return cls(blas.dtrsv(triangle, top[:size, size]), triangle, float(top[size, size] ** 2))

    @property
    def log_volume(self) -> float:
        """The logarithm of the integral of `exp(-½ ‖triangle z‖²)`."""
        with np.errstate(divide="ignore"):  # a direction that nothing constrains has no end
            return float(len(self.mean) * LOG_2PI / 2 - np.log(np.abs(self.triangle.diagonal())).sum())

    def from_white(self, white: Array) -> Array:
        """`z` from standard normal coordinates."""
        if white.ndim == 1:
            return np.asarray(self.mean + blas.dtrsv(self.triangle, white))
        return np.asarray(self.mean + solve_triangular(self.triangle, white.T, check_finite=False).T)

    def whiten(self, z: Array) -> Array:
        return np.asarray((z - self.mean) @ self.triangle.T)

    def contract(self, gradient: Array) -> Array:
        """A gradient in the standard normal coordinates, from one in `z`."""
        return np.asarray(blas.dtrsv(self.triangle, gradient, trans=1))

    def solve(self, gradient: Array) -> Array:
        """The covariance applied to a vector."""
        return np.asarray(blas.dtrsv(self.triangle, self.contract(gradient)))


@dataclass(frozen=True, eq=False)
class Subspace:
    """The directions of `z` that the data may inform: here, all. `flat` marks those that the prior leaves free."""

    flat: Array

    def project(self, z: Array) -> Array:
        """The coordinates of `z` within the subspace."""
        return z

    def replace(self, z: Array, old: Array, new: Array) -> Array:
        """`z` with its coordinates in the subspace changed from `old` to `new`."""
        return new


@dataclass(frozen=True, eq=False)
class Linearization:
    """The model and the prior near one point. It gives a Gaussian at any scales, with no call of a nonlinear model."""

    anchor: ConditionalDensity
    point: Point
    jacobian: Array
    prior: Quadratic

    @classmethod
    def at(cls, density: ConditionalDensity, point: Point, jacobian: Array) -> "Linearization":
        root, residual = density.quadratic(point, 1.0)[1]
        return cls(density, point, jacobian, Quadratic(root, residual + root * point.z))

    def moved(self, point: Point, jacobian: Array) -> Self:
        """The same prior, with the model linearized elsewhere."""
        return replace(self, point=point, jacobian=jacobian)

    def prior_at(self, density: ConditionalDensity) -> Quadratic:
        """The log prior about `z = 0`, less `log_constant`."""
        return self.prior

    def log_constant(self, density: ConditionalDensity) -> float:
        return 0.0

    def subspace(self, density: ConditionalDensity) -> Subspace:
        return Subspace(density.target.flat)

    @cached_property
    def _simulated(self) -> tuple[Whitener, Array]:
        """The information at the anchor, and the slope in each `t` of the logarithm of its size."""
        anchor, predicted = self.anchor, self.point.predicted
        assert predicted is not None
        information, growth = anchor.information(predicted)[0], np.zeros(len(anchor.t))
        for i, (name, step) in enumerate(zip(anchor.target.hyperpriors, 0.1 * np.eye(len(growth)), strict=True)):
            if name in anchor.target.problem.noise.scales:
                moved = anchor.target.conditional(anchor.t + step, anchor).information(predicted)[0]
                growth[i] = (moved.log_det - information.log_det) / len(predicted) / step[i]
        return information, growth

    def _information(self, density: ConditionalDensity) -> tuple[Whitener, float] | None:
        if not density.target.simulates:
            return None
        information, growth = self._simulated
        return information, float(np.exp(growth @ (self.anchor.t - density.t)))

    def _model(self, density: ConditionalDensity) -> tuple[Array, Array]:
        if density.target.parameters:
            return density.predict(self.point.v), density.jacobian(self.point.v)
        assert self.point.predicted is not None
        return self.point.predicted, self.jacobian

    def _likelihood(self, density: ConditionalDensity) -> tuple[Array, Array, float]:
        """The log likelihood as `peak - ½ ‖design c - target‖²`, for the coordinates `c` of the subspace."""
        predicted, jacobian = self._model(density)
        design, misfit = density.whiten(predicted, jacobian, self._information(density))
        target = misfit + design @ (self.point.v - density.target.offset)
        return (
            design @ density.unit_basis * density.stretch,
            target,
            density.log_likelihood(predicted) + misfit @ misfit / 2,
        )

    def system(self, density: ConditionalDensity) -> tuple[Array, Array, Quadratic]:
        """The arguments of `DenseGaussian.of`, within the subspace."""
        return *self._likelihood(density)[:2], self.prior_at(density)

    def gaussian(self, density: ConditionalDensity) -> DenseGaussian:
        """The posterior of `z`."""
        return DenseGaussian.of(*self.system(density))

    def moments(self, density: ConditionalDensity) -> tuple[Array, Array]:
        """The mean and variance of `v` in each cell."""
        gaussian, cells = self.gaussian(density), density.target.cells
        root = density.expand(solve_triangular(gaussian.triangle, np.eye(len(gaussian.mean))).T)[:, :cells]
        return density.latent(gaussian.mean)[:cells], np.einsum("ij,ij->j", root, root)

    def log_marginal(self, density: ConditionalDensity) -> float:
        """The log marginal posterior of `t`, up to a constant."""
        design, target, peak = self._likelihood(density)
        found = DenseGaussian.of(design, target, self.prior_at(density))
        return float(peak - found.misfit / 2 + found.log_volume + density.log_hyperprior + self.log_constant(density))
