"""A Gaussian about the mode, with the unknown scales at the peak of their marginal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.differences import hessian
from bayesinv.engines.laplace.gaussian import DenseGaussian, Linearization
from bayesinv.engines.laplace.search import Found
from bayesinv.engines.target import ConditionalDensity
from bayesinv.operators.base import attempt

REACH = 3.0
"""Of one round, in the free coordinate of a scale; also the widest that its Gaussian may be."""


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """The posterior as `v ≈ latent + root @ w`, with `w` standard normal, at the scales in `values`.

    `v` is `x` for a Gaussian prior, and `ln x` for `LogNormal`. For `Parameters` it is `x` where that is unbounded,
    and else `Hyperprior.to_free(x)`. Under noise that is not Gaussian, the extra terms follow. The curvature is
    Gauss-Newton's. `rival` is the mass of another mode relative to this one's, or 0 if none was seen. `fitted`
    stands in for the prior's own quadratic, and `is_bounded` is false if fitting that showed the posterior improper.
    """

    density: ConditionalDensity
    found: Found
    fitted: Linearization | None = None
    rival: float = 0.0
    is_bounded: bool = True

    @property
    def values(self) -> dict[str, Any]:
        return self.density.values

    @property
    def latent(self) -> Array:
        return self.found.point.v

    @property
    def x(self) -> Array:
        return self.density.target.x(self.latent)

    @property
    def root(self) -> Array:
        steps = self.gaussian.from_white(np.eye(self.density.target.size)) - self.gaussian.mean
        return np.asarray(self.density.expand(steps).T)

    @property
    def likelihood(self) -> tuple[Array, Array]:
        """`K` and `b` of the linearized likelihood `exp(-½ ‖K (v - latent) - b‖²)`, at these scales."""
        assert self.found.point.predicted is not None
        return self.density.whiten(self.found.point.predicted, self.found.jacobian)

    @cached_property
    def linearization(self) -> Linearization:
        return self.fitted or Linearization.at(self.density, self.found.point, self.found.jacobian)

    @cached_property
    def gaussian(self) -> DenseGaussian:
        """Of `z`."""
        return self.linearization.gaussian(self.density)

    @cached_property
    def log_marginal(self) -> float:
        """The logarithm of the mass about this mode, as a density of the scales' free coordinates."""
        if not self.is_determined:
            return -np.inf
        smooth = self.found.point.log_likelihood + self.density.quadratic(self.found.point, 1.0)[0]
        return float(smooth + self.density.log_hyperprior + self.gaussian.log_volume)

    @property
    def is_determined(self) -> bool:
        """Whether the data see each flat direction apart from the others, by more than differences can resolve."""
        if not (self.is_bounded and self.found.jacobian.size):
            return False
        triangle, flat = self.gaussian.triangle, self.linearization.subspace(self.density).flat
        least = 1e-13 if self.density.target.problem.is_linear else 1e-8
        return bool((np.abs(triangle.diagonal()) > least * np.linalg.norm(triangle, axis=0))[flat].all())

    def linear_marginal(self, t: Array) -> float:
        """The log marginal posterior of the scales at `t`, for the model as it is linearized here."""
        found = attempt(lambda: self.linearization.log_marginal(self.density.target.conditional(t, self.density)))
        return found if found is not None and np.isfinite(found) else -np.inf

    @cached_property
    def scale_root(self) -> Array:
        """A root of the covariance of the scales' free coordinates."""
        steps = np.full(len(self.density.t), 0.1)
        for _ in range(2):  # the second pass has steps no longer than a standard deviation
            curvature = -np.nan_to_num(hessian(self.linear_marginal, self.density.t, steps), posinf=0, neginf=0)
            steps = np.maximum(curvature.diagonal(), 25.0) ** -0.5
        bends, vectors = np.linalg.eigh(curvature)
        return np.asarray(vectors / np.sqrt(np.maximum(np.abs(bends), REACH**-2)))

    def best_scales(self, reach: float) -> Array:
        """The `t` within `reach` at which `linear_marginal` peaks; or this one, if that gains next to nothing."""
        t = self.density.t
        if not len(t) or not np.isfinite(height := self.linear_marginal(t)):
            return t
        best = minimize(
            lambda t: min(height - self.linear_marginal(t), 1e12),
            t,
            method="L-BFGS-B",
            bounds=list(zip(t - reach, t + reach, strict=True)),
            options={"eps": 1e-6, "gtol": 1e-2, "ftol": 1e-6},
        )
        return t if best.fun > -1e-3 else best.x
