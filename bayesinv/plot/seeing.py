"""What the data can see of `x`."""

from typing import Any

import numpy as np

from bayesinv.assess import learning
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.engines.gaussian.factor.choose import has_closed_form
from bayesinv.errors import InputError
from bayesinv.plot import style
from bayesinv.plot.images import panels
from bayesinv.problem import as_problem


def resolution(posterior: Any, cells: Any = None, *, ax: Any = None) -> Any:
    """Plot how the estimate would show a unit spike in each of some `cells` (flat indices; in 2-D, their sum).

    `posterior` is a closed form, or its problem. Returns the axes.
    """
    posterior = _closed_form(posterior)
    grid = posterior.grid
    if cells is None:
        along = [
            np.unique((np.array([0.1, 0.5, 0.9] if grid.ndim == 1 else [0.25, 0.75]) * n).astype(int))
            for n in grid.shape
        ]
        cells = np.ravel_multi_index(np.meshgrid(*along), grid.shape)
    spikes = {cell: posterior.resolution(cell) for cell in np.ravel(cells).tolist()}
    label = "response to a unit spike"
    if grid.ndim > 1:
        return panels({"resolution": np.sum(list(spikes.values()), axis=0)}, grid, label=label, ax=ax)
    ax = style.axes(ax)
    for number, (cell, response) in enumerate(spikes.items()):
        color, dashes = style.OTHERS[number % len(style.OTHERS)], style.DASHES[number % len(style.DASHES) - 1]
        ax.plot(grid.points, response, color=color, ls=dashes, label=f"spike at {grid.points[cell]:.3g}")
        ax.axvline(grid.points[cell], color=color, lw=0.6)
    style.along(ax, grid.axes[0])
    ax.set_ylabel(label)
    style.legend(ax)
    return ax


def variance_reduction(posterior: Any, *, ax: Any = None) -> Any:
    """Plot the share of the prior's variance that the data remove in each cell, at the scales of `map_estimate`.

    Where it is near zero the prior sets `x`. Directions that the prior leaves flat do not count. Returns the axes.
    """
    posterior = _closed_form(posterior)
    peak, grid = posterior.mixture.peak, posterior.grid
    share = learning.variance_reduction(peak.spectrum, np.exp(-peak.scales.peak[1]))
    label = "share of the prior variance removed"
    if grid.ndim > 1:
        return panels({"variance reduction": share}, grid, label=label, ax=ax)
    ax = style.axes(ax)
    ax.plot(grid.points, share, color=style.POSTERIOR, lw=2)
    style.along(ax, grid.axes[0])
    ax.set(ylabel=label, ylim=(0, 1.03))
    return ax


def _closed_form(result: Any) -> Posterior:
    if isinstance(result, Posterior):
        return result
    problem = as_problem(getattr(result, "problem", result))
    if not has_closed_form(problem):
        raise InputError("This picture needs a linear-Gaussian problem with a closed form. Use check for others.")
    return Posterior(problem)
