"""What domains share that are no product of axes: a flat `x`, and a list of places."""

from abc import abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, as_array, frozen
from bayesinv._core.units import magnitude, split
from bayesinv.domains.base import Domain, as_rows, free_name, weighted_rows
from bayesinv.errors import InputError


class Irregular(Domain):
    """A domain on which `x` is flat, and `links` say which values are neighbours."""

    counted: str
    """What the values of `x` lie on, in the singular."""
    _locations: Array
    _names: tuple[str, ...]
    _units: tuple[str | None, ...]

    @property
    @abstractmethod
    def links(self) -> Array:
        """The pairs of neighbours, as rows."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self._locations),)

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    @property
    def units(self) -> tuple[str | None, ...]:
        return self._units

    @property
    def locations(self) -> Array:
        return self._locations

    @property
    def points(self) -> Array:
        return self._locations[:, 0] if self.dimension == 1 else self._locations

    def locate(self, places: Any, name: str = "places") -> Array:
        return as_rows(as_array(magnitude(places, self.units[0], name), name), self.dimension, name)

    def coords(self, taken: Collection[str] = ()) -> dict[str, Any]:
        name = free_name(self.counted, taken)
        return {name: (name, np.arange(self.size), {"long_name": self.counted})}

    def _stored_points(self, points: Array) -> dict[str, Any]:
        attrs = {"names": list(self.names)} | ({"units": self.units[0]} if self.units[0] else {})
        return {"domain_points": (("domain_point", "domain_coordinate"), points, attrs)}

    def differences(self) -> Any:
        """The sparse matrix of the difference along each link."""
        return weighted_rows(self.links, np.tile([-1.0, 1.0], (len(self.links), 1)), self.size)

    def gradient(self) -> Any:
        return self._gradient

    @property
    @abstractmethod
    def _gradient(self) -> Any:
        """`gradient`, found once."""

    @abstractmethod
    def _arrays(self) -> list[Array]:
        """What it was made from."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Irregular) or type(other) is not type(self) or other.counted != self.counted:
            return False
        return all(map(np.array_equal, self._arrays(), other._arrays()))

    def __hash__(self) -> int:
        return hash(self.shape)


def read_coordinates(value: Any, name: str, names: Any) -> tuple[Array, tuple[str, ...], str | None]:
    """Places as rows, with the name of each coordinate and their unit. A table's columns supply names."""
    numbers, unit = split(value)
    rows = as_array(numbers, name)
    if rows.ndim not in (1, 2) or not rows.size:
        raise InputError(f"{name} has shape {rows.shape}. Give one row for each place, and a column for each axis.")
    rows = rows.reshape(len(rows), -1)
    count = rows.shape[1]
    if names is None and all(isinstance(column, str) for column in getattr(value, "columns", [0])):
        names = value.columns
    if names is None:
        names = "xyz"[:count] if count <= 3 else [f"x{i}" for i in range(count)]
    elif isinstance(names, str):
        names = [names]
    if len(names) != count or len(set(names)) != count:
        raise InputError(
            f"names is {list(names)}, and {name} has {count} coordinates. Give a different name for each of them."
        )
    return frozen(rows), tuple(map(str, names)), unit


def fitted_planes(targets: Array, places: Array, near: Any) -> list[Any]:
    """The matrices of the value, and of each slope, at `targets` of planes that are fitted to values at `places`.

    A row of the sparse `near` marks the places that a target's plane is fitted to. Where these hardly span the space,
    as at an edge, the places of the targets that share one of them are added.
    """
    for _ in range(2):
        own, other = sparse.coo_array(near).coords
        steps, counts = places[other] - targets[own], np.maximum(np.bincount(own, minlength=len(targets)), 1)
        means = np.column_stack([np.bincount(own, step, len(targets)) for step in steps.T]) / counts[:, None]
        steps -= means[own]
        moments = np.zeros((len(targets), steps.shape[1], steps.shape[1]))
        np.add.at(moments, own, steps[:, :, None] * steps[:, None, :])
        inverses = np.linalg.pinv(moments, 1e-10, hermitian=True)
        slopes = np.matmul(inverses[own], steps[:, :, None])[..., 0]
        values = 1 / counts[own] - np.vecdot(slopes, means[own])
        spans = np.vecdot(moments, inverses).sum(axis=1) > steps.shape[1] - 0.5
        poor = ~spans | (np.bincount(own, np.abs(values), len(targets)) > 3)
        near = near + sparse.diags_array(1.0 * poor) @ near @ near.T @ near
    return [sparse.csr_array((weights, (own, other)), near.shape) for weights in (values, *slopes.T)]


def written(place: Array) -> str:
    """A place in a message, with digits enough for map coordinates."""
    return "(" + ", ".join(f"{value:.10g}" for value in place) + ")"


def unique_pairs(pairs: Array) -> Array:
    """Each unordered pair once."""
    return frozen(np.unique(np.sort(pairs, axis=1), axis=0))
