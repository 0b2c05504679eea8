"""The cells on which the unknown lives."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from bayesinv._core.arrays import EPS, Array, as_array, as_count, as_number, frozen
from bayesinv._core.immutable import Immutable
from bayesinv.errors import InputError


@dataclass(frozen=True, eq=False)
class Axis:
    """One direction of a grid. `centers` and `edges` are in the coordinate of distances: `t`, or `ln t` if `is_log`."""

    name: str
    centers: Array
    edges: Array
    is_log: bool = False
    labels: tuple[str, ...] | None = None  # where the cells are named parameters

    @property
    def size(self) -> int:
        return len(self.centers)

    @property
    def points(self) -> Array:
        return frozen(self.value(self.centers))

    @property
    def weights(self) -> Array:
        return np.diff(self.edges)

    @property
    def extent(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def is_uniform(self) -> bool:
        """Whether the cells are equal, up to the rounding of their positions."""
        return bool(np.ptp(self.weights) <= 16 * EPS * np.abs(self.edges).max())

    def value(self, coordinate: Array) -> Array:
        """From the coordinate of distances to the user's."""
        return np.exp(coordinate) if self.is_log else coordinate

    def coordinate(self, value: Array) -> Array:
        """From the user's coordinate to that of distances."""
        if self.is_log and (value <= 0).any():
            raise InputError(f"{self.name!r} is a logarithmic axis, so its points must be positive.")
        return np.log(value) if self.is_log else value


class Grid(Immutable):
    """Cells with midpoints `.points` and sizes `.weights`, so that `(x * grid.weights).sum()` integrates `x`.

    `Grid(points)` takes increasing points, evenly spaced or not. Cells meet halfway between them, and the two end
    cells reach as far outward as inward. `gx * gy` is a product grid: its `.weights` has the grid's shape, and its
    `.points` has one more axis, for the coordinates.
    """

    axes: tuple[Axis, ...]

    def __init__(self, points: Any, name: str = "t") -> None:
        centers = as_array(points, "points")
        if centers.ndim != 1 or not centers.size:
            raise InputError(f"points has shape {centers.shape}, and must be a list. For 2-D, multiply grids: gx * gy.")
        steps = np.diff(centers)
        if (steps <= 0).any():
            index = int(np.argmax(steps <= 0)) + 1
            raise InputError(f"points must increase, and do not at index {index}. Sort them, and remove repeats.")
        first, last = (steps[0], steps[-1]) if steps.size else (1.0, 1.0)
        edges = np.r_[centers[0] - first / 2, centers[:-1] + steps / 2, centers[-1] + last / 2]
        self._set(axes=(Axis(str(name), centers, frozen(edges)),))

    @classmethod
    def uniform(cls, lo: float, hi: float, n: int, name: str = "t") -> "Grid":
        """`n` equal cells between `lo` and `hi`."""
        return _equal_cells(as_number(lo, "lo"), as_number(hi, "hi"), n, name, is_log=False)

    @classmethod
    def log(cls, lo: float, hi: float, n: int, name: str = "t") -> "Grid":
        """`n` cells between `lo` and `hi`, equal in `ln t`. Weights and distances are in `ln t`."""
        return _equal_cells(
            as_number(lo, "lo", positive=True), as_number(hi, "hi", positive=True), n, name, is_log=True
        )

    def __mul__(self, other: "Grid") -> "Grid":
        if not isinstance(other, Grid):
            return NotImplemented
        return from_axes(*self.axes, *other.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def is_uniform(self) -> bool:
        """Whether the cells are equal along every axis."""
        return all(axis.is_uniform for axis in self.axes)

    @property
    def name(self) -> str:
        return " × ".join(axis.name for axis in self.axes)

    @cached_property
    def points(self) -> Array:
        if self.ndim == 1:
            return self.axes[0].points
        return frozen(mesh([axis.points for axis in self.axes]).reshape(*self.shape, self.ndim))

    @cached_property
    def weights(self) -> Array:
        return frozen(reduce(np.multiply.outer, [axis.weights for axis in self.axes]))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Grid)
            and self.shape == other.shape
            and all(
                a.is_log == b.is_log and np.allclose(a.centers, b.centers, rtol=0, atol=1e-9 * a.weights.min())
                for a, b in zip(self.axes, other.axes, strict=True)
            )
        )

    def __hash__(self) -> int:
        return hash(self.shape)

    def __repr__(self) -> str:
        def describe(axis: Axis) -> str:
            lo, hi = axis.value(axis.edges[[0, -1]])
            kind = "log" if axis.is_log else "equal" if axis.is_uniform else "uneven"
            return f"{axis.name}: {axis.size} {kind} cells on [{lo:g}, {hi:g}]"

        return f"Grid({' × '.join(map(describe, self.axes))})"


def from_axes(*axes: Axis) -> Grid:
    """The product grid of `axes`."""
    grid = object.__new__(Grid)
    grid._set(axes=axes)
    return grid


def unit_grid(shape: tuple[int, ...]) -> Grid:
    """Equal cells on [0, 1] in each direction."""
    return from_axes(*(Grid.uniform(0, 1, n).axes[0] for n in shape))


def mesh(columns: list[Array]) -> Array:
    """Every combination of one value from each column, as rows, the last column running fastest."""
    return np.stack(np.meshgrid(*columns, indexing="ij"), axis=-1).reshape(-1, len(columns))


def as_grid(value: Any) -> Grid:
    """`value`, if it is a grid."""
    if not isinstance(value, Grid):
        raise InputError(
            f"grid must be a Grid; got {type(value).__name__}. Use Grid(points) or Grid.uniform(lo, hi, n)."
        )
    return value


def grid_or_shape(value: Any) -> Grid:
    """A grid, or equal cells on [0, 1] for a shape or a count."""
    if isinstance(value, Grid):
        return value
    return unit_grid(tuple(as_count(n, "grid") for n in (value if isinstance(value, tuple | list) else [value])))


def on_grid(value: Array, grid: Grid, name: str) -> Array:
    """A number, or one value for each cell, as a flat array with one entry for each cell."""
    if value.ndim == 0:
        return np.broadcast_to(value, (grid.size,))
    if value.shape not in {grid.shape, (grid.size,), (grid.size, 1), (1, grid.size)}:
        raise InputError(
            f"{name} has shape {value.shape}, but the grid has {grid.shape}. Give one value for each cell."
        )
    return value.reshape(-1)


def grid_coords(grid: Grid, taken: list[str]) -> dict[str, Any]:
    """A coordinate for each axis, under the axis's name unless that is taken or cannot be stored."""
    coords: dict[str, Any] = {}
    for axis in grid.axes:
        name = axis.name.replace("/", "∕").strip() or "t"  # NetCDF and DataTree read a slash as a path
        while name in taken or name in coords:
            name += "_"
        points = axis.points if axis.labels is None else list(axis.labels)
        coords[name] = (name, points, {"long_name": axis.name, "scale": "log" if axis.is_log else "linear"})
    return coords


def _equal_cells(lo: float, hi: float, n: int, name: str, *, is_log: bool) -> Grid:
    if not lo < hi:
        raise InputError(f"A grid needs lo < hi; got lo = {lo:g} and hi = {hi:g}.")
    first, last = np.log([lo, hi]) if is_log else (lo, hi)
    edges = np.linspace(first, last, as_count(n, "n") + 1)
    return from_axes(Axis(str(name), frozen((edges[:-1] + edges[1:]) / 2), frozen(edges), is_log))
