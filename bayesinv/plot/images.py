"""Pictures of results on 2-D and 3-D grids.

The first axis of the grid runs down the page and the second across it, as in `imshow`; a logarithmic first axis runs
upward. A volume is shown by slices across its first axis.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesinv.arrays import Array, as_array, as_count, as_number, one_of
from bayesinv.errors import InputError
from bayesinv.grid import Axis, Grid, as_grid, from_axes, on_grid
from bayesinv.plot import style
from bayesinv.plot.curves import curve
from bayesinv.summary import Summary, summarize

_COLUMNS, _SLICES, _WIDTH = 4, 3, 3.3


@dataclass(frozen=True)
class _Panel:
    """Panels with the same `scale` share their colours, and that is the label of their colour bar."""

    title: str
    values: Array
    scale: str
    colours: str = "viridis"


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

    `slices` lists where a volume is cut, in the units of its first axis. `origin="lower"` makes the vertical axis run
    upward. `ax` is one axes, which gets the mean alone, or one for each panel. Returns the axes.
    """
    summary = summarize(result, prob, as_count(draws, "draws", least=0))
    label, truth = summary.label, _truth(summary, truth)
    shown = [_Panel(summary.name, summary.mean, label)]
    if ax is None or np.size(ax) > 1:
        shown[:0] = [] if truth is None else [_Panel("truth", truth, label)]
        if summary.std is not None:
            shown.append(_Panel("posterior std", summary.std, f"std of {label}", "magma"))
        if summary.draws is not None:
            shown += [_Panel(f"draw {i + 1}", draw, label) for i, draw in enumerate(summary.draws)]
    return _show(shown, summary.grid, slices, origin, ax)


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
    shown = [_Panel(name, _shaped(values, grid, name), label) for name, values in images.items()]
    shown += [] if std is None else [_Panel("posterior std", _shaped(std, grid, "std"), f"std of {label}", "magma")]
    return _show(shown, grid, slices, origin, ax)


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
    cells = {i: _cell(axes[i], place) for i, place in zip(others, places, strict=True)}
    index = (..., *(cells.get(i, slice(None)) for i in range(len(axes))))

    def cut(values: Any) -> Any:
        return None if values is None else np.asarray(values)[index]

    arrays = {"mean": whole.mean, "band": whole.band, "draws": whole.draws, "truth": _truth(whole, truth)}
    line = replace(whole, grid=from_axes(axes[along]), std=None, **{k: cut(v) for k, v in arrays.items()})
    ax = curve(line, prob, ax)
    ax.set_title(style.text(", ".join(_place(axes[i], cell) for i, cell in cells.items())))
    return ax


def _truth(summary: Summary, given: Any) -> Array | None:
    return summary.truth if given is None else _shaped(given, summary.grid, "truth")


def _shaped(values: Any, grid: Grid, name: str) -> Array:
    return on_grid(as_array(values, name), grid, name).reshape(grid.shape)


def _cell(axis: Axis, place: float | None) -> int:
    """The cell that holds `place`; by default the middle one."""
    if place is None:
        return axis.size // 2
    lo, hi = axis.value(axis.edges[[0, -1]])
    if not lo <= as_number(place, axis.name) <= hi:
        raise InputError(f"{axis.name} = {place:g} lies outside the grid. Choose a place from {lo:g} to {hi:g}.")
    return int(np.searchsorted(axis.value(axis.edges[1:-1]), place))


def _place(axis: Axis, cell: int) -> str:
    return f"{axis.name} = {axis.points[cell]:.4g}"


def _show(shown: list[_Panel], grid: Grid, slices: Any, origin: str | None, ax: Any) -> Any:
    if grid.ndim not in (2, 3):
        raise InputError(f"An image needs a grid of 2 or 3 axes; this one has {grid.ndim}. For a curve, use plot.band.")
    if grid.ndim == 2 and slices is not None:
        raise InputError("slices is for volumes, and this grid has 2 axes. For a line through it, use plot.section.")
    down, across = grid.axes[-2:]
    origin = one_of(origin or ("lower" if down.is_log else "upper"), "origin", ("upper", "lower"))
    limits = {}
    for scale in {panel.scale for panel in shown}:
        leading = [panel.values for panel in shown if panel.scale == scale][:2]
        limits[scale] = float(np.min(leading)), float(np.max(leading))
    # A std's colours start from zero, so that a slight variation, or Monte Carlo noise, does not look large.
    limits |= {panel.scale: (0.0, limits[panel.scale][1]) for panel in shown if panel.colours == "magma"}
    columns = len(shown) if grid.ndim == 3 else -(-len(shown) // -(-len(shown) // _COLUMNS))
    if grid.ndim == 3:
        shown = _sliced(shown, grid.axes[0], slices, _SLICES if ax is None else np.size(ax) // len(shown))
    # Cells keep their shape where the two axes could be lengths in one unit.
    ratio = down.extent / across.extent
    to_scale = not (down.is_log or across.is_log) and 1 / 4 <= ratio <= 2
    axes = _axes(len(shown), columns, ratio if to_scale else 1.0) if ax is None else np.ravel(ax)
    if len(axes) != len(shown):
        titles = "; ".join(panel.title for panel in shown)
        raise InputError(f"There are {len(shown)} panels ({titles}) and {len(axes)} axes. Give one for each.")
    for own, panel in zip(axes, shown, strict=True):
        _draw(own, panel, down, across, limits[panel.scale])
        own.set_ylim(down.value(down.edges[[0, -1] if origin == "lower" else [-1, 0]]))
        own.set_aspect("equal" if to_scale else "auto")
    return axes if ax is None else ax


def _sliced(shown: list[_Panel], axis: Axis, slices: Any, count: int) -> list[_Panel]:
    if slices is None:
        count = min(max(count, 1), axis.size)
        cells = [axis.size * (2 * i + 1) // (2 * count) for i in range(count)]
    else:
        cells = [_cell(axis, place) for place in as_array(slices, "slices").reshape(-1)]
    return [_Panel(f"{p.title}, {_place(axis, i)}", p.values[i], p.scale, p.colours) for i in cells for p in shown]


def _axes(count: int, columns: int, ratio: float) -> Array:
    import matplotlib.pyplot as plt

    rows = -(-count // columns)
    figure = plt.figure(figsize=((_WIDTH + 1.4) * columns, (0.88 * _WIDTH * ratio + 0.8) * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)], dtype=object)


def _draw(ax: Any, panel: _Panel, down: Axis, across: Axis, limits: tuple[float, float]) -> None:
    lo, hi = limits
    colours = {"cmap": panel.colours, "vmin": lo, "vmax": hi}
    if all(axis.is_uniform and not axis.is_log for axis in (down, across)):  # much faster than a mesh
        drawn = ax.imshow(panel.values, extent=(*across.edges[[0, -1]], *down.edges[[-1, 0]]), **colours)
    else:
        drawn = ax.pcolormesh(across.value(across.edges), down.value(down.edges), panel.values, **colours)
        drawn.set_rasterized(True)
        ax.set(xscale="log" if across.is_log else "linear", yscale="log" if down.is_log else "linear")
    ax.set(title=style.text(panel.title), xlabel=style.text(across.name), ylabel=style.text(down.name))
    beyond = ("neither", "min", "max", "both")[int(panel.values.min() < lo) + 2 * int(panel.values.max() > hi)]
    bar = ax.inset_axes((1.03, 0, 0.045, 1))
    ax.figure.colorbar(drawn, cax=bar, label=style.text(panel.scale), extend=beyond)
