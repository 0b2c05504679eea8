"""Arrays on a domain, side by side, each with its colour bar.

The first axis of the grid runs down the page and the second across it, as in `imshow`; a logarithmic first axis runs
upward. A volume is shown by slices across its first axis. For meshes and points, see `maps`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_number, one_of
from bayesinv.domains.axis import Axis
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError
from bayesinv.plot import maps, style
from bayesinv.plot.curves import filled, horizontal, in_order

_COLUMNS, _WIDTH = 3, 3.3


@dataclass(frozen=True)
class Tile:
    """Tiles with the same `scale` have the same colours, and that is the label of their colour bar.

    Where `limits` are left out, the first two tiles of a scale set them.
    """

    title: str
    values: Array
    scale: str
    colours: str = "viridis"
    limits: tuple[float, float] | None = None
    level: float | None = None  # of a slice through a mesh or points


def cell_at(axis: Axis, place: Any) -> int:
    """The cell that holds `place`; by default the middle one."""
    if place is None:
        return axis.size // 2
    ends, value = np.sort(axis.value(axis.edges[[0, -1]])), as_number(axis.numbers(place, axis.name), axis.name)
    if not ends[0] <= value <= ends[1]:
        given, lo, hi = (f"{t:g}" if axis.dates is None else t for t in axis.shown(np.r_[value, ends]))
        raise InputError(f"{axis.name} = {given} lies outside the grid. Choose a place from {lo} to {hi}.")
    return int(np.searchsorted(axis.edges[1:-1], axis.coordinate(np.array(value))))


def place_of(axis: Axis, cell: int) -> str:
    """A cell's place, as a title gives it."""
    return f"{axis.name} = {axis.describe(cell)} {axis.unit or ''}".strip()


def show(
    tiles: list[Tile],
    grid: Domain,
    *,
    slices: Any = None,
    origin: str | None = None,
    ax: Any = None,
    cuts: int = 3,
    to_scale: bool = True,
) -> Any:
    """Draw the tiles, and return their axes. With no `slices`, a volume is cut at `cuts` places."""
    dimension = grid.dimension
    if dimension == 1 and not grid.is_curve:
        return _lines(tiles, grid, style.axes(ax))
    if dimension not in (2, 3):
        raise InputError(f"An image needs a grid of 2 or 3 axes; this one has {dimension}. For a curve, use plot.band.")
    if dimension == 2 and slices is not None:
        raise InputError("slices is for volumes, and this grid has 2 axes. For a line through it, use plot.section.")
    tiles = [replace(tile, limits=tile.limits or _limits(tiles, tile.scale)) for tile in tiles]
    columns = len(tiles) if dimension == 3 else -(-len(tiles) // -(-len(tiles) // _COLUMNS))
    cuts = max(cuts if ax is None else np.size(ax) // len(tiles), 1)
    paint: Callable[..., Any]
    if grid.embedding is None:
        (width, height), is_lower = grid.extents[:2], True
        paint = partial(_on_map, grid)
        if dimension == 3:
            levels = maps.levels(grid, slices, cuts)
            tiles = [replace(t, title=f"{t.title}, {grid.names[2]} = {z:g}", level=z) for z in levels for t in tiles]
    else:
        *leading, down, across = grid.embedding[0].axes
        width, height, is_lower = across.extent, down.extent, down.is_log or down.sign < 0
        paint = partial(_on_grid, down, across)
        to_scale = to_scale and all(not a.is_log and a.dates is None and a.unit == down.unit for a in (down, across))
        tiles = [replace(tile, values=filled(grid, tile.values)) for tile in tiles]
        tiles = _sliced(tiles, leading[0], slices, cuts) if leading else tiles
    origin = one_of(origin or ("lower" if is_lower else "upper"), "origin", ("upper", "lower"))
    # Cells keep their shape where the two axes could be lengths in one unit.
    to_scale = to_scale and width / 4 <= height <= 2 * width
    axes = _axes(len(tiles), columns, height / width if to_scale else 1.0) if ax is None else np.ravel(ax)
    if len(axes) != len(tiles):
        titles = "; ".join(tile.title for tile in tiles)
        raise InputError(f"There are {len(tiles)} panels ({titles}) and {len(axes)} axes. Give one for each.")
    for own, tile in zip(axes, tiles, strict=True):
        _draw(own, tile, paint)
        own.yaxis.set_inverted(origin == "upper")
        own.set_aspect("equal" if to_scale else "auto")
    return axes if ax is None else ax


def _lines(tiles: list[Tile], domain: Domain, ax: Any) -> Any:
    for tile in tiles:
        ax.plot(*in_order(domain, tile.values), label=style.text(tile.title))
    horizontal(ax, domain)
    ax.set_ylabel(style.text(tiles[0].scale))
    style.legend(ax)
    return ax


def _limits(tiles: list[Tile], scale: str) -> tuple[float, float]:
    leading = [tile.values for tile in tiles if tile.scale == scale][:2]
    return float(np.nanmin(leading)), float(np.nanmax(leading))


def _sliced(tiles: list[Tile], axis: Axis, slices: Any, count: int) -> list[Tile]:
    if slices is None:
        count = min(count, axis.size)
        cells = [axis.size * (2 * i + 1) // (2 * count) for i in range(count)]
    else:
        cells = [cell_at(axis, place) for place in (slices if np.ndim(slices) else [slices])]
    return [replace(t, title=f"{t.title}, {place_of(axis, i)}", values=t.values[i]) for i in cells for t in tiles]


def _axes(count: int, columns: int, ratio: float) -> Array:
    import matplotlib.pyplot as plt

    rows = -(-count // columns)
    figure = plt.figure(figsize=((_WIDTH + 1.4) * columns, (0.88 * _WIDTH * ratio + 0.8) * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)], dtype=object)


def _on_map(domain: Domain, ax: Any, tile: Tile, **colours: Any) -> Any:
    return maps.paint(ax, tile.values, domain, tile.level, **colours)


def _on_grid(down: Axis, across: Axis, ax: Any, tile: Tile, **colours: Any) -> Any:
    x, y = (axis.shown(axis.value(axis.edges)) for axis in (across, down))
    if all(axis.is_uniform and not axis.is_log and axis.dates is None for axis in (down, across)):  # much the faster
        drawn = ax.imshow(tile.values, extent=(*x[[0, -1]], *y[[-1, 0]]), **colours)
    else:
        drawn = ax.pcolormesh(x, y, tile.values, **colours)
        drawn.set_rasterized(True)
    if down.is_log:
        ax.set_yscale("log")
    if down.dates is not None:
        style.dated(ax.yaxis)
    style.along(ax, across)
    ax.set(ylabel=style.text(down.label), ylim=np.sort(y[[0, -1]]))
    return drawn


def _draw(ax: Any, tile: Tile, paint: Callable[..., Any]) -> None:
    assert tile.limits is not None
    lo, hi = tile.limits
    drawn = paint(ax, tile, cmap=tile.colours, vmin=lo, vmax=hi)
    ax.set_title(style.text(tile.title))
    beyond = ("neither", "min", "max", "both")[int((tile.values < lo).any()) + 2 * int((tile.values > hi).any())]
    bar = ax.inset_axes((1.03, 0, 0.045, 1))
    ax.figure.colorbar(drawn, cax=bar, label=style.text(tile.scale), extend=beyond)
