"""Arrays on a 2-D or 3-D grid, side by side, each with its colour bar.

The first axis of the grid runs down the page and the second across it, as in `imshow`; a logarithmic first axis runs
upward. A volume is shown by slices across its first axis.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_array, as_number, one_of
from bayesinv.domains.grid import Axis, Grid
from bayesinv.errors import InputError
from bayesinv.plot import style

_COLUMNS, _WIDTH = 3, 3.3


@dataclass(frozen=True)
class Tile:
    """Tiles with the same `scale` share their colours, and that is the label of their colour bar.

    Where `limits` are left out, the first two tiles of a scale set them.
    """

    title: str
    values: Array
    scale: str
    colours: str = "viridis"
    limits: tuple[float, float] | None = None


def cell_at(axis: Axis, place: float | None) -> int:
    """The cell that holds `place`; by default the middle one."""
    if place is None:
        return axis.size // 2
    lo, hi = axis.value(axis.edges[[0, -1]])
    if not lo <= as_number(place, axis.name) <= hi:
        raise InputError(f"{axis.name} = {place:g} lies outside the grid. Choose a place from {lo:g} to {hi:g}.")
    return int(np.searchsorted(axis.value(axis.edges[1:-1]), place))


def place_of(axis: Axis, cell: int) -> str:
    """A cell's place, as a title gives it."""
    return f"{axis.name} = {axis.points[cell]:.4g}"


def show(
    tiles: list[Tile],
    grid: Grid,
    *,
    slices: Any = None,
    origin: str | None = None,
    ax: Any = None,
    cuts: int = 3,
    to_scale: bool = True,
) -> Any:
    """Draw the tiles, and return their axes. With no `slices`, a volume is cut at `cuts` places."""
    if grid.ndim not in (2, 3):
        raise InputError(f"An image needs a grid of 2 or 3 axes; this one has {grid.ndim}. For a curve, use plot.band.")
    if grid.ndim == 2 and slices is not None:
        raise InputError("slices is for volumes, and this grid has 2 axes. For a line through it, use plot.section.")
    down, across = grid.axes[-2:]
    origin = one_of(origin or ("lower" if down.is_log else "upper"), "origin", ("upper", "lower"))
    tiles = [replace(tile, limits=tile.limits or _limits(tiles, tile.scale)) for tile in tiles]
    columns = len(tiles) if grid.ndim == 3 else -(-len(tiles) // -(-len(tiles) // _COLUMNS))
    if grid.ndim == 3:
        tiles = _sliced(tiles, grid.axes[0], slices, cuts if ax is None else np.size(ax) // len(tiles))
    # Cells keep their shape where the two axes could be lengths in one unit.
    ratio = down.extent / across.extent
    to_scale = to_scale and not (down.is_log or across.is_log) and 1 / 4 <= ratio <= 2
    axes = _axes(len(tiles), columns, ratio if to_scale else 1.0) if ax is None else np.ravel(ax)
    if len(axes) != len(tiles):
        titles = "; ".join(tile.title for tile in tiles)
        raise InputError(f"There are {len(tiles)} panels ({titles}) and {len(axes)} axes. Give one for each.")
    for own, tile in zip(axes, tiles, strict=True):
        _draw(own, tile, down, across)
        own.set_ylim(down.value(down.edges[[0, -1] if origin == "lower" else [-1, 0]]))
        own.set_aspect("equal" if to_scale else "auto")
    return axes if ax is None else ax


def _limits(tiles: list[Tile], scale: str) -> tuple[float, float]:
    leading = [tile.values for tile in tiles if tile.scale == scale][:2]
    return float(np.nanmin(leading)), float(np.nanmax(leading))


def _sliced(tiles: list[Tile], axis: Axis, slices: Any, count: int) -> list[Tile]:
    if slices is None:
        count = min(max(count, 1), axis.size)
        cells = [axis.size * (2 * i + 1) // (2 * count) for i in range(count)]
    else:
        cells = [cell_at(axis, place) for place in as_array(slices, "slices").reshape(-1)]
    return [replace(t, title=f"{t.title}, {place_of(axis, i)}", values=t.values[i]) for i in cells for t in tiles]


def _axes(count: int, columns: int, ratio: float) -> Array:
    import matplotlib.pyplot as plt

    rows = -(-count // columns)
    figure = plt.figure(figsize=((_WIDTH + 1.4) * columns, (0.88 * _WIDTH * ratio + 0.8) * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)], dtype=object)


def _draw(ax: Any, tile: Tile, down: Axis, across: Axis) -> None:
    assert tile.limits is not None
    lo, hi = tile.limits
    colours = {"cmap": tile.colours, "vmin": lo, "vmax": hi}
    if all(axis.is_uniform and not axis.is_log for axis in (down, across)):  # much faster than a mesh
        drawn = ax.imshow(tile.values, extent=(*across.edges[[0, -1]], *down.edges[[-1, 0]]), **colours)
    else:
        drawn = ax.pcolormesh(across.value(across.edges), down.value(down.edges), tile.values, **colours)
        drawn.set_rasterized(True)
        ax.set_yscale("log" if down.is_log else "linear")
    style.along(ax, across)
    ax.set(title=style.text(tile.title), ylabel=style.text(down.name))
    beyond = ("neither", "min", "max", "both")[int((tile.values < lo).any()) + 2 * int((tile.values > hi).any())]
    bar = ax.inset_axes((1.03, 0, 0.045, 1))
    ax.figure.colorbar(drawn, cax=bar, label=style.text(tile.scale), extend=beyond)
