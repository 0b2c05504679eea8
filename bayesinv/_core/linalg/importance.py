"""Integrals of an expensive density in more dimensions than a lattice can fill, by adaptive importance sampling.

Each round draws from a Student t that is fitted to all the points so far. Every point is then weighed against the
mixture of all the rounds, so none is wasted (Cornuet, Marin, Mira and Robert, Scand. J. Statist. 39, 798). The points
are scrambled Sobol points with a fixed seed: a quadrature rule, the same each time.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri, gammaln, ndtri

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.lattice import DROP, Cubature, Point
from bayesinv._core.linalg.trapezoid import log_sum

LogDensity = Callable[[Array], float]

_DOF = 8
_SCOUTS = 16  # points spread over the likely region, the best of which starts the search for the peak


class _Proposal:
    """A Student t, from which `count` points are taken."""

    def __init__(self, center: Array, covariance: Array, count: int) -> None:
        self.center, self.root, self.count = center, np.linalg.cholesky(covariance), count

    def points(self, seed: int) -> Array:
        from scipy.stats import qmc

        unit = qmc.Sobol(len(self.center) + 1, seed=seed).random(self.count)
        standard = ndtri(unit[:, :-1]) * np.sqrt(_DOF / chdtri(_DOF, unit[:, -1:]))
        return np.asarray(self.center + standard @ self.root.T)

    def log_intensity(self, points: Array) -> Array:
        """The logarithm of the expected number of its points in a unit volume."""
        d = len(self.center)
        squares = (solve_triangular(self.root, (points - self.center).T, lower=True) ** 2).sum(axis=0)
        constant = gammaln((_DOF + d) / 2) - gammaln(_DOF / 2) - d / 2 * math.log(_DOF * math.pi)
        constant += math.log(self.count) - np.log(self.root.diagonal()).sum()
        return np.asarray(constant - (_DOF + d) / 2 * np.log1p(squares / _DOF))


def by_importance(log_density: Callable[[Point], float], dimension: int, effective: int = 640) -> Cubature:
    """For a density whose bulk is likely within 3 of the origin along each axis.

    Points are added until they count for `effective` independent ones, or until there are six times as many. The
    tolerance is the Monte Carlo error of a mean, in standard deviations.
    """

    def height(point: Array) -> float:
        return log_density(tuple(point.tolist()))

    proposals = [_Proposal(np.zeros(dimension), np.eye(dimension), _SCOUTS)]
    points = proposals[0].points(0)
    heights = np.array([height(point) for point in points])
    start = points[np.argmax(heights)] if heights.max() > height(np.zeros(dimension)) else np.zeros(dimension)
    center, covariance = _peak(height, start)
    count = 2 ** round(math.log2(effective / 4))
    while True:
        proposals.append(_Proposal(center, covariance, count))
        new = proposals[-1].points(len(proposals))
        points, heights = np.vstack([points, new]), np.r_[heights, [height(point) for point in new]]
        logs = heights - log_sum(np.column_stack([proposal.log_intensity(points) for proposal in proposals]))
        weights = np.exp(logs - log_sum(logs))
        reached = 1 / (weights @ weights)
        if reached >= effective or len(points) >= 6 * effective:
            keep = weights > math.exp(-DROP) / len(points)
            return Cubature(points[keep], weights[keep] / weights[keep].sum(), float(log_sum(logs)), reached**-0.5)
        trust, center = reached / (reached + 2 * dimension), weights @ points
        covariance = trust * ((points - center).T * weights) @ (points - center) + (1 - trust) * covariance


def _peak(height: LogDensity, start: Array) -> tuple[Array, Array]:
    """A point well within a standard deviation of a peak, and the inverse curvature there."""
    from scipy.optimize import minimize

    depths = [-height(start)]
    if not np.isfinite(depths[0]):
        raise ArithmeticError("the density is zero wherever it was tried")

    def stop_when_level(intermediate_result: Any) -> None:
        depths.append(intermediate_result.fun)
        if len(depths) > 3 and depths[-3] - depths[-1] < 0.05:
            raise StopIteration

    options = {"eps": 1e-5, "gtol": 0.1}
    with np.errstate(invalid="ignore"):  # a step may leave the support
        found = minimize(lambda z: -height(z), start, callback=stop_when_level, options=options)
    covariance = found.hess_inv if np.linalg.eigvalsh(found.hess_inv)[0] > 0 else np.eye(len(start))
    for _ in range(2):
        covariance = _fitted_covariance(height, found.x, covariance)
    return found.x, covariance


def _fitted_covariance(height: LogDensity, peak: Array, guess: Array) -> Array:
    """The inverse curvature at `peak`, by differences over the standard deviations of `guess`; or else `guess`."""
    steps, top = np.linalg.cholesky(guess).T, height(peak)

    def bend(step: Array) -> float:
        return 2 * top - height(peak + step) - height(peak - step)

    curvature = np.diag([bend(step) for step in steps])
    for i, j in itertools.combinations(range(len(peak)), 2):
        curvature[i, j] = curvature[j, i] = (bend(steps[i] + steps[j]) - bend(steps[i] - steps[j])) / 4
    if not np.isfinite(curvature).all():
        return guess
    if np.linalg.eigvalsh(curvature)[0] <= 0:  # far from quadratic over these steps: each is only rescaled
        curvature = np.diag(np.maximum(curvature.diagonal(), 0.25))
    return np.asarray(steps.T @ np.linalg.solve(curvature, steps))
