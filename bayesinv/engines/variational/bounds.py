"""Bounds on the cells, by expectation propagation: a Gaussian site stands for each cell's bounds."""

from functools import cache

import numpy as np
from scipy import ndimage
from scipy.special import log_ndtr, ndtri_exp

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.tilting import log_between
from bayesinv._core.scales import LOG_2PI
from bayesinv.engines.variational.products import SINGLE
from bayesinv.engines.variational.terms import Term, diagonal_term

_DAMPING = 0.6
_FAR = 40.0  # stds beyond a bound, past which a truncated normal has its limiting shape, and its moments would cancel
_CLEAR = 7.0  # stds within a bound, past which it cuts off nothing
_UNCUT = 0.9  # the share of its variance that a cell keeps at about two stds from a bound
_NARROW = 0.02  # stds between two bounds, below which the density is uniform


def truncated_moments(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean and variance of a standard normal cut to `(a, b)`."""
    mean, variance = np.zeros(a.shape), np.ones(a.shape)
    near = (a > -_CLEAR) | (b < _CLEAR)
    a, b = np.maximum(a[near], -2 * _FAR), np.minimum(b[near], 2 * _FAR)
    mass = log_between(a, b) + LOG_2PI / 2
    first, last = np.exp(-(a**2) / 2 - mass), np.exp(-(b**2) / 2 - mass)
    is_narrow = b - a < _NARROW
    mean[near] = np.where(is_narrow, (a + b) / 2, first - last)
    variance[near] = np.where(is_narrow, (b - a) ** 2 / 12, 1 + a * first - b * last - (first - last) ** 2)
    return mean, variance


class Sites:
    """The factor `exp(shift · x - precision · x² / 2)` in each cell.

    A cell's cavity is its distribution without its own site. The cavity's variance comes from the draws, as a multiple
    of the variance given all other cells. That multiple changes slowly, so it is averaged over neighbours.
    """

    def __init__(self, lower: Array, upper: Array, shape: tuple[int, ...]) -> None:
        self.lower, self.upper, self.shape = lower, upper, shape
        self.precision, self.shift = np.zeros(len(lower)), np.zeros(len(lower))
        self.moments = np.ones((2, len(lower)))
        self.mean, self.is_clear = np.ones(len(lower)), np.ones(len(lower), bool)

    def force(self, mean: Array) -> Array:
        return np.asarray(self.shift - self.precision * mean)

    def term(self) -> Term:
        return diagonal_term(self.precision.astype(SINGLE))

    def refit(self, mean: Array, deviations: Array, white: Array, diagonal: Array, novelty: float) -> None:
        """`white` is the standard normal noise that perturbed the sites, and `diagonal` that of the other terms."""
        # The deviations have the variance v / (1 + vτ), and the sites' forces τ / (1 + vτ). Their ratio gives v.
        weight = 1 + self.precision * self.moments[0] / self.moments[1] / diagonal
        forces = np.sqrt(self.precision) * deviations - white
        found = weight * np.array([diagonal * np.mean(deviations**2, axis=0), np.mean(forces**2, axis=0)])
        if len(self.shape) > 1:
            found = ndimage.uniform_filter(found.reshape(2, *self.shape), (1, *[3] * len(self.shape))).reshape(2, -1)
        self.moments += novelty * (found - self.moments)
        variance = np.maximum(self.moments[0] / self.moments[1], 1) / diagonal
        std = np.sqrt(variance)
        center = np.clip(mean - variance * self.force(mean), self.lower - _FAR * std, self.upper + _FAR * std)
        offset, ratio = truncated_moments((self.lower - center) / std, (self.upper - center) / std)
        self.mean, self.is_clear = center + std * offset, ratio > _UNCUT
        precision = np.maximum(1 / ratio - 1, 0) / variance
        self.shift += _DAMPING * (precision * self.mean + offset / std - self.shift)
        self.precision += _DAMPING * (precision - self.precision)


class TruncatedMarginals:
    """For each cell, the normal cut at its nearer bound that has the given mean and std, cut again at the farther."""

    def __init__(self, mean: Array, std: Array, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper
        self.sign = np.where(mean - lower <= upper - mean, 1.0, -1.0)
        distance = np.minimum(np.minimum(mean - lower, upper - mean), 2 * _FAR * std)
        ratios, cuts = _shapes()
        self.first = np.where(distance > ratios[-1] * std, -distance / std, np.interp(distance / std, ratios, cuts))
        offset, _ = truncated_moments(self.first, np.full(len(mean), np.inf))
        self.scale = distance / (offset - self.first)
        self.center = mean - self.sign * self.scale * offset
        self.last = self.first + (upper - lower) / np.maximum(self.scale, np.finfo(float).tiny ** 0.5)

    def at(self, scores: Array | float) -> Array:
        """The quantiles at which a standard normal has these `scores`."""
        scores = self.sign * scores
        above = np.logaddexp(log_ndtr(-scores) + log_ndtr(-self.first), log_ndtr(scores) + log_ndtr(-self.last))
        values = self.center - self.sign * self.scale * ndtri_exp(np.minimum(above, -np.finfo(float).tiny))
        return np.asarray(np.clip(values, self.lower, self.upper))  # against rounding


@cache
def _shapes() -> tuple[Array, Array]:
    """How many of its stds the mean of a truncated normal lies from the cut, in rising order; and those cuts."""
    cuts = np.linspace(_FAR / 2, -_CLEAR, 1000)
    mean, variance = truncated_moments(cuts, np.full(len(cuts), np.inf))
    return (mean - cuts) / np.sqrt(variance), cuts
