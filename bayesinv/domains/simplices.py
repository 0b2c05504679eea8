"""The geometry of triangles and tetrahedra. `corners` is shaped (cell, corner, coordinate)."""

import itertools
import math

import numpy as np
from scipy.spatial import KDTree

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.fields import BLOCK


def volumes(corners: Array) -> Array:
    """The length, area or volume of each."""
    return np.asarray(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(corners.shape[2]))


def rounding(corners: Array) -> Array:
    """The fraction of each cell's volume that is uncertain, because the places of its corners are rounded."""
    dimension = corners.shape[2]
    widths, noise = np.ptp(corners, axis=1), 8 * EPS * np.abs(corners).max(axis=1)
    error = sum(noise[:, i] * np.delete(widths, i, axis=1).prod(axis=1) for i in range(dimension))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.nan_to_num(error / volumes(corners), nan=np.inf, posinf=np.inf))


def subsets(cells: Array, size: int) -> Array:
    """Each cell's edges (`size` 2) or faces, as sorted rows of nodes, cell by cell."""
    return np.sort(cells[:, list(itertools.combinations(range(cells.shape[1]), size))].reshape(-1, size), axis=1)


def lumped(cells: Array, sizes: Array, count: int) -> Array:
    """For each of `count` nodes, its equal part of the size of each cell that it belongs to."""
    return np.asarray(np.bincount(cells.reshape(-1), np.repeat(sizes, cells.shape[1]), count) / cells.shape[1])


def find(corners: Array, places: Array) -> tuple[Array, Array]:
    """The cell that holds each place, and its barycentric coordinates there.

    The search ends at the first place that lies in no cell, and that one has the first -1.
    """
    tree, slack = KDTree(corners.mean(axis=1)), 1e-9 + rounding(corners)
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    found, weights = np.full(len(places), -1), np.zeros((len(places), corners.shape[1]))

    def search(rows: Array, cells: Array) -> None:
        inner = np.einsum("pci,pcij->pcj", places[rows, None] - corners[cells, 0], inverses[cells])
        barycentric = np.concatenate([1 - inner.sum(axis=2, keepdims=True), inner], axis=2)
        depth = barycentric.min(axis=2) + slack[cells]
        best = np.arange(len(rows)), depth.argmax(axis=1)
        found[rows], weights[rows] = np.where(depth[best] >= 0, cells[best], -1), barycentric[best]

    for nearest in (min(8, len(corners)), min(128, len(corners))):
        todo = np.flatnonzero(found < 0)
        for start in range(0, len(todo), BLOCK // 1024):
            rows = todo[start : start + BLOCK // 1024]
            search(rows, tree.query(places[rows], nearest)[1].reshape(len(rows), -1))
    for row in np.flatnonzero(found < 0):  # beside much smaller cells, the nearest centres may all mislead
        search(np.array([row]), np.arange(len(corners))[None])
        if found[row] < 0:
            break
    return found, weights
