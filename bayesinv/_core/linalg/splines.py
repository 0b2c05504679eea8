"""Stationary fields at scattered places, at a cost in proportion to their number.

The correlation is a mixture of Gaussians, as in `stationary`. Cubic B-splines on a lattice of step `h` blur it much as
a Gaussian of variance `2h²/3` would. So the components that are wider than `h` are a stationary field of spline
coefficients, each narrowed by that blur. The narrower ones are white coefficients on lattices of step `h`, `h/2`,
`h/4` and so on, which are kept only about places that have a neighbour so near. A graded mesh so gets as many levels
as it can resolve. The result is scaled to unit variance at every place: it is a Gaussian field in its own right,
whose correlation is near the one asked for.
"""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.fields import Field
from bayesinv._core.linalg.mapped import MappedField, SelectedField, SumField
from bayesinv._core.linalg.stationary import StationaryField, gaussian, matern_mixture

_BLUR = 2 / 3
_PRODUCTS = np.array([2416, 2382, 240, 2]) / 5040  # of splines 0 to 3 nodes apart, on average over a cell
_APART = 2.5  # in steps; beyond this, splines with white coefficients are correlated by under 0.3%
_LEVELS = 16  # the finest step is then 1e-5 of the coarsest, and what is narrower still is white noise
_NODES = 2**14  # the least size of the coarsest lattice


def lattice_of(places: Array) -> tuple[tuple[int, ...], Array, Array] | None:
    """If the places fill a fair part of a regular lattice: its shape, its steps, and the flat index of each place."""
    indices, steps = [], []
    for t in places.T:
        slack, offsets = 64 * EPS * np.abs(t).max(), t - t.min()
        gaps = np.diff(np.sort(offsets))
        count = round(offsets.max() / gaps[gaps > slack].min()) if (gaps > slack).any() else 0
        steps.append(offsets.max() / count if count else 1.0)
        indices.append(np.rint(offsets / steps[-1]).astype(int))
        if np.abs(indices[-1] * steps[-1] - offsets).max() > slack:
            return None
    shape = tuple(int(index.max()) + 1 for index in indices)
    if math.prod(shape) > 16 * len(places):
        return None
    cells = np.ravel_multi_index(tuple(indices), shape)
    return (shape, np.array(steps), cells) if len(np.unique(cells)) == len(cells) else None


def lattice_field(lattice: tuple[tuple[int, ...], Array, Array], nu: float, lengths: Array) -> Field:
    """The Matérn field, exact to rounding, on places for which `lattice_of` found a lattice."""
    shape, steps, cells = lattice
    return SelectedField(StationaryField(shape, *matern_mixture(nu, lengths / steps)), cells)


