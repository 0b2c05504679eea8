"""Whiteners of white noise plus a Matérn process of half-integer smoothness, along an axis or at scattered places.

Such a process is the output of `nu + 1/2` equal first-order filters in a row, driven by white noise. Along one axis it
is therefore a Markov process, and a Kalman filter whitens it at a cost that is linear in the number of readings.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import factorial, gammainc

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import Cholesky
from bayesinv.noise.whitener import Factored, Whitener

_UNRELATED = 1e3  # a gap, in time constants, across which nothing is remembered


@cache
def _stationary(nu: float) -> tuple[Array, Array]:
    """The state's covariance, whose entry `i, j` is in proportion to `∫ exp(-2s) s^a ds`; and those powers `a`."""
    own = np.arange(round(nu + 0.5))[::-1]
    powers = np.add.outer(own, own)
    covariance = factorial(powers) / 2.0**powers / np.outer(factorial(own), factorial(own))
    return covariance / covariance[0, 0], powers


def _steps(distances: Array, nu: float, length: float) -> tuple[Array, Array]:
    """The distances in time constants; and for each, along a new last axis, the first row of the state's transition."""
    times = np.minimum(distances * (math.sqrt(2 * nu) / length), _UNRELATED)
    steps = [np.exp(-times)]
    for power in range(1, round(nu + 0.5)):
        steps.append(steps[-1] * times / power)
    return times, np.stack(steps, axis=-1)


@dataclass(frozen=True, eq=False)
class Places:
    """A row of `coordinates` for each reading. Readings of different `series` are independent."""

    coordinates: Array
    series: Array

    def __getitem__(self, keep: Array) -> "Places":
        return Places(self.coordinates[keep], self.series[keep])

    @property
    def extent(self) -> float:
        return float(np.ptp(self.coordinates, axis=0).max())

    @property
    def spacing(self) -> float:
        """The usual distance from a place to the nearest other."""
        from scipy.spatial import KDTree

        distinct = np.unique(self.coordinates, axis=0) / self.extent
        return self.extent * float(np.median(KDTree(distinct).query(distinct, [2])[0]))

    @cached_property
    def _path(self) -> tuple[Array, Array, Array]:
        """The readings in order along the axis, the distinct gaps, and which of them comes before each reading."""
        order = np.lexsort((self.coordinates[:, 0], self.series))
        gaps = np.diff(self.coordinates[order, 0], prepend=0.0)
        gaps[np.diff(self.series[order], prepend=-1) != 0] = np.inf
        return order, *np.unique(gaps, return_inverse=True)

    @cached_property
    def _distances(self) -> list[Array]:
        return [cdist(*[self.coordinates[self.series == one]] * 2) for one in np.unique(self.series)]

    def whitener(self, bars: Array, white: float, correlated: float, length: float, nu: float) -> Whitener:
        """For noise that is `bars` times the sum of two parts with the stds `white` and `correlated`."""
        stationary, powers = _stationary(nu)
        total = math.hypot(white, correlated)
        if self.coordinates.shape[1] > 1:
            matrix = block_diag(*(_steps(each, nu, length)[1] @ stationary[0] for each in self._distances))
            matrix *= correlated**2
            # A white part below the rounding of the other would leave the matrix singular.
            matrix[np.diag_indices(len(bars))] += white**2 + 16 * len(bars) * EPS * correlated**2
            return Factored(Cholesky(bars[:, None] * matrix * bars), len(bars), is_precision=False)
        order, gaps, kinds = self._path
        times, steps = _steps(gaps, nu, length)
        added = (correlated / total) ** 2 * stationary * gammainc(powers + 1, 2 * times[:, None, None])
        return Sequential(order, kinds, steps, added, (white / total) ** 2, total, bars)


class Sequential(Whitener):
    """The standardized innovations of a Kalman filter: what is new in each reading, given those before it."""

    _model: tuple[Array, ...]
    _size: float

    def __init__(
        self, order: Array, kinds: Array, steps: Array, added: Array, white: float, size: float, bars: Array
    ) -> None:
        from bayesinv.noise import _filter

        stds, gain = _filter.gains(kinds, steps, added, white)
        stds *= size
        self._set(_model=(order, kinds, steps, stds, gain, bars), _size=size, shape=(len(bars), len(bars)))
        self._set(log_det=-float(np.log(stds * bars).sum()))

    def _run(self, loop: str, vectors: Array, *options: bool) -> Array:
        from bayesinv.noise import _filter

        columns = np.require(vectors.reshape(-1, self.shape[0]).T, float, ["C", "W"])
        return np.asarray(getattr(_filter, loop)(columns, *self._model, *options)).T.reshape(vectors.shape)

    def apply(self, x: Array) -> Array:
        return self._run("forward", x, False)

    def adjoint(self, y: Array) -> Array:
        return self._run("backward", y)

    def from_white(self, white: Array) -> Array:
        return self._run("forward", white, True)

    @cached_property
    def variances(self) -> Array:
        return np.asarray((self._size * self._model[-1]) ** 2)

    @cached_property
    def precisions(self) -> Array:
        from bayesinv.noise import _filter

        order, *model, bars = self._model
        found = np.empty(len(order))
        found[order] = _filter.precisions(*model)
        return np.asarray(found / bars**2)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._model[2:5])
