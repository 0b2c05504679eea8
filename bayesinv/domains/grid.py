"""Products of axes: the domain of curves, images and volumes."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, as_count, as_number, frozen
from bayesinv._core.units import split
from bayesinv.domains.active import ActiveCells
from bayesinv.domains.axis import Axis as Axis
from bayesinv.domains.base import Domain, as_domain, as_rows, free_name, weighted_rows
from bayesinv.domains.base import on_grid as on_grid
from bayesinv.domains.dates import as_dates
from bayesinv.errors import InputError


class Grid(Domain):
    """Cells with midpoints `.points` and sizes `.weights`, so that `(x * grid.weights).sum()` integrates `x`.

    Cells meet halfway between the points, and the two end cells reach as far outward as inward. `gx * gy` is a product
    grid: its `.weights` has the grid's shape, and its `.points` has one more axis, for the coordinates.

    Parameters
    ----------
    points : rising or falling, evenly spaced or not; `x` keeps their order. They may carry a Pint or Astropy unit. They
        may be dates (a time zone becomes UTC): weights, and a kernel's argument, are then in days since the first.
    name : what results and plots call the axis.

    Examples
    --------
    >>> wavenumbers = bi.Grid(np.linspace(4000, 400, 40), "wavenumber")
    >>> days = bi.Grid(np.arange("2020-01", "2020-03", dtype="datetime64[D]"), "date")
    >>> image = bi.Grid.uniform(0, 1, 30, "down") * bi.Grid.uniform(0, 2, 60, "across")
    """

    axes: tuple[Axis, ...]

    def __init__(self, points: Any, name: str = "t") -> None:
        self._set(axes=(Axis.through(points, name),))

    @classmethod
    def uniform(cls, lo: float, hi: float, n: int, name: str = "t") -> "Grid":
        """`n` equal cells from `lo` up to `hi`, which may be quantities or dates."""
        return _equal_cells(lo, hi, n, name, is_log=False)

    @classmethod
    def log(cls, lo: float, hi: float, n: int, name: str = "t") -> "Grid":
        """`n` cells from `lo` up to `hi`, equal in `ln t`. Weights and distances are in `ln t`."""
        return _equal_cells(lo, hi, n, name, is_log=True)

    def where(self, active: Any) -> ActiveCells:
        """The domain of some of the cells, such as those under topography.

        Parameters
        ----------
        active : True or False for each cell, shaped like the grid.

        Returns
        -------
        A domain on which `x` is flat, and holds the active cells in C order. Its `.expand(x)` gives the grid's shape.

        Examples
        --------
        >>> grid = bi.Grid.uniform(0, 100, 10, "depth") * bi.Grid.uniform(0, 400, 20, "east")
        >>> ground = grid.where(grid.points[..., 0] > 0.1 * grid.points[..., 1])
        """
        return ActiveCells(self, active)

    def __mul__(self, other: "Grid") -> "Grid":
        if not isinstance(other, Grid):
            return NotImplemented
        return from_axes(*self.axes, *other.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def extents(self) -> Array:
        return np.array([axis.extent for axis in self.axes])

    @property
    def labels(self) -> tuple[str, ...] | None:
        return self.axes[0].labels

    @property
    def product(self) -> "Grid":
        return self

    @property
    def embedding(self) -> tuple["Grid", Array]:
        return self, np.arange(self.size)

    @property
    def units(self) -> tuple[str | None, ...]:
        return tuple(axis.unit for axis in self.axes)

    @property
    def is_uniform(self) -> bool:
        return all(axis.is_uniform for axis in self.axes)

    @cached_property
    def points(self) -> Array:
        if self.ndim == 1:
            return self.axes[0].points
        return frozen(mesh([axis.value(axis.centers) for axis in self.axes]).reshape(*self.shape, self.ndim))

    @cached_property
    def weights(self) -> Array:
        return frozen(reduce(np.multiply.outer, [axis.weights for axis in self.axes]))

    @property
    def locations(self) -> Array:
        return mesh([axis.centers for axis in self.axes])

    @cached_property
    def pieces(self) -> Array:
        return frozen(np.zeros(self.size, dtype=int))

    def locate(self, places: Any, name: str = "places") -> Array:
        if self.ndim == 1 and np.shape(places)[-1:] != (1,):
            columns = [places]
        else:
            table: Any = places if hasattr(places, "shape") else np.array(places, dtype=object)
            as_rows(np.broadcast_to(0.0, table.shape), self.ndim, name)
            columns = [table.iloc[:, i] if hasattr(table, "columns") else _column(table, i) for i in range(self.ndim)]
        pairs = zip(self.axes, columns, strict=True)
        return np.column_stack([axis.coordinate(axis.numbers(t, name)).reshape(-1) for axis, t in pairs])

    def _length(self, value: Any, axis: int) -> Array:
        return self.axes[axis].length(value)

    def gradient(self) -> Any:
        """Forward differences over the distance between midpoints, with one element for each cell.

        The last cell along an axis has no difference along it: its row is zero.
        """
        blocks = []
        for i, axis in enumerate(self.axes):
            cells = sparse.eye_array(axis.size, format="csr")
            slopes = (cells[1:] - cells[:-1]).multiply(axis.sign / np.diff(axis.centers)[:, None])
            rows = [slopes, sparse.csr_array((1, axis.size))][:: axis.sign]
            blocks.append(along_axis(sparse.vstack(rows), self.shape, i))
        return sparse.vstack(blocks, format="csr")

    @property
    def gradient_weights(self) -> Array:
        return self.weights.reshape(-1)

    def interpolation(self, places: Any) -> Any:
        """Linear along each axis between midpoints, and extended straight to the edges of the grid."""
        return weighted_rows(*self.neighbours(places), self.size)

    def neighbours(self, places: Any) -> tuple[Array, Array]:
        """For each place, the flat cells about it and their weights in `interpolation`."""
        rows = self.locate(places)
        count = len(rows)
        cells, weights = np.zeros((count, 1), dtype=int), np.ones((count, 1))
        for axis, t in zip(self.axes, rows.T, strict=True):
            slack = 1e-9 * axis.extent
            if (outside := (t < axis.edges[0] - slack) | (t > axis.edges[-1] + slack)).any():
                first = int(np.argmax(outside))
                raise InputError(
                    f"Point {first} lies outside the grid: its {axis.name} is {axis.shown(axis.value(t[first]))}, and "
                    f"{self!r} does not reach that. Widen the grid, or leave the point out."
                )
            near, fractions = axis.neighbours(t)
            cells = (axis.size * cells[:, :, None] + near[:, None, :]).reshape(count, -1)
            weights = (weights[:, :, None] * fractions[:, None, :]).reshape(count, -1)
        return cells, weights

    def coords(self, taken: Collection[str] = ()) -> dict[str, Any]:
        coords: dict[str, Any] = {}
        for axis in self.axes:
            name = free_name(axis.name, [*taken, *coords])
            coords[name] = (name, axis.points if axis.labels is None else list(axis.labels), axis.attrs)
        return coords

    def describe(self, index: int) -> str:
        cells = np.unravel_index(index, self.shape)
        return ", ".join(axis.describe(int(i)) for axis, i in zip(self.axes, cells, strict=True))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Grid)
            and self.shape == other.shape
            and all(
                (a.is_log, a.sign) == (b.is_log, b.sign)
                and np.array_equal(a.dates, b.dates)  # type: ignore[arg-type]
                and (a.unit == b.unit or None in (a.unit, b.unit))
                and np.allclose(a.centers, b.centers, rtol=0, atol=1e-9 * a.weights.min())
                for a, b in zip(self.axes, other.axes, strict=True)
            )
        )

    def __hash__(self) -> int:
        return hash(self.shape)

    def __repr__(self) -> str:
        def describe(axis: Axis) -> str:
            lo, hi = axis.value(axis.edges[[0, -1]])
            kind = "log" if axis.is_log else "equal" if axis.is_uniform else "uneven"
            span = f"{lo:g}, {hi:g}" if axis.dates is None else f"{axis.describe(0)}, {axis.describe(-1)}"
            return f"{axis.label}: {axis.size} {kind} cells on [{span}]"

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


def kron(factors: list[Any]) -> Any:
    """The Kronecker product of sparse matrices."""
    return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors))


def along_axis(matrix: Any, shape: tuple[int, ...], axis: int) -> Any:
    """The sparse matrix that applies `matrix` along one axis of a flattened array."""
    return kron([sparse.eye_array(math.prod(shape[:axis])), matrix, sparse.eye_array(math.prod(shape[axis + 1 :]))])


def as_grid(value: Any) -> Grid:
    """`value`, if it is a product grid."""
    if (grid := as_domain(value).product) is None:
        raise InputError(
            f"This needs the rows and columns of a Grid, which {value!r} does not have. Use a Grid, or state the "
            "operator as a matrix with one column for each unknown."
        )
    return grid


def domain_or_shape(value: Any) -> Domain:
    """A domain, or equal cells on [0, 1] for a shape or a count."""
    if isinstance(value, Domain):
        return value
    return unit_grid(tuple(as_count(n, "grid") for n in (value if isinstance(value, tuple | list) else [value])))


def grid_or_shape(value: Any) -> Grid:
    """The same, where only a product grid will do."""
    return as_grid(domain_or_shape(value))


def _column(table: Any, index: int) -> Any:
    """One coordinate of all places. Rows of mixed dates and numbers hold objects, which each column sorts out."""
    column = (table.to_numpy() if hasattr(table, "iloc") else table)[..., index]
    return column.tolist() if getattr(column, "dtype", None) == np.dtype(object) else column


def _equal_cells(lo: Any, hi: Any, n: int, name: str, *, is_log: bool) -> Grid:
    start = None if is_log else as_dates(lo)
    ruler = Axis.through([0.0] if start is None else start.reshape(1), name)
    ruler = replace(ruler, unit=split(lo)[1] or split(hi)[1])
    lo = as_number(ruler.numbers(lo, "lo"), "lo", positive=is_log)
    hi = as_number(ruler.numbers(hi, "hi"), "hi", positive=is_log)
    if not lo < hi:
        raise InputError(
            f"A grid needs lo < hi; got lo = {lo:g} and hi = {hi:g}. For a falling axis, pass its points to Grid."
        )
    first, last = np.log([lo, hi]) if is_log else (lo, hi)
    edges = np.linspace(first, last, as_count(n, "n") + 1)
    centers = (edges[:-1] + edges[1:]) / 2
    if start is not None:
        return Grid(ruler.shown(centers), name)
    return from_axes(Axis(str(name), frozen(centers), frozen(edges), is_log, unit=ruler.unit))
