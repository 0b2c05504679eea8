"""Polynomials on a box in a few dimensions, which stand in for smooth functions whose values are expensive."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import qr

from bayesinv._core.arrays import Array, frozen


@dataclass(frozen=True, eq=False)
class Box:
    """The points `center + t @ axes` for `t` in the cube [-1, 1]ᵈ. Points are rows."""

    center: Array
    axes: Array

    def points(self, t: Array) -> Array:
        return np.asarray(self.center + t @ self.axes)

    def local(self, points: Array) -> Array:
        return np.asarray((points - self.center) @ np.linalg.inv(self.axes))

    @classmethod
    def around(cls, points: Array, margin: float) -> "Box":
        """The box along the principal axes of `points` that is `margin` times as large as they need."""
        directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2]
        along = points @ directions.T
        lo, hi = along.min(axis=0), along.max(axis=0)
        return cls((lo + hi) / 2 @ directions, margin * (hi - lo)[:, None] / 2 * directions)


@cache
def filling(dimension: int, count: int) -> Array:
    """Evenly scattered points of the cube, by the additive recurrence of the generalized golden ratio."""
    ratio = np.abs(np.roots([1, *[0] * max(dimension - 1, 0), -1, -1])).max()
    return frozen(2 * ((0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimension + 1))) % 1) - 1)


@cache
def _orders(dimension: int, degree: int) -> Array:
    orders = sorted((k for k in itertools.product(range(degree + 1), repeat=dimension) if sum(k) <= degree), key=sum)
    return np.array(orders, dtype=int)


def basis(t: Array, degree: int) -> Array:
    """A column for each product of Chebyshev polynomials of at most this total degree, the lower degrees first."""
    orders = _orders(t.shape[1], degree)
    columns = np.ones((len(t), len(orders)))
    for axis in range(t.shape[1]):
        columns *= chebvander(t[:, axis], degree)[:, orders[:, axis]]
    return columns


@cache
def nodes(dimension: int, degree: int) -> Array:
    """As many points as `basis` has columns, chosen so that interpolation is stable (approximate Fekete points)."""
    if not dimension:
        return np.zeros((1, 0))
    candidates = np.sin(np.pi / 2 * filling(dimension, 2000))
    columns = np.linalg.qr(basis(candidates, degree))[0]
    return frozen(candidates[qr(columns.T, mode="r", pivoting=True)[1][: columns.shape[1]]])
