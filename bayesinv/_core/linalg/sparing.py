"""Integrals of a density with one peak, from as few values as will do, where each takes a large factorization."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.special import ndtri

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.evaluations import Evaluations, IrregularError, dyadic
from bayesinv._core.linalg.lattice import Cubature, Point
from bayesinv._core.linalg.trapezoid import log_sum

TOLERANCE = 0.1
"""A rule that errs by more than this is given up."""

_STEP = 1.6  # in standard deviations; the trapezoid rule then errs by 1e-3 for a normal density
_WIDEST = 0.75
_TAIL = 7.5  # in the logarithm, below the peak
_WEIGHT_ERROR = 5e-3  # of the peak's height, in an interpolated weight
_ROUNDS = 12


def sparingly(log_density: Callable[[Point], float], dimension: int) -> Cubature | None:
    """A rule for a density whose bulk is likely within 3 of the origin; or None, if it is too far from normal."""
    values = Evaluations(log_density)
    try:
        _bracket(values, dimension)
        found = _on_line(values) if dimension == 1 else _hermite(values, dimension)
    except IrregularError:
        return None
    return found if found.tolerance <= TOLERANCE else None


def _bracket(values: Evaluations, dimension: int) -> None:
    """Walk uphill along the diagonal, in unit steps, until past the peak."""
    along = np.ones(dimension)
    place, step = (-1, -1) if values(-along) > values(0 * along) else (0, 1)
    while values((place + step) * along) > values(place * along):
        place += step
        if abs(place) > _ROUNDS:
            raise IrregularError


@dataclass(frozen=True)
class LineRule(Cubature):
    """A trapezoid rule whose outer weights may be interpolated. `central` indexes the peak and its two neighbours."""

    central: Array = field(kw_only=True)

    def central_weights(self, rate: float) -> Array | None:
        """Weights with which the central nodes alone integrate `1`, `z` and `exp(rate·z)` as the whole rule does.

        None if they hold too little of the mass for that to be safe.
        """
        z = self.points[:, 0] - self.points[self.central[1], 0]
        bent = z**2 if abs(rate) < 1e-3 else np.exp(rate * z)
        functions = np.array([np.ones(len(z)), z, bent])
        weights = np.linalg.solve(functions[:, self.central], functions @ self.weights)
        return weights if np.abs(weights - self.weights[self.central]).sum() < 0.35 and weights.min() > 0 else None


def _on_line(values: Evaluations) -> Cubature:
    """The trapezoid rule, with a step that is fitted to the peak.

    A node takes its value from the spline through all that is known, unless a second interpolant disagrees.
    """
    center, step = _peak(values)
    nodes = center + step * np.arange(-_ROUNDS, _ROUNDS + 1)
    for _ in range(2 * _ROUNDS):
        places, logs = values.table()
        inside = nodes[(nodes >= places[0]) & (nodes <= places[-1])]
        heights, others = (make_interp_spline(places, logs - logs.max(), k)(inside) for k in (3, 2))
        gaps = np.abs(np.exp(heights) - np.exp(others))
        beyond = 2 * heights[[0, -1]] - heights[[1, -2]]  # at most, for a concave logarithm
        if beyond.max() > -_TAIL:
            values(inside[0] - step if beyond[0] > beyond[1] else inside[-1] + step)
        elif gaps.max() > _WEIGHT_ERROR:
            values(inside[np.argmax(gaps)])
        else:
            break
    else:
        raise IrregularError
    first, last = np.flatnonzero(np.maximum(heights, others) > -1.5 * _TAIL)[[0, -1]]
    kept = slice(min(first, np.searchsorted(inside, center) - 1), max(last, np.searchsorted(inside, center) + 1) + 1)
    total = float(log_sum(heights))
    # Shifted rules show the error of the step.
    shifted = CubicSpline(inside, heights - total)(np.add.outer([step / 4, step / 2], inside[:-1]))
    error = max(float(np.abs(np.exp(shifted).sum(axis=1) - 1).max() + gaps.sum()), _WEIGHT_ERROR)
    inside, weights = inside[kept], np.exp(heights[kept] - log_sum(heights[kept]))
    central = np.searchsorted(inside, center) + np.arange(-1, 2)
    total += logs.max() + math.log(step)
    return LineRule(inside[:, None], weights, total, error, np.array([step]), central=central)


def _peak(values: Evaluations) -> tuple[float, float]:
    """A node near the peak, and a step that suits its width. The density is known there and at both neighbours."""
    for _ in range(_ROUNDS):
        places, logs = values.table()
        best = int(np.clip(np.argmax(logs), 1, len(places) - 2))
        spline, between = CubicSpline(places, logs), np.linspace(places[best - 1], places[best + 1], 1025)
        top = dyadic(between[np.argmax(spline(between))])
        step = dyadic(_STEP / math.sqrt(max(-spline(top, 2), (_STEP / _WIDEST) ** 2)))
        if len(places) < 4 or abs(top - places[best]) > step / 2:  # a parabola alone misjudges a skewed peak
            values(top if top not in places else top + step)
            continue
        center = float(places[best])
        around = values(center - step), values(center + step)
        bend = 2 * values(center) - sum(around)
        if bend < 1.35 * _STEP**2 and max(around) < values(center) + 0.5 and (bend > 0.7 or step == _WIDEST):
            return center, step
    raise IrregularError


@dataclass(frozen=True)
class HermiteRule(Cubature):
    """Three Gauss-Hermite nodes along each of the rows of `axes`. `levels` holds each point's 0, 1 or 2 along each."""

    axes: Array = field(kw_only=True)
    levels: Array = field(kw_only=True)

    def draw(self, uniform: Array) -> tuple[Array, Array]:
        """The point is a draw of the normal with the rule's mean and covariance, at the node's rank along each axis."""
        chosen = np.searchsorted(np.cumsum(self.weights)[:-1], uniform[:, 0])
        standard = np.empty((len(chosen), len(self.axes)))
        for axis, level in enumerate(self.levels.T):
            mass = np.bincount(level, self.weights)
            rank = (np.cumsum(mass) - mass)[level[chosen]] + mass[level[chosen]] * uniform[:, 1 + axis]
            standard[:, axis] = ndtri(np.clip(rank, 1e-12, 1 - 1e-12))
        root = np.linalg.cholesky(np.cov(self.levels.T, aweights=self.weights, bias=True) * 3).T @ self.axes
        return self.points[chosen], self.weights @ self.points + standard @ root


