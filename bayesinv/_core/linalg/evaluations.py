"""The values of an expensive log density that a quadrature rule has asked for."""

import math
from collections.abc import Callable

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.lattice import Point


class IrregularError(Exception):
    """The density has an edge, or is too far from normal."""


class Evaluations(dict[Point, float]):
    """Calling it evaluates the log density once at each point, and at no more than `most` of them."""

    def __init__(self, log_density: Callable[[Point], float], most: float = math.inf) -> None:
        self._log_density, self._most = log_density, most

    def __call__(self, place: Array | float) -> float:
        point = tuple(np.atleast_1d(place).tolist())
        if point not in self:
            self[point] = self._log_density(point)
        if len(self) > self._most or not math.isfinite(self[point]):
            raise IrregularError
        return self[point]

    def table(self) -> Array:
        """A row for each coordinate and a last one for the values, with the points in order."""
        return np.array(sorted((*point, height) for point, height in self.items())).T


def dyadic(place: float) -> float:
    """The nearest binary fraction of 24 places, so that sums of nodes and steps are exact."""
    return round(place * 2**24) / 2**24
