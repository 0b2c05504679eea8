"""Pictures of results on 2-D and 3-D grids."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_array, as_count, one_of
from bayesinv._summary import Summary, summarize
from bayesinv.domains.grid import Grid, as_grid, from_axes, on_grid
from bayesinv.errors import InputError
from bayesinv.plot import style
from bayesinv.plot.curves import curve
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

    The first of two axes runs down the page, as in `imshow`, unless it is logarithmic or `origin="lower"`. `slices`
    lists where a volume is cut, in the units of its first axis.
    `ax` is one axes, which gets the mean alone, or one for each panel. Returns the axes.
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
    grid: Grid,
    *,
    std: Any = None,
    label: str = "x",
    slices: Any = None,
    origin: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot named arrays side by side, and a `std` after them. Returns the axes.

    The first two arrays set the one colour scale, so that a wild estimate cannot wash out the others. A colour bar
    ends in a point where values lie beyond it. The other arguments are those of `image`.
    """
    grid = as_grid(grid)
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
    ax: Any = None,
) -> Any:
    """Plot one line of cells through an image or a volume, with its band. Returns the axes.

    The line runs along `axis`, a number or a name. `at` holds its place on each other axis, by default the middle.
    """
    whole = summarize(result, prob, as_count(draws, "draws", least=0))
    axes = whole.grid.axes
    numbers = {a.name: i for i, a in enumerate(axes)} | {str(i): i % len(axes) for i in range(-len(axes), len(axes))}
    along = numbers[one_of(str(axis), "axis", numbers)]
    others = [i for i in range(len(axes)) if i != along]
    places = [None] * len(others) if at is None else as_array(at, "at").reshape(-1).tolist()
    if len(places) != len(others):
        raise InputError(f"at has {len(places)} values. Give one for each of the {len(others)} other axes.")
    cells = {i: cell_at(axes[i], place) for i, place in zip(others, places, strict=True)}
    index = (..., *(cells.get(i, slice(None)) for i in range(len(axes))))

    def cut(values: Any) -> Any:
        return None if values is None else np.asarray(values)[index]

    arrays = {"mean": whole.mean, "band": whole.band, "draws": whole.draws, "truth": _truth(whole, truth)}
    line = replace(whole, grid=from_axes(axes[along]), std=None, **{k: cut(v) for k, v in arrays.items()})
    ax = curve(line, prob, ax)
    ax.set_title(style.text(", ".join(place_of(axes[i], cell) for i, cell in cells.items())))
    return ax


def _truth(summary: Summary, given: Any) -> Array | None:
    return summary.truth if given is None else _shaped(given, summary.grid, "truth")


def _shaped(values: Any, grid: Grid, name: str) -> Array:
    return on_grid(as_array(values, name), grid, name).reshape(grid.shape)


def _std(std: Array, label: str) -> Tile:
    """Its colours start from zero, so that a slight variation, or Monte Carlo noise, does not look large."""
    return Tile("posterior std", std, f"std of {label}", "magma", (0.0, float(std.max())))
