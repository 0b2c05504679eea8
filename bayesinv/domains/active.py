"""The active cells of a grid, as those under topography or within a coast."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from bayesinv._core.arrays import Array, frozen
from bayesinv._core.units import split
from bayesinv.domains.base import weighted_rows
from bayesinv.domains.irregular import Irregular, written
from bayesinv.errors import InputError

if TYPE_CHECKING:
    from bayesinv.domains.grid import Grid


class ActiveCells(Irregular):
    """What `Grid.where` gives. `x` is flat, and holds the cells of `.whole` at which `.active` is true, in C order."""

    counted = "cell"
    whole: "Grid"
    active: Array

    def __init__(self, whole: "Grid", active: Any) -> None:
        names = getattr(active, "dims", ())
        mask = np.array(split(active.transpose(*whole.names) if sorted(names) == sorted(whole.names) else active)[0])
        if mask.shape not in (whole.shape, (whole.size,)):
            raise InputError(
                f"active has shape {mask.shape}, but the grid has {whole.shape}. Give True or False for each cell."
            )
        if not np.isin(mask, (0, 1)).all() or not mask.any():
            raise InputError("active must be True or False in each cell, and True in at least one. Pass a comparison.")
        mask = frozen(mask.astype(bool).reshape(whole.shape))
        self._set(whole=whole, active=mask, _names=whole.names, _units=whole.units)
        self._set(_locations=frozen(whole.locations[mask.reshape(-1)]))

    @property
    def embedding(self) -> tuple["Grid", Array]:
        return self.whole, np.flatnonzero(self.active)

    def expand(self, x: Any, fill: float = np.nan) -> Array:
        """Values of the active cells, along the last axis of `x`, shaped like the whole grid with `fill` elsewhere."""
        values = np.asarray(x)
        if values.shape[-1:] != self.shape:
            raise InputError(f"x has shape {values.shape}, and its last axis must hold the {self.size} active cells.")
        filled = np.full(values.shape[:-1] + self.whole.shape, fill, dtype=float)
        filled[..., self.active] = values
        return filled

    @cached_property
    def points(self) -> Array:
        columns = [axis.value(t) for axis, t in zip(self.whole.axes, self.locations.T, strict=True)]
        return frozen(np.column_stack(columns) if len(columns) > 1 else columns[0])

    @cached_property
    def weights(self) -> Array:
        return frozen(self.whole.weights[self.active])

    @cached_property
    def extents(self) -> Array:
        pairs = zip(self.whole.axes, np.nonzero(self.active), strict=True)
        return frozen([axis.edges[cells.max() + 1] - axis.edges[cells.min()] for axis, cells in pairs])

    def locate(self, places: Any, name: str = "places") -> Array:
        return self.whole.locate(places, name)

    def describe(self, index: int) -> str:
        return self.whole.describe(self.embedding[1][index])

    @cached_property
    def links(self) -> Array:
        return frozen(self.gradient().indices.reshape(-1, 2))

    @cached_property
    def _gradient(self) -> Any:
        """That of the whole grid, with no difference where a neighbour is inactive."""
        cells = self.embedding[1]
        rows = self.whole.gradient()[np.add.outer(self.whole.size * np.arange(self.dimension), cells).reshape(-1)]
        inside = abs(rows) @ (1.0 * ~self.active.reshape(-1)) == 0
        matrix = sparse.csr_array(sparse.diags_array(1.0 * inside) @ rows[:, cells])
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    @property
    def gradient_weights(self) -> Array:
        return self.weights

    def interpolation(self, places: Any) -> Any:
        """That of the whole grid. Beside inactive cells it is a weighted mean of the active neighbours."""
        cells, weights = self.whole.neighbours(places)
        known = self.active.reshape(-1)[cells]
        weights = np.where(known.all(axis=1, keepdims=True), weights, np.maximum(weights, 0) * known)
        if (lost := np.flatnonzero(weights.sum(axis=1) < 1e-9)).size:
            place = [axis.value(t) for axis, t in zip(self.whole.axes, self.locate(places)[lost[0]], strict=True)]
            raise InputError(
                f"Point {lost[0]}, at {written(np.array(place))}, lies among inactive cells, where there is no x. "
                "Make its cell active, or leave the point out."
            )
        numbers = np.maximum(np.cumsum(self.active) - 1, 0)
        return weighted_rows(numbers[cells], weights / weights.sum(axis=1, keepdims=True), self.size)

    def geometry(self) -> dict[str, Any]:
        axes = {f"domain_axis_{i}": axis for i, axis in enumerate(self.whole.axes)}
        coords = {name: (name, axis.points, axis.attrs) for name, axis in axes.items()}
        return coords | {"domain_active": (tuple(axes), self.active.astype(np.int8))}

    def _arrays(self) -> list[Array]:
        return [self.locations, self.active]

    def __repr__(self) -> str:
        return f"{self.whole!r}.where({self.size} active cells)"
