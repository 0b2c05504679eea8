"""The cheap model of delayed acceptance."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.target import ConditionalDensity, Point, Target
from bayesinv.errors import InputError
from bayesinv.operators.base import NonlinearOperator, attempt
from bayesinv.operators.nonlinear import Nonlinear
from bayesinv.operators.parametric import Parametric


class Surrogate:
    """A cheap forward model, shifted and tilted so that at the mode it has the true model's value and slope."""

    def __init__(self, target: Target, cheap: Any, fit: LaplaceFit | None) -> None:
        problem = target.problem
        fit = None if target.coordinates.is_matrix_free else fit  # which holds no whole Jacobian to match
        if isinstance(problem.forward, Parametric) or isinstance(cheap, Parametric):
            raise InputError("cheap= cannot be used with a Parametric operator. Make its parameters part of x.")
        if callable(cheap) and not isinstance(cheap, NonlinearOperator) and not hasattr(cheap, "matvec"):
            cheap = Nonlinear(cheap, problem.grid)
        try:
            self.problem, self.target = problem.replace(forward=cheap, grid=problem.grid), target
        except InputError as error:
            raise InputError(f"cheap cannot stand in for the forward model. {error}") from error
        self.shift: Array | float = 0.0
        self.tilt: Array | None = None
        if fit is not None and (predicted := attempt(self._predict, fit.latent)) is not None:
            slope = attempt(lambda: self.problem.operator(x=fit.x).to_dense())
            if slope is not None and np.isfinite(slope).all() and np.isfinite(predicted).all():
                slope = np.hstack([slope * target.slope(fit.latent), target.patterns.T])
                self.tilt = fit.found.jacobian - slope
                self.shift = fit.found.point.predicted - predicted - self.tilt @ fit.latent

    def _predict(self, v: Array) -> Array:
        predicted = self.problem.predict(self.target.x(v)) + self.shift
        if self.target.extras:
            predicted = predicted + v[self.target.cells :] @ self.target.patterns
        return predicted if self.tilt is None else predicted + self.tilt @ v

    def evaluate(self, density: ConditionalDensity, z: Array, truly: Callable[[Array], Point]) -> Point:
        """The cheap density. Where that is zero the true one stands in, so that no part of the posterior is lost."""
        v = density.latent(z)
        log_prior = density.log_prior(z, v)
        if not log_prior > -np.inf:
            return Point(z, v, None, -np.inf, -np.inf)
        point = density.weigh(z, v, attempt(self._predict, v), log_prior)
        return truly(z) if point.predicted is None else point
