"""Kronecker products that are never formed. Vectors lie along the last axis."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from bayesinv.arrays import Array
from bayesinv.linalg.roots import times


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
