"""The likelihood as a small Gaussian regression: exactly that where it can be, and else near a reference point."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesinv._core.arrays import Array
from bayesinv._core.scales import Values
from bayesinv.noise.whitener import Deflated, Whitener
from bayesinv.operators.parametric import Parametric
from bayesinv.problem import Problem

NEGLIGIBLE = 1e-11
"""Singular values below this fraction of the largest are dropped."""


class Reduced(NamedTuple):
    """The log likelihood `log_det - readings ln σ - (‖data - (x - center) @ design‖² + rest) / 2σ²`."""

    design: Array
    data: Array
    rest: float
    readings: int
    log_det: float

    def squares(self, offset: Array) -> float:
        return float(((self.data - offset @ self.design) ** 2).sum() + self.rest)


def _reduce(columns: Array, data: Array, log_det: float) -> Reduced:
    """From a whitened regression, with a row of `columns` for each unknown."""
    size, readings = columns.shape
    if readings <= 2 * size:
        return Reduced(np.array(columns, order="C"), np.array(data), 0.0, readings, log_det)
    triangle = np.linalg.qr(np.vstack([columns, data]).T, mode="r")
    return Reduced(triangle[:-1, :-1].T.copy(), triangle[:-1, -1].copy(), triangle[-1, -1] ** 2, readings, log_det)


def _compress(full: Reduced) -> Reduced:
    """Without the directions that the operator does not see."""
    left, sizes, right = np.linalg.svd(full.design, full_matrices=False)
    rank = max(int((sizes > NEGLIGIBLE * sizes[0]).sum()), 1)
    data = right[:rank] @ full.data
    rest = full.rest + float(((full.data - data @ right[:rank]) ** 2).sum())
    return full._replace(design=np.array(left[:, :rank] * sizes[:rank], order="C"), data=data, rest=rest)


class Linear:
    """The exact regression of a linear problem with Gaussian noise, at any values of its parameters."""

    def __init__(self, problem: Problem, values: Values, *, whitener_varies: bool) -> None:
        self.problem, self.whitener_varies = problem, whitener_varies
        self.is_parametric = isinstance(problem.forward, Parametric) and any(
            name in problem.unknowns for name in problem.forward.scales
        )
        self.whitener = problem.weighting(values)
        columns, residual = self._unweighted(values)
        self.first = _reduce(self.whitener.apply(columns), self.whitener.apply(residual), self.whitener.log_det)
        if not self.is_parametric:
            self.first = _compress(self.first)
        if whitener_varies and not self.is_parametric:  # the operator is `first.design @ patterns`
            self.patterns, self.residual = np.linalg.pinv(self.first.design, rtol=0) @ columns, residual

    def _unweighted(self, values: Values) -> tuple[Array, Array]:
        columns = self.problem.operator(values).to_dense().T
        return columns, self.problem.data - self.problem.prior.center @ columns

    def at(self, values: Values) -> Reduced:
        if not (self.is_parametric or self.whitener_varies):
            return self.first
        whitener = self.problem.weighting(values) if self.whitener_varies else self.whitener
        if self.is_parametric:
            columns, residual = self._unweighted(values)
            return _reduce(whitener.apply(columns), whitener.apply(residual), whitener.log_det)
        patterns, data = whitener.apply(self.patterns), whitener.apply(self.residual)
        try:  # the patterns are orthonormal under the first whitener, so their products are well conditioned
            factor = np.linalg.cholesky(patterns @ patterns.T)
        except np.linalg.LinAlgError:
            found = _reduce(patterns, data, whitener.log_det)
            return found._replace(design=self.first.design @ found.design)
        seen = solve_triangular(factor, patterns @ data, lower=True, check_finite=False)
        fitted = solve_triangular(factor.T, seen, check_finite=False) @ patterns
        return Reduced(self.first.design @ factor, seen, ((data - fitted) ** 2).sum(), len(data), whitener.log_det)


class Linearized:
    """The regression of one step of Fisher scoring from `x`. It only proposes: `exact` then corrects for it."""

    def __init__(self, problem: Problem, x: Array, values: Values) -> None:
        self.problem, self.x = problem, x
        noise, predicted = problem.noise, problem.predict(x, values)
        whitener: Whitener = noise.information(predicted, values)
        residual = problem.data - predicted - noise.offset(values)
        if not noise.is_gaussian and whitener.diagonal is not None:
            reach = np.abs(residual) + 1 / whitener.diagonal  # a count where next to none is expected has a vast score
            residual = np.clip(noise.score(problem.data, predicted, values) / whitener.diagonal**2, -reach, reach)
        self.working_data = predicted + residual
        self.whitener = Deflated(whitener, np.array(list(problem.extras.values()))) if problem.extras else whitener
        self.is_parametric = isinstance(problem.forward, Parametric)
        self.first = self._regression(values)

    def _regression(self, values: Values) -> Reduced:
        problem = self.problem
        columns = problem.operator(values, self.x).to_dense().T
        predicted = problem.predict(self.x, {k: v for k, v in values.items() if k not in problem.extras})
        data = self.working_data - predicted + (self.x - problem.prior.center) @ columns
        return _reduce(self.whitener.apply(columns), self.whitener.apply(data), 0.0)

    def at(self, values: Values) -> Reduced:
        return self._regression(values) if self.is_parametric else self.first

    def exact(self, x: Array, values: Values, offsets: Array) -> tuple[float, dict[str, float]]:
        """The log likelihood, and the extra terms. They lie `offsets` standard errors from their best fit to `x`."""
        problem, extras = self.problem, {}
        predicted = problem.predict(x, values)
        if isinstance(self.whitener, Deflated):
            found = self.whitener.coefficients(self.working_data - predicted, offsets)
            extras = dict(zip(problem.extras, found.tolist(), strict=True))
            predicted = predicted + found @ np.array(list(problem.extras.values()))
        return float(problem.noise.log_density(problem.data, predicted, values)), extras
