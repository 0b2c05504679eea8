"""Arrays on a mesh or at points. The first coordinate runs across the page and the second up it, as on a map.

A volume is shown by slices across its last coordinate.
"""

import itertools
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_array
from bayesinv._core.units import with_unit
from bayesinv.domains.base import Domain
from bayesinv.domains.mesh import Mesh
from bayesinv.errors import InputError
from bayesinv.plot import style


def levels(domain: Domain, slices: Any, count: int) -> list[float]:
    """Where a volume is cut: at `slices`, or else in the middle of `count` equal layers."""
    heights = (domain.nodes[domain.cells] if isinstance(domain, Mesh) else domain.locations)[..., -1]
    lo, hi = heights.min(), heights.max()
    chosen = lo + (np.arange(count) + 0.5) * (hi - lo) / count if slices is None else as_array(slices, "slices")
    for level in chosen.flat:
        if not lo <= level <= hi:
            raise InputError(f"{domain.names[-1]} = {level:g} lies outside the domain. Choose from {lo:g} to {hi:g}.")
    return [float(level) for level in chosen.flat]


def paint(ax: Any, values: Array, domain: Domain, level: float | None, **colours: Any) -> Any:
    """Draw `values`, in 3-D on the slice at `level`. Returns what a colour bar needs."""
    if not isinstance(domain, Mesh):
        drawn = _scatter(ax, values, domain, level, colours)
    elif level is not None:
        drawn = _slice(ax, values, domain, level, colours)
    elif domain.on == "nodes":
        drawn = ax.tripcolor(*domain.nodes.T, domain.cells, values, shading="gouraud", **colours)
    else:
        drawn = ax.tripcolor(*domain.nodes.T, domain.cells, facecolors=values, **colours)
    drawn.set_rasterized(True)
    labels = [style.text(with_unit(name, unit)) for name, unit in zip(domain.names, domain.units, strict=True)]
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.margins(0 if isinstance(domain, Mesh) else 0.03)
    return drawn


def _scatter(ax: Any, values: Array, domain: Domain, level: float | None, colours: dict[str, Any]) -> Any:
    """In 3-D, the points within about half their spacing of the slice."""
    near = np.ones(domain.size, dtype=bool)
    if level is not None:
        gaps = np.abs(domain.locations[:, -1] - level)
        near = gaps <= np.quantile(gaps, domain.size ** (-1 / 3))
    size = float(np.clip(2e4 / near.sum(), 1, 60))
    return ax.scatter(*domain.locations[near, :2].T, c=values[near], s=size, linewidths=0, **colours)


def _slice(ax: Any, values: Array, mesh: Mesh, level: float, colours: dict[str, Any]) -> Any:
    """The polygon in which the plane cuts each tetrahedron, in the colour of its middle."""
    from matplotlib.collections import PolyCollection

    heights = mesh.nodes[mesh.cells, 2] - level
    above = heights > 0 if heights.max() > 0 else heights >= 0
    cut = np.flatnonzero(above.any(axis=1) & ~above.all(axis=1))
    own = values[mesh.cells[cut]] if mesh.on == "nodes" else np.repeat(values[cut, None], 4, axis=1)
    corners = np.dstack([mesh.nodes[mesh.cells[cut], :2], own])
    a, b = np.array(list(itertools.combinations(range(4), 2))).T
    crosses = above[cut][:, a] != above[cut][:, b]
    fractions = heights[cut][:, a] / np.where(crosses, heights[cut][:, a] - heights[cut][:, b], 1)
    points = corners[:, a] + fractions[..., None] * (corners[:, b] - corners[:, a])
    middles = (points * crosses[..., None]).sum(axis=1) / crosses.sum(axis=1, keepdims=True)
    # An edge that is not cut repeats a corner of the polygon.
    points = np.where(crosses[..., None], points, points[np.arange(len(cut)), crosses.argmax(axis=1), None])[..., :2]
    angles = np.arctan2(*np.moveaxis(points - middles[:, None, :2], -1, 0))
    polygons = np.take_along_axis(points, angles.argsort(axis=1)[..., None], axis=1)
    drawn = PolyCollection(list(polygons), array=middles[:, 2], cmap=colours["cmap"], edgecolors="face", linewidths=0.2)
    drawn.set_clim(colours["vmin"], colours["vmax"])
    ax.add_collection(drawn)
    ax.autoscale_view()
    return drawn
