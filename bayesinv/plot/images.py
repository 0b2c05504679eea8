"""Pictures of results in two and three dimensions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_array, as_count
from bayesinv._summary import Summary, summarize
from bayesinv.domains.base import Domain, as_domain, on_grid
from bayesinv.domains.grid import from_axes
from bayesinv.errors import InputError
from bayesinv.plot import style
from bayesinv.plot.curves import curve, filled
from bayesinv.plot.tiles import Tile, cell_at, place_of, show


def image(
    result: Any,
    *,
    prob: float = 0.95,
    draws: int = 0,
    truth: Any = None,
    slices: Any = None,
    origin: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the truth if it is known, the mean and some `draws` on one colour scale, and the std on another.

    On a grid the first of two axes runs down the page, as in `imshow`. On a mesh or points the first coordinate runs
    across the page and the second up it, as on a map.

    Parameters
    ----------
    result, prob, draws, truth : as for `plot.band`.
    slices : where a volume is cut: along the first axis of a grid, or the last coordinate of a mesh or points.
    origin : `"upper"` or `"lower"`: where the vertical coordinate is least.
    ax : one axes, which gets the mean alone, or one for each panel.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> wells = bi.Points([[0, 0], [10, 0], [3, 8], [9, 9]])
    >>> problem = bi.Problem(np.eye(4), [1.0, 1.2, 0.7, 0.4], grid=wells, prior=bi.priors.Matern(length=5.0))
    >>> axes = bi.plot.image(bi.posterior(problem))
    """
    summary = summarize(result, prob, as_count(draws, "draws", least=0))
    label, truth = summary.label, _truth(summary, truth)
    shown = [Tile(summary.name, summary.mean, label)]
    if ax is None or np.size(ax) > 1:
        shown[:0] = [] if truth is None else [Tile("truth", truth, label)]
        if summary.std is not None:
            shown.append(_std(summary.std, label))
        if summary.draws is not None:
            shown += [Tile(f"draw {i + 1}", draw, label) for i, draw in enumerate(summary.draws)]
    return show(shown, summary.grid, slices=slices, origin=origin, ax=ax)


def panels(
    images: Mapping[str, Any],
    grid: Domain,
    *,
    std: Any = None,
    label: str = "x",
    slices: Any = None,
    origin: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot named arrays side by side, and a `std` after them.

    The first two arrays set the one colour scale, so that a wild estimate cannot wash out the others. A colour bar
    ends in a point where values lie beyond it.

    Parameters
    ----------
    images : arrays by name, each with one value for each cell.
    grid : their domain.
    std : one more array, which gets colours of its own.
    label : of the colour bar.
    slices, origin, ax : as for `plot.image`.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> axes = bi.plot.panels({"ramp": np.arange(9)}, bi.Grid([0, 1, 2]) * bi.Grid([0, 1, 2]))
    """
    grid = as_domain(grid)
    if not images:
        raise InputError('There is nothing to plot. Give arrays by name, as {"estimate": x}.')
    shown = [Tile(name, _shaped(values, grid, name), label) for name, values in images.items()]
    shown += [] if std is None else [_std(_shaped(std, grid, "std"), label)]
    return show(shown, grid, slices=slices, origin=origin, ax=ax)


def section(
    result: Any,
    at: Any = None,
    *,
    axis: int | str = -1,
    prob: float = 0.95,
    draws: int = 0,
    truth: Any = None,
    simultaneous: bool = False,
    ax: Any = None,
) -> Any:
    """Plot one line of cells through an image or a volume, with its band.

    Parameters
    ----------
    result, prob, draws, truth, ax : as for `plot.band`. The result lies on a grid, or on its active cells.
    at : the line's place on each other axis. By default the middle.
    axis : the number or the name of the axis along which it runs.
    simultaneous : whether the band is to hold the whole image at once, and not each cell by itself.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> grid = bi.Grid([0, 1, 2], "depth") * bi.Grid([0, 1, 2], "east")
    >>> problem = bi.Problem(np.eye(9), np.arange(9) % 4, grid=grid, prior=bi.priors.Matern(length=1.0))
    >>> ax = bi.plot.section(bi.posterior(problem), at=1, axis="east")
    """
    whole = summarize(result, prob, as_count(draws, "draws", least=0), simultaneous=simultaneous)
    if whole.grid.embedding is None:
        raise InputError(f"{whole.grid!r} has no lines of cells. For x along a line of places, use posterior.at.")
    axes, along = whole.grid.embedding[0].axes, whole.grid.embedding[0].axis_number(axis)
    others = [i for i in range(len(axes)) if i != along]
    places = [None] * len(others) if at is None else list(at) if isinstance(at, list | tuple) or np.ndim(at) else [at]
    if len(places) != len(others):
        raise InputError(f"at has {len(places)} values. Give one for each of the {len(others)} other axes.")
    cells = {i: cell_at(axes[i], place) for i, place in zip(others, places, strict=True)}
    index = (..., *(cells.get(i, slice(None)) for i in range(len(axes))))

    def cut(values: Any) -> Any:
        return None if values is None else filled(whole.grid, values)[index]

    arrays = {"mean": whole.mean, "band": whole.band, "draws": whole.draws, "truth": _truth(whole, truth)}
    line = replace(whole, grid=from_axes(axes[along]), std=None, **{k: cut(v) for k, v in arrays.items()})
    ax = curve(line, prob, ax, simultaneous=simultaneous)
    ax.set_title(style.text(", ".join(place_of(axes[i], cell) for i, cell in cells.items())))
    return ax


def _truth(summary: Summary, given: Any) -> Array | None:
    return summary.truth if given is None else _shaped(given, summary.grid, "truth")


def _shaped(values: Any, grid: Domain, name: str) -> Array:
    return on_grid(as_array(values, name), grid, name).reshape(grid.shape)


def _std(std: Array, label: str) -> Tile:
    """Its colours start from zero, so that a slight variation, or Monte Carlo noise, does not look large."""
    return Tile("posterior std", std, f"std of {label}", "magma", (0.0, float(std.max())))
