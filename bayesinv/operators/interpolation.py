"""Readings of `x` itself, at places of their own."""

from typing import Any

from bayesinv._core.arrays import frozen
from bayesinv.domains.base import Domain, as_domain
from bayesinv.errors import InputError
from bayesinv.operators.base import Matrix


class Interpolation(Matrix):
    """Reads `x` at scattered places. With a `Matern` prior, the posterior is that of kriging.

    It is linear between the midpoints of a grid and within the cells of a mesh, so the cells should be small beside
    the features of `x`. Places may repeat. One outside the domain is an error that names it.

    Parameters
    ----------
    places : an (m, dimension) array in the domain's coordinates, or on one axis a list. Units and dates are converted,
        and the columns of a table are matched by name if they have the domain's names.
    grid : a `Grid`, its active cells, a `Mesh` or `Points`.

    Examples
    --------
    >>> grid = bi.Grid.uniform(0, 1, 8, "north") * bi.Grid.uniform(0, 1, 8, "east")
    >>> forward = bi.operators.Interpolation([[0.1, 0.2], [0.5, 0.7], [0.9, 0.3]], grid)
    >>> problem = bi.Problem(forward, [1.0, 1.4, 0.6])
    """

    def __init__(self, places: Any, grid: Domain) -> None:
        grid = as_domain(grid)
        if set(grid.names) <= set(getattr(places, "columns", ())) and len(set(grid.names)) == grid.dimension:
            places = places[list(grid.names)]
        rows = grid.locate(places)
        if not len(rows):
            raise InputError("places is empty. Give the place of each reading.")
        if (embedding := grid.embedding) is not None:  # plots show the user's coordinates
            for column, axis in zip(rows.T, embedding[0].axes, strict=True):
                column[:] = axis.value(column)
        super().__init__(grid.interpolation(places), grid, frozen(rows[:, 0] if grid.dimension == 1 else rows))