class Splines:
    """The lattices for some places, in up to 3 dimensions, which serve every isotropic correlation."""

    def __init__(self, places: Array) -> None:
        count, dimension = places.shape
        memory.require(
            60 * count * 4**dimension, f"A Matérn field at {count} scattered places", "Use fewer, or a Grid."
        )
        extents = np.ptp(places, axis=0)
        self.step = float(extents.max()) or 1.0
        while np.prod(extents // self.step + 4) < max(count, _NODES) and extents.any():
            self.step /= 1.02
        self.places = (places - places.min(axis=0)) / self.step
        self.shape = tuple(int(top) + 4 for top in self.places.max(axis=0))
        self._levels: dict[int, Any] = {}

    @cached_property
    def _spacing(self) -> tuple[Array, Array]:
        """For each place: the distance to the nearest other one, and a number that it shares only with its repeats."""
        distinct, owner = np.unique(self.places, axis=0, return_inverse=True)
        return KDTree(distinct).query(distinct, 2)[0][owner, 1], owner

    @cached_property
    def _base(self) -> tuple[Any, list[Array]]:
        """The splines of the coarsest lattice; and along each axis, their products at lags of 0 to 3 nodes."""
        columns, values, factors = _basis(self.places, self.shape)
        rows = np.arange(0, values.size + 1, values.shape[1])
        matrix = sparse.csr_array((values.reshape(-1), columns.reshape(-1), rows), (len(values), math.prod(self.shape)))
        return matrix, [
            np.column_stack([(1 + (k > 0)) * np.vecdot(b[:, k:], b[:, : 4 - k]) for k in range(4)]) for b in factors
        ]

    def _level(self, level: int) -> Any:
        """Splines of step `2^-level` about the places that have near neighbours there, with rows of unit norm."""
        if level not in self._levels:
            near = np.flatnonzero(self._spacing[0] < _APART / 2**level)
            columns, values, _ = _basis(self.places[near] * 2**level, tuple(n * 2**level for n in self.shape))
            values /= np.linalg.norm(values, axis=1, keepdims=True)
            used, columns = np.unique(columns.reshape(-1), return_inverse=True)
            entries = values.reshape(-1), (np.repeat(near, values.shape[1]), columns)
            self._levels[level] = sparse.csr_array(entries, (len(self.places), len(used)))
        return self._levels[level]

    def field(self, nu: float, length: float) -> Field:
        """The Matérn field of unit variance."""
        gaps, owner = self._spacing
        most = min(_LEVELS, int(60 / len(self.shape) - math.log2(max(self.shape))))  # indices must fit in 64 bits
        depth = int(np.clip(np.ceil(np.log2(_APART / min(gaps.min(), _APART))), 1, most))
        weights, widths = matern_mixture(nu, np.array([2**depth * length / self.step]))
        widths = widths[:, 0] / 2**depth
        # Each narrow component is divided between the two nearest of: white noise, the levels, and a width of one step.
        ladder = np.log(np.r_[math.sqrt(_BLUR) / 2.0 ** np.arange(depth, -1, -1), 1])
        narrow = widths < 1
        parts = [weights[narrow] @ np.interp(np.log(widths[narrow]), ladder, unit) for unit in np.eye(len(ladder))]
        smooth = self._smooth(
            np.r_[parts[-2:], weights[~narrow]], np.r_[1e-3, np.sqrt(np.r_[1, widths[~narrow] ** 2] - _BLUR)]
        )
        white, blocks = np.full(len(gaps), parts[0]), []
        for level, weight in enumerate(parts[-3:0:-1], start=1):
            blocks.append(math.sqrt(weight) * self._level(level))
            white += weight * (np.diff(blocks[-1].indptr) == 0)
        blocks.append(sparse.csr_array((np.sqrt(white), owner, np.arange(len(owner) + 1))))
        rough = MappedField(sparse.hstack(blocks, format="csr"), None, np.full(len(gaps), sum(parts[:-2])))
        return SumField([field for field in (smooth, rough) if field and field.variance.any()])

    def _smooth(self, weights: Array, widths: Array) -> Field | None:
        """The splines whose coefficients have this mixture of correlations, scaled to the variance `Σ weights`."""
        weights, widths = weights[weights > 0], widths[weights > 0]
        if not len(weights):
            return None
        matrix, products = self._base
        lags, variance = gaussian(np.arange(4.0), widths[:, None]), np.zeros(len(self.places))
        # The blur also lowers the variance of a narrow component, which its weight makes up for.
        gains = (lags @ _PRODUCTS) ** -len(self.shape)
        for weight, row in zip(weights * gains, lags, strict=True):
            variance += weight * reduce(np.multiply, (product @ row for product in products))
        inner = StationaryField(self.shape, weights * gains, np.outer(widths, np.ones(len(self.shape))))
        scaled = sparse.csr_array(sparse.diags_array(np.sqrt(weights.sum() / variance)) @ matrix)
        return MappedField(scaled, inner, np.full(len(variance), weights.sum()))


def _basis(places: Array, shape: tuple[int, ...]) -> tuple[Array, Array, list[Array]]:
    """For places in steps from the lattice's second node: each spline's flat index and value, and its factors."""
    columns, values, factors = np.zeros((len(places), 1), dtype=np.int64), np.ones((len(places), 1)), []
    for t, size in zip(places.T, shape, strict=True):
        first, u = np.divmod(t, 1)
        factors.append(
            np.column_stack([(1 - u) ** 3, 4 - 3 * u**2 * (2 - u), 4 - 3 * (1 - u) ** 2 * (1 + u), u**3]) / 6
        )
        nodes = first.astype(np.int64)[:, None] + np.arange(4)
        columns = (size * columns[:, :, None] + nodes[:, None, :]).reshape(len(t), 4 * columns.shape[1])
        values = (values[:, :, None] * factors[-1][:, None, :]).reshape(columns.shape)
    return columns, values, factors
