"""Regions `normals @ u + offsets ≥ 0`, whose `normals` are rows of unit length."""

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg import convex
from bayesinv.errors import InputError


def half_spaces(rows: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The normals and offsets of `lower ≤ rows @ u ≤ upper`. Infinite limits and rows of zeros are left out."""
    normals, offsets = np.vstack([rows, -rows]), np.r_[-lower, upper]
    norms = np.linalg.norm(normals, axis=1)
    if (offsets[norms == 0] < 0).any():
        raise _empty()
    real = np.isfinite(offsets) & (norms > 0)
    return np.ascontiguousarray(normals[real] / norms[real, None]), offsets[real] / norms[real]


def interior_point(normals: Array, offsets: Array) -> Array:
    """A short `u` that lies strictly inside."""
    size = normals.shape[1]
    for margin in 10.0 ** -np.arange(1, 8, 2):
        with np.errstate(all="ignore"):  # where there is no such point, the search overflows
            u = convex.minimize(np.eye(size), np.zeros(size), inequalities=(normals, margin - offsets)).x
        if (normals @ u + offsets > 0).all():
            return u
    raise _empty()


def _empty() -> InputError:
    return InputError(
        "No x that the prior allows lies inside the bounds: its covariance is singular, and its range misses them. "
        "Widen the bounds, move the mean, or use a shorter length."
    )