def _hermite(values: Evaluations, dimension: int) -> Cubature:
    """Newton's method on differences over about a standard deviation, and then the rule about the peak.

    The tolerance is how far the rule's mean and spread lie from those of the normal that it was laid out for, squared.
    """
    center, axes, unit = np.array(max(values, key=values.__getitem__)), 0.25 * np.eye(dimension), np.eye(dimension)
    for _ in range(_ROUNDS):
        top = values(center)
        ahead, behind = (np.array([values(center + sign * axis) for axis in axes]) for sign in (1, -1))
        curvature = np.diag(2 * top - ahead - behind)
        for i, j in itertools.combinations(range(dimension), 2):
            curvature[i, j] = curvature[j, i] = ahead[i] + ahead[j] - top - values(center + axes[i] + axes[j])
        bends, turns = np.linalg.eigh(curvature)
        scaled = (turns / np.sqrt(np.maximum(np.abs(bends), 0.1))).T
        move = scaled @ (ahead - behind) / 2
        axes = scaled @ axes
        settled = np.linalg.norm(move) < 1 and bends[0] > 0.3 and bends[-1] < 4
        move /= max(1.0, float(np.abs(move @ axes).max()))
        while not settled and np.linalg.norm(move) > 0.1 and values(center + move @ axes) < top:
            move /= 2
        center = center + move @ axes
        if settled:
            break
    else:
        raise IrregularError
    levels = np.array(list(itertools.product(range(3), repeat=dimension)))
    standard = math.sqrt(3) * (levels - 1)
    points = center + standard @ axes
    logs = np.array([values(point) for point in points]) + (standard**2).sum(axis=1) / 2
    logs += np.log([1 / 6, 2 / 3, 1 / 6])[levels].sum(axis=1) + dimension * math.log(2 * math.pi) / 2
    weights = np.exp(logs - log_sum(logs))
    misfit = np.r_[weights @ standard, ((standard.T * weights) @ standard - unit).reshape(-1) / 2]
    total = float(log_sum(logs) + np.linalg.slogdet(axes)[1])
    return HermiteRule(points, weights, total, max(float(np.abs(misfit).max()) ** 2, 0.01), axes=axes, levels=levels)
