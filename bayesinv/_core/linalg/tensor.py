"""Kronecker products that are never formed. Vectors lie along the last axis."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.roots import times


def along_each(maps: Sequence[Callable[[Array], Array]], sizes: Sequence[int], vectors: Array) -> Array:
    """The Kronecker product of linear `maps`, which take vectors of these `sizes`, applied to flat vectors."""
    leading = vectors.shape[:-1]
    fields = vectors.reshape(math.prod(leading), *sizes)
    for product in reversed(maps):
        fields = np.moveaxis(product(fields), -1, 1)
    return fields.reshape(*leading, math.prod(fields.shape[1:]))


def kron_times(matrices: Sequence[Array], vectors: Array) -> Array:
    """`(M₁ ⊗ M₂ ⊗ ...) v`."""
    return along_each([partial(times, matrix) for matrix in matrices], [m.shape[1] for m in matrices], vectors)


def outer(vectors: Sequence[Array]) -> Array:
    """The Kronecker product of vectors."""
    return np.asarray(reduce(np.multiply.outer, vectors)).reshape(-1)


def separated(field: Array) -> list[Array] | None:
    """One vector for each axis, whose outer product is `field` to rounding, or None if there are none."""
    peak: Any = np.unravel_index(np.argmax(np.abs(field)), field.shape)
    if not field[peak]:
        return None
    lines = [field[(*peak[:i], slice(None), *peak[i + 1 :])] / (field[peak] if i else 1) for i in range(field.ndim)]
    # Each entry must be right on its own scale, short of those that are too small to count beside the largest.
    allowed = 256 * EPS * np.abs(field) + EPS**2 * np.abs(field[peak])
    return lines if (np.abs(outer(lines).reshape(field.shape) - field) <= allowed).all() else None
