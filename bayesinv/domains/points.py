"""Scattered places."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from bayesinv._core.arrays import EPS, Array, as_positive, frozen
from bayesinv.domains import simplices
from bayesinv.domains.base import on_grid, weighted_rows
from bayesinv.domains.irregular import Irregular, fitted_planes, read_coordinates, unique_pairs, written
from bayesinv.errors import InputError


class Triangulation(NamedTuple):
    """Simplices of the points, in the line, plane or space that the rows of `frame` span.

    `twins` names, for each point, the corner that stands for it: itself, unless its place is repeated.
    """

    frame: Array
    corners: Array
    cells: Array
    twins: Array


class Points(Irregular):
    """Places with no cells between them, such as stations or wells. `x` holds one value for each.

    Neighbours and interpolation are those of the Delaunay triangulation, in up to 3 dimensions. A `Matern` prior needs
    neither, and takes any number of dimensions and repeated places.

    Parameters
    ----------
    coordinates : an (n, dimension) array or table, or a list. It may carry a Pint or Astropy unit.
    weights : the area or volume that each point stands for. By default its part of the triangulation.
    names : the name of each coordinate. By default those of a table's columns, or x, y and z.

    Examples
    --------
    >>> wells = bi.Points([[0, 0], [10, 0], [3, 8], [9, 9]])
    >>> problem = bi.Problem(np.eye(4)[:3], [1.0, 1.2, 0.7], grid=wells)
    """

    counted = "point"
    _weights: Array | None

    def __init__(self, coordinates: Any, *, weights: Any = None, names: Any = None) -> None:
        rows, names, unit = read_coordinates(coordinates, "coordinates", names)
        self._set(_locations=rows, _names=names, _units=(unit,) * len(names))
        self._set(_weights=None if weights is None else on_grid(as_positive(weights, "weights"), self, "weights"))

    @cached_property
    def extents(self) -> Array:
        widths = np.ptp(self.locations, axis=0)
        return frozen(widths if widths.any() else widths + 1)

    @property
    def _rounding(self) -> float:
        return 1e-12 * self.extent + 16 * EPS * float(np.abs(self.locations).max())

    @cached_property
    def triangulation(self) -> Triangulation | None:
        """None where the points coincide, or span more than 3 dimensions."""
        shifted = self.locations - self.locations[0]
        directions = np.linalg.svd(shifted, full_matrices=False)[2]
        frame = directions[np.abs(shifted @ directions.T).max(axis=0) > self._rounding]
        if not 1 <= len(frame) <= 3:
            return None
        frame = np.eye(self.dimension) if len(frame) == self.dimension else frame
        places = shifted @ frame.T
        if len(frame) == 1:
            order = np.unique(places[:, 0], return_index=True)[1]
            cells = np.column_stack([order[:-1], order[1:]])
        else:
            cells = Delaunay(places / self.extent).simplices
        cells = cells[simplices.rounding(places[cells] + self.locations[0] @ frame.T) < 1]  # a lattice has flat ones
        used = np.unique(cells)
        return Triangulation(frame, places[cells], cells, used[KDTree(places[used]).query(places)[1]])

    @cached_property
    def weights(self) -> Array:
        if self._weights is not None:
            return self._weights
        if (found := self.triangulation) is None:
            return frozen(np.full(self.size, self.extents[self.extents > 0].prod() / self.size))
        sizes = simplices.lumped(found.cells, simplices.volumes(found.corners), self.size)
        return frozen(np.bincount(found.twins, sizes)[found.twins] / np.bincount(found.twins)[found.twins])

    @cached_property
    def links(self) -> Array:
        if (found := self.triangulation) is None:
            raise InputError(f"{self!r} has no neighbours: they need 1 to 3 dimensions. Use a Matern prior.")
        if (repeats := np.flatnonzero(found.twins != np.arange(self.size))).size:
            raise InputError(
                f"Points {repeats[0]} and {found.twins[repeats[0]]} are both at {written(self.locations[repeats[0]])}, "
                "so x has no gradient between them. List each place once, and read it as often as it was measured "
                "with operators.Interpolation; or use a Matern prior."
            )
        return unique_pairs(simplices.subsets(found.cells, 2))

    @cached_property
    def _gradient(self) -> Any:
        """On each link, the mean of the fitted gradients at its ends, with its part along it set by the difference.

        The fit alone would be blind to values that alternate between neighbours.
        """
        differences = self.differences()
        steps = differences @ self.locations
        lengths = np.linalg.norm(steps, axis=1)
        along = [sparse.diags_array(direction) for direction in (steps / lengths[:, None]).T]
        slopes = fitted_planes(self.locations, self.locations, abs(differences).T @ abs(differences))[1:]
        means = [abs(differences) / 2 @ slope for slope in slopes]
        excess = sparse.diags_array(1 / lengths) @ differences - sum(a @ m for a, m in zip(along, means, strict=True))
        return sparse.vstack([mean + a @ excess for a, mean in zip(along, means, strict=True)], format="csr")

    @property
    def gradient_weights(self) -> Array:
        degrees = np.bincount(self.links.reshape(-1), minlength=self.size)
        return np.asarray((self.weights[self.links] / degrees[self.links]).sum(axis=1))

    def interpolation(self, places: Any) -> Any:
        """The value at one of the points, and elsewhere in their convex hull linear within the triangulation."""
        rows = self.locate(places)
        gaps, nearest = KDTree(self.locations).query(rows)
        between = np.flatnonzero(gaps > self._rounding)
        if not between.size:
            return weighted_rows(nearest[:, None], np.ones((len(rows), 1)), self.size)
        if (found := self.triangulation) is None:
            raise _outside(between[0], rows, "is none of the points")
        shifted = rows[between] - self.locations[0]
        flat = shifted @ found.frame.T
        cells, fractions = simplices.find(found.corners, flat)
        cells[np.abs(shifted - flat @ found.frame).max(axis=1) > 16 * self._rounding] = -1
        if (cells < 0).any():
            raise _outside(between[np.argmin(cells)], rows, "lies outside the hull of the points")
        columns = np.repeat(nearest[:, None], fractions.shape[1], axis=1)
        weights = np.full(columns.shape, 1 / fractions.shape[1])
        columns[between], weights[between] = found.cells[cells], fractions
        return weighted_rows(columns, weights, self.size)

    def geometry(self) -> dict[str, Any]:
        weights = {} if self._weights is None else {"domain_weights": ("domain_point", self._weights)}
        return self._stored_points(self.locations) | weights

    def _arrays(self) -> list[Array]:
        return [self.locations]

    def __repr__(self) -> str:
        return f"Points({self.size} in {self.dimension}-D)"


def _outside(index: int, rows: Array, fact: str) -> InputError:
    return InputError(
        f"Point {index}, at {written(rows[index])}, {fact}, so x cannot be read there. Add it to the Points, or "
        "leave it out."
    )
