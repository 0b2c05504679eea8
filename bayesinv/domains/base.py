"""What priors, engines and plots know of the places on which the unknown lives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesinv._core.arrays import Array, as_array, frozen, one_of
from bayesinv._core.immutable import Immutable
from bayesinv._core.units import magnitude
from bayesinv.errors import InputError

if TYPE_CHECKING:
    from bayesinv.domains.grid import Grid


class Domain(Immutable, ABC):
    """The places of `x`: a `Grid`, its active cells, a `Mesh` or `Points`. Each is passed as `grid=`.

    Attributes
    ----------
    shape, size, ndim : those of the array `x`, which is flat on every domain but a product grid.
    dimension : the number of coordinates of a place.
    points : the place of each value of `x`, in the user's coordinates.
    weights : the length, area or volume that each value stands for, so that `(x * weights).sum()` integrates `x`.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The name of each coordinate."""

    @property
    @abstractmethod
    def points(self) -> Array: ...

    @property
    @abstractmethod
    def weights(self) -> Array: ...

    @property
    @abstractmethod
    def locations(self) -> Array:
        """The points as `(size, dimension)` numbers between which distances are taken: `ln t` on a logarithmic axis."""

    @property
    @abstractmethod
    def extents(self) -> Array:
        """The width of the domain along each coordinate of `locations`."""

    @abstractmethod
    def locate(self, places: Any, name: str = "places") -> Array:
        """Places in the user's coordinates, as rows like those of `locations`."""

    @abstractmethod
    def gradient(self) -> Any:
        """The sparse `G` for which `(G @ x).reshape(dimension, -1)` holds the gradient of a flat `x` on each element.

        The elements tile the domain, and `gradient_weights` are their sizes. `G` is blind only to `levels`.
        """

    @property
    @abstractmethod
    def gradient_weights(self) -> Array:
        """The size of each element of `gradient`, so that `∫ f(∇x) ≈ Σ gradient_weights · f(G x)`."""

    @abstractmethod
    def interpolation(self, places: Any) -> Any:
        """The sparse matrix that reads a flat `x` at `places`. A place outside the domain is an error."""

    @abstractmethod
    def coords(self, taken: Collection[str] = ()) -> dict[str, Any]:
        """For xarray: a coordinate for each axis of the array `x`, in order, under names that are not `taken`."""

    def geometry(self) -> dict[str, Any]:
        """For xarray: the variables that `stored.restore` needs, besides the `coords`, to make this domain again."""
        return {}

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def name(self) -> str:
        return " × ".join(self.names)

    @property
    def extent(self) -> float:
        """The largest of the `extents`."""
        return float(self.extents.max())

    @property
    def units(self) -> tuple[str | None, ...]:
        """The unit of each coordinate, or None."""
        return (None,) * self.dimension

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The name of each value of `x`, where these are named parameters."""
        return None

    @property
    def product(self) -> "Grid | None":
        """The domain as a product of axes, if it is one. Fast paths ask for this."""
        return None

    @property
    def embedding(self) -> "tuple[Grid, Array] | None":
        """If the values of `x` are cells of a product grid, all or some: that grid, and their flat indices in it."""
        return None

    @property
    def is_uniform(self) -> bool:
        """Whether it is a product grid whose cells are equal along every axis."""
        return False

    @property
    def is_curve(self) -> bool:
        """Whether it is a grid of one axis, so that neighbours in `x` are neighbours in space."""
        return self.product is not None and self.ndim == 1

    @cached_property
    def pieces(self) -> Array:
        """For each value of a flat `x`, the number of the connected piece of the domain in which it lies."""
        links = abs(self.gradient())
        return frozen(connected_components(sparse.csr_array(links.T @ links), directed=False)[1])

    @property
    def levels(self) -> Array:
        """Orthonormal columns, each constant on one of the `pieces`: the null space of `gradient`."""
        counts = np.bincount(self.pieces)
        return np.asarray((self.pieces[:, None] == np.arange(len(counts))) / np.sqrt(counts))

    def axis_number(self, axis: int | str) -> int:
        """The number of an axis that is given by its name or its number."""
        numbers = {name: i for i, name in enumerate(self.names)}
        numbers |= {str(i): i % self.dimension for i in range(-self.dimension, self.dimension)}
        return numbers[one_of(str(axis), "axis", numbers)]

    def length(self, value: Any, axis: int | None = None) -> Array:
        """A quantity or a time span, as a distance along one coordinate. With no `axis`, it must suit them all."""
        chosen = range(self.dimension) if axis is None else [axis]
        lengths = [self._length(value, i) for i in chosen]
        if not np.allclose(lengths, lengths[0], rtol=1e-12, atol=0):
            raise InputError(f"The axes have different units, {self.units}. Give a length for each axis.")
        return lengths[0]

    def _length(self, value: Any, axis: int) -> Array:
        return as_array(magnitude(value, self.units[axis], "length", power=1), "length")

    def describe(self, index: int) -> str:
        """The place of one value of a flat `x`, for a message or a label."""
        place = self.points.reshape(self.size, -1)[index]
        return ", ".join(f"{value:.7g}" for value in place)


def as_domain(value: Any) -> Domain:
    """`value`, if it is a domain."""
    if not isinstance(value, Domain):
        raise InputError(
            f"grid must be a Grid, a Mesh or Points; got {type(value).__name__}. "
            "Use Grid(points) or Grid.uniform(lo, hi, n)."
        )
    return value


def on_grid(value: Array, grid: Domain, name: str) -> Array:
    """A number, or one value for each cell, as a flat array with one entry for each cell."""
    if value.ndim == 0:
        return np.broadcast_to(value, (grid.size,))
    if value.shape not in {grid.shape, (grid.size,), (grid.size, 1), (1, grid.size)}:
        raise InputError(
            f"{name} has shape {value.shape}, but the grid has {grid.shape}. Give one value for each cell."
        )
    return value.reshape(-1)


def free_name(name: str, taken: Collection[str]) -> str:
    """`name`, changed as little as makes it one that xarray can store and that is not `taken`."""
    name = name.replace("/", "∕").strip() or "t"  # NetCDF and DataTree read a slash as a path
    while name in taken:
        name += "_"
    return name


def weighted_rows(columns: Array, weights: Array, size: int) -> Any:
    """The sparse matrix whose row `i` has `weights[i]` at `columns[i]`. Repeated columns add up."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    matrix = sparse.csr_array((weights.reshape(-1), (rows, columns.reshape(-1))), (len(columns), size))
    matrix.eliminate_zeros()
    return matrix


def as_rows(places: Array, dimension: int, name: str) -> Array:
    """Places as an `(m, dimension)` array. In one dimension a list will do, and one place may come alone."""
    if dimension == 1 and places.ndim < 2:
        return places.reshape(-1, 1)
    if places.shape[-1:] != (dimension,):
        raise InputError(f"{name} has shape {places.shape}, and its last axis must hold {dimension} coordinates.")
    return places.reshape(-1, dimension)
