"""The Abel transform."""

from typing import Any

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import as_array
from bayesinv.domains.grid import Grid, as_grid
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix


class Abel(Matrix):
    """Integrals along chords through a body with circular symmetry: `y(s) = 2 ∫ x(r) r / √(r² - s²) dr` over `r > |s|`.

    `x` is constant in each ring, and zero outside them. Each entry is the exact length of a chord within a ring.

    Parameters
    ----------
    at : each chord's distance from the axis, on either side of it, or a `Grid` of those.
    grid : the rings, as a 1-D grid of radii. A cell that is centred on the axis is a disc.

    Examples
    --------
    >>> radii = bi.Grid.uniform(0, 1, 40, name="r")
    >>> forward = bi.operators.Abel(np.linspace(-1, 1, 101), radii)
    >>> projection = forward @ np.exp(-10 * radii.points**2)
    """

    grid: Grid

    def __init__(self, at: Any, grid: Grid) -> None:
        if as_grid(grid).ndim != 1:
            raise InputError(f"Abel needs a 1-D grid of radii; got {grid}. For an image, put it in a Kronecker.")
        places = np.atleast_1d(as_array(at.points if isinstance(at, Grid) else at, "at"))
        if places.ndim != 1 or not places.size:
            raise InputError(f"at has shape {places.shape}, and must be a list of one or more distances from the axis.")
        (axis,) = grid.axes
        if axis.points.min() < 0:
            raise InputError(
                f"The grid has the radius {axis.points.min():.4g}. Begin it at 0; at may have either sign."
            )
        memory.require(24 * len(places) * grid.size, f"A {len(places)} × {grid.size} Abel matrix", "Use fewer rings.")
        radii, offsets = axis.value(axis.edges), np.abs(places)[:, None]
        chords = 2 * np.sqrt(np.maximum(radii - offsets, 0) * np.abs(radii + offsets))
        super().__init__(as_array(np.abs(np.diff(chords)), "The chords"), grid, places)
