"""What the data can see of `x`."""

from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import mesh
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.engines.gaussian.factor.choose import has_closed_form
from bayesinv.errors import InputError
from bayesinv.plot import style
from bayesinv.plot.curves import horizontal
from bayesinv.plot.images import panels
from bayesinv.problem import as_problem


def resolution(posterior: Any, cells: Any = None, *, ax: Any = None) -> Any:
    """Plot how the estimate would show a unit spike in each of some cells; in an image, their sum.

    Parameters
    ----------
    posterior : a closed form, or its problem.
    cells : their flat indices. By default a few that are spread over the domain.
    ax : the axes to draw on.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = bi.plot.resolution(bi.gallery.gravity(16, rng=0), [4, 8])
    """
    posterior = _closed_form(posterior)
    grid = posterior.grid
    spikes = {cell: posterior.resolution(cell) for cell in np.ravel(_spread(grid) if cells is None else cells).tolist()}
    label = "response to a unit spike"
    if not grid.is_curve:
        return panels({"resolution": np.sum(list(spikes.values()), axis=0)}, grid, label=label, ax=ax)
    ax = style.axes(ax)
    for number, (cell, response) in enumerate(spikes.items()):
        color, dashes = style.OTHERS[number % len(style.OTHERS)], style.DASHES[number % len(style.DASHES) - 1]
        ax.plot(grid.points, response, color=color, ls=dashes, label=f"spike at {grid.describe(cell)}")
        ax.axvline(grid.points[cell], color=color, lw=0.6)
    horizontal(ax, grid)
    ax.set_ylabel(label)
    style.legend(ax)
    return ax


def _spread(grid: Domain) -> Array:
    fractions = np.array([0.1, 0.5, 0.9] if grid.dimension == 1 else [0.25, 0.75])
    if grid.product is not None:
        return np.unique(
            np.ravel_multi_index(np.meshgrid(*((fractions * n).astype(int) for n in grid.shape)), grid.shape)
        )
    places = mesh(list(np.quantile(grid.locations, fractions, axis=0).T))
    return np.unique([((grid.locations - place) ** 2).sum(axis=1).argmin() for place in places])


def variance_reduction(posterior: Any, *, ax: Any = None) -> Any:
    """Plot the fraction of the prior's variance that the data remove in each cell, at the scales of `map_estimate`.

    Where it is near zero the prior sets `x`. Directions that the prior leaves flat do not count.

    Parameters
    ----------
    posterior : a closed form, or its problem.
    ax : the axes to draw on.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> ax = bi.plot.variance_reduction(bi.gallery.gravity(16, rng=0))
    """
    posterior = _closed_form(posterior)
    grid, fraction = posterior.grid, posterior.variance_reduction()
    label = "fraction of the prior variance removed"
    if not grid.is_curve:
        return panels({"variance reduction": fraction}, grid, label=label, ax=ax)
    ax = style.axes(ax)
    ax.plot(grid.points, fraction, color=style.POSTERIOR, lw=2)
    horizontal(ax, grid)
    ax.set(ylabel=label, ylim=(0, 1.03))
    return ax


def _closed_form(result: Any) -> Posterior:
    if isinstance(result, Posterior):
        return result
    problem = as_problem(getattr(result, "problem", result))
    if not has_closed_form(problem):
        raise InputError("This picture needs a linear-Gaussian problem with a closed form. Use check for others.")
    return Posterior(problem)
