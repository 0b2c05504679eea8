"""How far down a quantity stays at or above a threshold, under each place."""

from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_array
from bayesinv._core.units import magnitude
from bayesinv.domains import simplices
from bayesinv.domains.base import Domain, as_rows
from bayesinv.domains.mesh import Mesh
from bayesinv.errors import InputError


def deepest(domain: Domain, excess: Array, axis: int | str, *, up: bool, at: Any) -> Array:
    """The coordinate along `axis` of the deepest point where the flat `excess` is not negative; NaN if there is none.

    A grid has one answer for each column of cells, and a mesh one for each of the horizontal places `at`.
    """
    vertical, sign = domain.axis_number(axis), -1 if up else 1
    if domain.embedding is not None and at is None:
        depths = _in_columns(domain, excess, vertical, sign)
    elif isinstance(domain, Mesh) and at is not None:
        places = as_array(magnitude(at, domain.units[0], "at"), "at")
        depths = _in_mesh(domain, excess, vertical, sign, as_rows(places, domain.dimension - 1, "at"))
        depths = depths.reshape(places.shape[:-1] if domain.dimension > 2 else -1)
    elif isinstance(domain, Mesh):
        raise InputError(
            f"{domain!r} has no columns of cells. Give the horizontal places, such as the stations, as at."
        )
    elif domain.embedding is not None:
        raise InputError("at is for a Mesh. A grid has an answer for each of its columns of cells: leave at out.")
    else:
        raise InputError(f"{domain!r} has no cells to look down through. Look at .variance_reduction() instead.")
    return np.where(np.isfinite(depths), sign * depths, np.nan)


def _in_columns(domain: Domain, excess: Array, vertical: int, sign: int) -> Array:
    assert domain.embedding is not None
    whole, active = domain.embedding
    reached = np.zeros(whole.size, dtype=bool)
    reached[active] = excess >= 0
    columns = np.moveaxis(reached.reshape(whole.shape), vertical, -1)
    edges = sign * whole.axes[vertical].value(whole.axes[vertical].edges)
    return np.asarray(np.where(columns, np.maximum(edges[:-1], edges[1:]), -np.inf).max(axis=-1))


def _in_mesh(mesh: Mesh, excess: Array, vertical: int, sign: int, places: Array) -> Array:
    """Down a vertical line, a cell's barycentric coordinates and `excess` are linear, and none may be negative."""
    values = excess[mesh.cells] if mesh.on == "nodes" else np.repeat(excess[:, None], mesh.dimension + 1, axis=1)
    reached = values.max(axis=1) >= 0
    values, corners = values[reached], mesh.nodes[mesh.cells[reached]]
    slack = 1e-9 + simplices.rounding(corners)
    corners = np.dstack([np.delete(corners, vertical, axis=2), sign * corners[..., vertical]])
    lo, hi = corners[..., :-1].min(axis=1), corners[..., :-1].max(axis=1)
    depths = np.empty(len(places))
    for i, place in enumerate(places):
        near = np.flatnonzero(((lo <= place) & (place <= hi)).all(axis=1))
        first, own = corners[near, 0], values[near]
        inverses = np.linalg.inv(corners[near, 1:] - first[:, None])
        # Each condition is `start + slope · t ≥ 0`, at the depth `t` below the cell's first corner.
        starts, slopes = np.einsum("ci,cij->cj", place - first[:, :-1], inverses[:, :-1]), inverses[:, -1]
        rises, give = own[:, 1:] - own[:, :1], slack[near]
        starts = np.column_stack(
            [starts + give[:, None], 1 + give - starts.sum(1), own[:, 0] + np.vecdot(rises, starts)]
        )
        slopes = np.column_stack([slopes, -slopes.sum(1), np.vecdot(rises, slopes)])
        limits = -starts / np.where(slopes, slopes, 1)
        top = np.where(slopes > 0, limits, -np.inf).max(axis=1)
        bottom = np.where(slopes < 0, limits, np.inf).min(axis=1)
        is_met = (top <= bottom) & ((slopes != 0) | (starts >= 0)).all(axis=1)
        depths[i] = (first[:, -1] + bottom)[is_met].max(initial=-np.inf)
    return depths
