"""Integrals of peaked densities on a line, many at once, by a trapezoid rule that finds its own range.

For a smooth density that vanishes at both ends of the range, halving the step squares the error, or better.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesinv._core.arrays import Array

LogDensity = Callable[[Array, Array], Array]
"""From nodes of shape `(rows, N)`, and the indices of those rows, to log densities."""

DROP = 30.0
"""A density this far below its peak, in its logarithm, counts as nothing."""

_AGREEMENT = 1e-4  # between the rules of step h and 2h
_MOST_NODES = 2049
_WIDEST = 4000.0


class NoRangeError(ArithmeticError):
    """A density does not fall off within any range that floating point can hold."""


def log_sum(logs: Array) -> Array:
    """`ln Σ exp`, along the last axis. SciPy's costs ten times as much on small arrays."""
    top = np.maximum(logs.max(axis=-1), -np.finfo(float).max)
    with np.errstate(divide="ignore"):
        return np.asarray(top + np.log(np.exp(logs - top[..., None]).sum(axis=-1)))


@dataclass(frozen=True)
class Rule:
    """Evenly spaced `nodes` for each row, with the log density at them."""

    nodes: Array
    log_density: Array

    @cached_property
    def _log_total(self) -> Array:
        return log_sum(self.log_density)

    @property
    def log_integral(self) -> Array:
        return np.asarray(self._log_total + np.log(self.nodes[:, 1] - self.nodes[:, 0]))

    @cached_property
    def weights(self) -> Array:
        """Each row sums to one, or to zero if its density vanishes."""
        return np.asarray(np.exp(self.log_density - np.nan_to_num(self._log_total, neginf=0)[:, None]))

    @property
    def disagreement(self) -> Array:
        """The relative difference from the rule of twice the step. The error is about its square, or less."""
        return np.asarray(np.abs(self.weights[:, ::2].sum(axis=1) - self.weights[:, 1::2].sum(axis=1)))

    def quantiles(self, rows: Array, prob: Array) -> Array:
        """For each of `rows`, a quantile of its density, whose logarithm is interpolated by a cubic spline."""
        from scipy.interpolate import CubicSpline

        count = self.nodes.shape[1]
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(self.weights), -2 * DROP)
        place = np.linspace(0, count - 1, 16 * (count - 1) + 1)
        density = np.exp(CubicSpline(np.arange(count), logs, axis=1)((place[1:] + place[:-1]) / 2))
        cumulative = np.pad(np.cumsum(density, axis=1), [(0, 0), (1, 0)])
        # With each row's distribution function lifted above the last, one search serves them all.
        lifted = cumulative / cumulative[:, -1:] + 2 * np.arange(len(logs))[:, None]
        found = np.interp(prob + 2 * rows, lifted.reshape(-1), np.tile(place, len(logs)))
        return np.asarray(self.nodes[rows, 0] + found * (self.nodes[rows, 1] - self.nodes[rows, 0]))


def integrate(log_density: LogDensity, lo: Array, hi: Array, count: int = 33, importance: Array | None = None) -> Rule:
    """A rule for each row. `[lo, hi]` is only where the search starts, on `count` nodes (an odd number).

    The range grows while the density matters at an end, and shrinks to where it matters. Then the step is halved
    until the rule agrees with that of twice the step. With `importance`, the log of a factor for each row, rows that
    add nothing to the sum over rows need not agree.
    """
    lo, hi = np.array(lo, dtype=float), np.array(hi, dtype=float)
    unit, everyone = np.linspace(0, 1, count), np.arange(len(lo))
    nodes, logs = np.empty((len(lo), count)), np.empty((len(lo), count))
    rows = everyone
    while rows.size:
        width = hi[rows] - lo[rows]
        if width.max() > _WIDEST:
            raise NoRangeError
        nodes[rows] = lo[rows, None] + width[:, None] * unit
        found = logs[rows] = log_density(nodes[rows], rows)
        top = found.max(axis=1, keepdims=True)
        matters = found >= top - DROP
        first, last = matters.argmax(axis=1), count - 1 - matters[:, ::-1].argmax(axis=1)
        below, above = first == 0, last == count - 1
        # A node of margin keeps the next pass from finding the density at an end again.
        step = width / (count - 1)
        lo[rows], hi[rows] = (
            np.where(below, lo[rows] - width, lo[rows] + (first - 1) * step),
            np.where(above, hi[rows] + width, lo[rows] + (last + 1) * step),
        )
        # Rounding hides the shape of a density whose logarithm is vast. Such a row adds nothing.
        resolved = (np.abs(top[:, 0]) < 1e13) & (step > 1e-11)
        rows = rows[resolved & (below | above | (last - first + 2 < 0.55 * count))]
    rule = Rule(nodes, logs)
    while rule.nodes.shape[1] < _MOST_NODES:
        fraction = 1.0
        if importance is not None:
            total = rule.log_integral + importance
            fraction = np.exp(total - max(total.max(), -np.finfo(float).max))
        if (rule.disagreement**2 * fraction).max() <= _AGREEMENT**2:
            break
        between = (rule.nodes[:, 1:] + rule.nodes[:, :-1]) / 2
        rule = Rule(_weave(rule.nodes, between), _weave(rule.log_density, log_density(between, everyone)))
    return rule


def _weave(outer: Array, between: Array) -> Array:
    woven = np.empty((len(outer), 2 * outer.shape[1] - 1))
    woven[:, ::2], woven[:, 1::2] = outer, between
    return woven


def gauss_rule(nodes: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """For each row, the `count` nodes and weights that match the first `2 count` moments of a longer rule.

    This is Stieltjes' recurrence for the orthogonal polynomials, followed by Golub and Welsch's eigenproblem.
    """
    jacobi = np.zeros((len(nodes), count, count))
    previous, current, link = np.zeros_like(nodes), np.sqrt(weights), np.zeros((len(nodes), 1))
    for k in range(count):
        jacobi[:, k, k] = (nodes * current**2).sum(axis=1)
        following = (nodes - jacobi[:, k, k, None]) * current - link * previous
        link = np.linalg.norm(following, axis=1, keepdims=True)
        if k + 1 < count:
            jacobi[:, k + 1, k] = link[:, 0]
            previous, current = current, following / np.where(link, link, 1)
    points, vectors = np.linalg.eigh(jacobi)
    return points, vectors[:, 0] ** 2


def spread(nodes: Array, weights: Array) -> float:
    """The largest standard deviation among the rows."""
    mean = (nodes * weights).sum(axis=-1, keepdims=True)
    return float(np.sqrt(((nodes - mean) ** 2 * weights).sum(axis=-1).max()))
