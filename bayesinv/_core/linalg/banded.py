"""The field of a banded penalty, by a QR factorization in blocks. The penalty is never squared."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.fields import Field

_LEAST_BLOCK = 32
_MOST_ENTRIES = 2**26
_MOST_NULL = 8


class BandedField(Field):
    """`T x[order] = z` for a banded triangle `T`; the cells that `order` leaves out are held at zero.

    Each of `blocks` is `[D⁻¹, -D⁻¹ U]`, for a diagonal block `D` of `T` and the band `U` to its right.
    """

    def __init__(self, blocks: list[Array], order: Array, size: int) -> None:
        self.blocks, self.order, self.width, self.null = blocks, order, len(order), np.zeros((size, 0))
        self._starts = np.cumsum([0, *map(len, blocks)])[:-1].tolist()
        self._in_order = np.array_equal(order, np.arange(len(order)))

    def from_white(self, white: Array) -> Array:
        x = np.zeros((white.size // self.width, self.size))
        x[:, : self.width] = white.reshape(-1, self.width)
        for start, block in zip(self._starts[::-1], self.blocks[::-1], strict=True):
            x[:, start : start + len(block)] = x[:, start : start + block.shape[1]] @ block.T
        return self._placed(x).reshape(*white.shape[:-1], self.size)

    def loads(self, functionals: Array) -> Array:
        z = functionals.reshape(-1, self.size).take(self.order, axis=1)
        for start, block in zip(self._starts, self.blocks, strict=True):
            passed, end = z[:, start : start + len(block)] @ block, start + len(block)
            z[:, start:end] = passed[:, : len(block)]
            z[:, end : start + block.shape[1]] += passed[:, len(block) :]
        return z.reshape(*functionals.shape[:-1], self.width)

    def _placed(self, x: Array) -> Array:
        if self._in_order:
            return x
        places = np.full(self.size, self.size - 1)
        places[self.order] = np.arange(self.width)
        return x.take(places, axis=-1)

    @cached_property
    def variance(self) -> Array:
        """From the last block to the first, passing on a root of the covariance of the cells in the band."""
        variance, root = np.zeros(self.size), np.zeros((0, 0))
        band = max(block.shape[1] - len(block) for block in self.blocks)
        for start, block in zip(self._starts[::-1], self.blocks[::-1], strict=True):
            count = len(block)
            rows = np.hstack([block[:, :count], block[:, count:] @ root[: block.shape[1] - count]])
            variance[start : start + count] = (rows**2).sum(axis=1)
            root = np.linalg.qr(rows[:band].T, mode="r").T
        return self._placed(variance)


def banded_field(penalty: Any, null: Array | None = None) -> BandedField | None:
    """The field of the density `exp(-‖L x‖²/2)`, or None if `L` has no narrow band or no clear rank.

    `null` spans the null space of `L`, where that is known. Otherwise the last few cells must be enough to pin it.
    """
    if not sparse.issparse(penalty) and np.count_nonzero(penalty) > penalty.size / 8:
        return None
    matrix, n = sparse.csr_array(penalty, copy=True), penalty.shape[1]
    matrix.eliminate_zeros()
    if not matrix.nnz:
        return None
    order = np.arange(n)
    if _band(matrix) > _LEAST_BLOCK:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if np.diff(matrix.indptr).max() > 4 * _LEAST_BLOCK:
            return None
        other = reverse_cuthill_mckee(sparse.csr_array(abs(matrix).T @ abs(matrix)), symmetric_mode=True)
        order = min(order, other, key=lambda cells: _band(matrix[:, cells]))
    if null is not None and null.shape[1]:
        null = np.linalg.qr(null)[0]
        order = order[~np.isin(order, linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]])]
    band = _band(matrix[:, order])
    if band > n / 8 or 2 * n * max(band, _LEAST_BLOCK) > _MOST_ENTRIES:
        return None
    size = float(np.abs(matrix.data).max())
    found = _triangulate(matrix[:, order], band, n * EPS * size)
    if found is None or (null is not None and found[1].shape[1]):
        return None
    blocks, tail = found
    field = BandedField(blocks, order[: len(order) - tail.shape[1]], n)
    with np.errstate(all="ignore"):
        if null is None:
            null = -field.from_white(np.pad(tail, [(field.width - len(tail), 0), (0, 0)]).T).T
            null[order[field.width :]] = np.eye(tail.shape[1])
        probes = field.draw(4, np.random.default_rng(0))
        conditioning = size * np.linalg.norm(probes)
    if not (conditioning < 1e-3 / EPS and np.isfinite(null).all()):
        return None
    field.null, field.accuracy = np.linalg.qr(null)[0], EPS * max(float(conditioning), 1.0)
    # Cells that pin the null space only weakly would give a root that is mostly null space, and lose digits.
    return (
        field if np.linalg.norm(probes - probes @ field.null @ field.null.T) > 1e-3 * np.linalg.norm(probes) else None
    )


def _spans(matrix: Any) -> tuple[Any, Array, Array]:
    """The rows that are not empty, with the first and last column of each."""
    matrix = matrix[np.flatnonzero(np.diff(matrix.indptr))]
    starts = matrix.indptr[:-1]
    return matrix, np.minimum.reduceat(matrix.indices, starts), np.maximum.reduceat(matrix.indices, starts)


def _band(matrix: Any) -> int:
    _, first, last = _spans(matrix)
    return int((last - first).max(initial=0))


def _triangulate(matrix: Any, band: int, rounding: float) -> tuple[list[Array], Array] | None:
    """The blocks of the triangle, and the last rows of the columns at its end that depend on the others."""
    matrix, first, _ = _spans(matrix)
    entries, first = matrix[np.argsort(first, kind="stable")].tocoo(), np.sort(first)
    n, step = matrix.shape[1], max(band, _LEAST_BLOCK)
    starts = list(range(0, max(n - step - _MOST_NULL, 0) + 1, step))
    rows = np.searchsorted(first, [*starts, n])
    places = np.searchsorted(entries.row, rows)
    strips, carried = [], np.zeros((0, 0))
    for i, (start, end) in enumerate(zip(starts, [*starts[1:], n], strict=True)):
        width, own = min(end + band, n) - start, slice(places[i], places[i + 1])
        panel = np.zeros((max(len(carried) + rows[i + 1] - rows[i], width), width))
        panel[: len(carried), : carried.shape[1]] = carried
        panel[len(carried) + entries.row[own] - rows[i], entries.col[own] - start] = entries.data[own]
        triangle = np.linalg.qr(panel, mode="r")
        strips.append(triangle[: end - start])
        carried = triangle[end - start :, end - start :]
    last = strips[-1]
    rank = int((np.abs(last).max(axis=1) > rounding).sum())
    if len(last) - rank > _MOST_NULL or np.abs(last[rank:]).max(initial=0) > rounding:
        return None
    strips[-1], blocks = last[:rank, :rank], []
    for strip in strips:
        if np.abs(strip.diagonal()).min() <= rounding:
            return None
        inverse = linalg.lapack.dtrtri(strip[:, : len(strip)])[0]
        blocks.append(np.hstack([inverse, -inverse @ strip[:, len(strip) :]]))
    return blocks, last[:rank, rank:]
