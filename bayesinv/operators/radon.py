"""Parallel-beam projections of an image."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_array, frozen
from bayesinv.domains.grid import Axis, Grid, as_grid, mesh
from bayesinv.errors import InputError, warn
from bayesinv.operators.base import Matrix


class Radon(Matrix):
    """Line integrals of `x`, averaged over the width of each detector cell. The output is `(angles, detector cells)`.

    With `r` along the grid's first axis and `c` along its second, both from the middle of the grid, the ray at angle
    `θ` and offset `s` is `c cos θ - r sin θ = s`: at `θ = 0` the columns are summed, as in scikit-image. The integrals
    are exact for an `x` that is constant in each cell, and in the grid's units.

    Parameters
    ----------
    angles : in degrees, or in radians with `degrees=False`.
    grid : a 2-D grid, whose middle is the axis of rotation.
    detector : a 1-D `Grid` of the offsets `s`, so that zero is the image of that axis. By default its cells are as
        wide as the grid's, and it covers the grid's diagonal.

    Examples
    --------
    >>> grid = bi.Grid.uniform(-1, 1, 16, name="y") * bi.Grid.uniform(-1, 1, 16, name="x")
    >>> sinogram = bi.operators.Radon(np.arange(0, 180, 10), grid) @ np.ones(grid.shape)
    """

    grid: Grid
    angles: Array
    """In degrees."""
    detector: Grid

    def __init__(self, angles: Any, grid: Grid, detector: Grid | None = None, *, degrees: bool | None = None) -> None:
        if as_grid(grid).ndim != 2 or any(axis.is_log for axis in grid.axes):
            raise InputError(f"Radon needs a 2-D grid with no logarithmic axis; got {grid}. Treat a volume by slices.")
        given = np.atleast_1d(as_array(angles, "angles"))
        if given.ndim != 1 or not given.size:
            raise InputError(f"angles has shape {given.shape}, and must be a list of one or more angles.")
        if degrees is None and np.ptp(given) and np.abs(given).max() <= 2 * np.pi and (given % 0.25).any():
            warn("The angles were read as degrees, but look like radians. Say which with degrees=True or False.")
        detector = _covering(grid) if detector is None else detector
        if not isinstance(detector, Grid) or detector.ndim != 1 or detector.axes[0].is_log:
            raise InputError("detector must be a 1-D grid of offsets, such as Grid.uniform(-1, 1, 128).")
        ends, reach = detector.axes[0].edges[[0, -1]], math.hypot(*(axis.extent for axis in grid.axes)) / 2
        if ends[0] >= reach or ends[1] <= -reach:
            raise InputError(
                f"No ray meets the grid: the detector spans {ends[0]:g} to {ends[1]:g}, and the grid reaches {reach:g} "
                "from its middle. Measure offsets from the axis of rotation, in the grid's units."
            )
        given = frozen(np.degrees(given)) if degrees is not None and not degrees else given
        self._set(grid=grid, angles=given, detector=detector, shape=(len(given) * detector.size, grid.size))

    @property
    def output_shape(self) -> tuple[int, ...]:
        return len(self.angles), self.detector.size

    @cached_property
    def matrix(self) -> Any:
        detector = self.detector.axes[0]
        shadow = 2 / np.pi * sum(axis.weights.mean() for axis in self.grid.axes) / detector.weights.mean()
        memory.require(
            24 * (1 + shadow) * len(self.angles) * self.grid.size,
            f"Building {len(self.angles)} projections of {self.grid.size} cells",
            "Use fewer cells or angles, or bin the detector.",
        )
        centers = mesh([axis.sign * (axis.centers - (axis.edges[0] + axis.edges[-1]) / 2) for axis in self.grid.axes])
        centers = detector.sign * centers
        sides = mesh([axis.weights for axis in self.grid.axes])
        return sparse.vstack([_view(angle, centers, sides, detector) for angle in np.radians(self.angles)], "csr")

    def __repr__(self) -> str:
        return f"Radon({len(self.angles)} angles × {self.detector.size} offsets, grid {self.grid.shape})"


def _covering(grid: Grid) -> Grid:
    """Cells in line with the grid's columns."""
    step, columns = grid.axes[1].weights.mean(), grid.shape[1]
    count = columns + 2 * int(np.ceil((math.hypot(*(axis.extent for axis in grid.axes)) / step - columns) / 2))
    return Grid.uniform(-count * step / 2, count * step / 2, count, name="offset")


def _view(angle: float, centers: Array, sides: Array, detector: Axis) -> Any:
    """One projection: the area that each cell shares with each strip, over the strip's width."""
    direction = np.array([-np.sin(angle), np.cos(angle)])
    middle, (a, b) = centers @ direction, (sides * np.abs(direction)).T
    wide, narrow, edges = np.maximum(a, b), np.minimum(a, b), detector.edges
    first = np.searchsorted(edges[1:-1], middle - (a + b) / 2)
    count = int((np.searchsorted(edges[1:-1], middle + (a + b) / 2) - first).max()) + 1
    strips = np.minimum(first + np.arange(count + 1)[:, None], detector.size)
    shares = np.diff(_share_below(edges[strips] - middle, wide, narrow), axis=0).T
    met = shares > 0
    rows = strips[:-1].T[met].astype(np.int32)
    values = (shares * (sides[:, 0] * sides[:, 1])[:, None])[met] / detector.weights[rows]
    starts = np.r_[0, np.cumsum(met.sum(axis=1))].astype(np.int32)
    return sparse.csc_array((values, rows, starts), shape=(detector.size, len(centers))).tocsr()


def _share_below(offset: Array, wide: Array, narrow: Array) -> Array:
    """A rectangle's shadow is a trapezoid, the sum of two uniform widths. This is its distribution function."""
    rise = np.maximum((wide + narrow) / 2 - np.abs(offset), 0)
    ramp = np.minimum(rise, narrow)
    tail = (ramp**2 / (2 * np.where(narrow > 0, narrow, 1)) + rise - ramp) / wide
    return np.asarray(np.where(offset < 0, tail, 1 - tail))
