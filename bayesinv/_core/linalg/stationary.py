"""Stationary fields on equal cells, exact to rounding, at any correlation length.

Circulant embedding alone needs a margin of many correlation lengths. But a Matérn correlation is a mixture of
Gaussians. The narrow ones are embedded together with a small margin. Each wide one is a Kronecker product, and
so smooth that its values at a few Chebyshev points determine it.
"""

import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev
from scipy import fft, sparse

from bayesinv._core.arrays import Array, corner
from bayesinv._core.linalg.fields import BLOCK, Blocks, Field
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.roots import pivoted_root
from bayesinv._core.linalg.tensor import kron_times

_REACH = 8.6  # at this many widths a Gaussian is below rounding
_SHORT = 64  # the most cells along an axis for which a matrix is quicker than an FFT
_PANEL = 12  # vectors in one such product


class StationaryField(Field):
    """The correlation `Σ_j weights[j] · exp(-½ Σ_i (lag_i / widths[j, i])²)`, for lags in cells and rising widths."""

    def __init__(self, shape: tuple[int, ...], weights: Array, widths: Array) -> None:
        self.shape, self.weights, self.widths = shape, weights, widths
        self.null = np.zeros((math.prod(shape), 0))
        split = _cheapest_split(np.array(shape), widths)
        self._fourier, self._stds = FourierBasis(shape, "periodic"), np.zeros(0)
        if split:
            margins = np.where(np.array(shape) > 1, np.ceil(_REACH * widths[split - 1]), 0)
            periods = (fft.next_fast_len(n + int(margin), real=True) for n, margin in zip(shape, margins, strict=True))
            self._fourier = FourierBasis(tuple(periods), "periodic")
            powers = [_power(widths[:split, i], angles) for i, angles in enumerate(self._fourier.angles)]
            self._stds = np.sqrt(_mixed(weights[:split], [p if p.shape[1] > 1 else p**0 for p in powers])).reshape(-1)
        self._bases: list[Array] = []
        self._cores: list[list[Array]] = []
        if split < len(weights):
            points, bases = zip(*map(_interpolation, shape, widths[split]), strict=True)
            self._bases = list(bases)
            for weight, row in zip(weights[split:], widths[split:], strict=True):
                factor = weight ** (0.5 / len(shape))
                parts = [gaussian(np.subtract.outer(t, t), width) for t, width in zip(points, row, strict=True)]
                self._cores.append([factor * pivoted_root(part) for part in parts])
            if len(shape) == 1:
                self._cores = [[np.linalg.qr(np.hstack([core[0] for core in self._cores]).T, mode="r").T]]
        self._ends = np.cumsum([len(self._stds), *(math.prod(root.shape[1] for root in core) for core in self._cores)])
        self.width = int(self._ends[-1])

    def from_white(self, white: Array) -> Array:
        narrow, *wide = np.split(white, self._ends[:-1], axis=-1)
        leading = white.shape[:-1]
        if wide:
            x = kron_times(self._bases, reduce(np.add, map(kron_times, self._cores, wide)))
        else:
            x = np.zeros((*leading, self.size))
        if len(self._stds):
            fields = self._fourier.synthesize(narrow * self._stds, overwrite=True)
            x += fields.reshape(*leading, *self._fourier.shape)[corner(self.shape)].reshape(x.shape)
        return x

    def loads(self, functionals: Array) -> Array:
        leading, parts = functionals.shape[:-1], []
        if len(self._stds):
            fields = np.zeros((*leading, *self._fourier.shape))
            fields[corner(self.shape)] = functionals.reshape(*leading, *self.shape)
            parts.append(self._fourier.analyze(fields.reshape(*leading, self._fourier.size)) * self._stds)
        if self._cores:
            smooth = kron_times([basis.T for basis in self._bases], functionals)
            parts += [kron_times([root.T for root in core], smooth) for core in self._cores]
        return np.concatenate(parts, axis=-1)

    @property
    def variance(self) -> Array:
        return np.full(self.size, self.weights.sum())

    def _correlation(self, lags: list[Array]) -> Array:
        return _mixed(self.weights, [gaussian(t, self.widths[:, [i]]) for i, t in enumerate(lags)])

    @cached_property
    def _transfer(self) -> tuple[list[int], Array]:
        """The periods of a circulant matrix that holds the covariance, and its eigenvalues, which may be negative."""
        periods = [fft.next_fast_len(2 * n - 1, real=True) for n in self.shape]
        return periods, fft.rfftn(self._correlation([np.fft.fftfreq(p, 1 / p) for p in periods])).real.copy()

    def times(self, vectors: Array) -> Array:
        rows = vectors.reshape(-1, self.size)
        if len(self.shape) != 3 or max(self.shape) > _SHORT or len(rows) < _PANEL:
            return self._times_by_fft(vectors)
        panels = np.array_split(rows, len(rows) // _PANEL)
        return np.concatenate([self._times_by_matrices(panel) for panel in panels]).reshape(vectors.shape)

    @cached_property
    def _toeplitz_blocks(self) -> tuple[list[int], list[Array], Array]:
        """For a volume: its axes by falling size; the Hartley bases that diagonalize the covariance along the first
        two; and for each pair of their frequencies, the covariance at each lag along the third.
        """
        order = np.argsort(self.shape, kind="stable")[::-1].tolist()
        bases, factors = [], []
        for axis in order[:2]:
            period = max(2 * self.shape[axis] - 2, 1)
            phases = np.outer(2 * np.pi * np.fft.fftfreq(period), np.arange(self.shape[axis]))
            bases.append((np.cos(phases) + np.sin(phases)) / math.sqrt(period))
            factors.append(fft.fft(gaussian(np.fft.fftfreq(period, 1 / period), self.widths[:, [axis]])).real)
        factors.append(gaussian(np.arange(self.shape[order[2]]), self.widths[:, [order[2]]]))
        return order, bases, _mixed(self.weights, factors)

    def _times_by_matrices(self, vectors: Array) -> Array:
        """On short axes, matrix products over many vectors are quicker than FFTs, and the last needs no padding."""
        order, (first, second), covariances = self._toeplitz_blocks
        fields = vectors.reshape(-1, *self.shape).transpose(*(axis + 1 for axis in order), 0)
        cells = np.arange(fields.shape[2])
        lags = np.abs(cells[:, None] - cells)
        planes = (first @ fields.reshape(len(fields), -1)).reshape(len(first), fields.shape[1], -1)
        for plane, covariance in zip(planes, covariances, strict=True):
            lines = covariance.take(lags, axis=1) @ (second @ plane).reshape(len(second), len(cells), -1)
            np.matmul(second.T, lines.reshape(len(second), -1), out=plane)
        products = (first.T @ planes.reshape(len(first), -1)).reshape(fields.shape)
        return np.asarray(products.transpose(3, *np.argsort(order)).reshape(vectors.shape))

    def _times_by_fft(self, vectors: Array) -> Array:
        """One axis at a time so that the padding is not transformed, and few enough to stay in the cache."""
        periods, transfer = self._transfer
        fields, step = vectors.reshape(-1, *self.shape), max(1, 2**16 // transfer.size)
        products, leading = np.empty(fields.shape), range(len(periods) - 1)
        for start in range(0, len(fields), step):
            fourier = fft.rfft(fields[start : start + step], periods[-1])
            for axis in reversed(leading):
                fourier = fft.fft(fourier, periods[axis], axis + 1)
            fourier *= transfer
            for axis in leading:
                kept = (slice(None),) * (axis + 1) + (slice(self.shape[axis]),)
                fourier = fft.ifft(fourier, axis=axis + 1, overwrite_x=True)[kept]
            products[start : start + step] = fft.irfft(fourier, periods[-1])[..., : self.shape[-1]]
        return products.reshape(vectors.shape)

    def _at_all_lags(self) -> Array:
        return self._correlation([np.arange(1.0 - n, n) for n in self.shape])

    def cross(self, matrix: Any, weights: Array) -> Blocks:
        """For a matrix with few entries, the covariance of each with the cells is a window on the table of lags."""
        plane = self.size // self.shape[0]
        # Nanoseconds for each cell. The size of a sparse matrix is the count of its entries.
        by_windows, by_fft = 2 * matrix.size + weights.size / 12, 15 * 2 ** len(self.shape) * len(weights)
        if not sparse.issparse(matrix) or by_windows > by_fft or matrix.size * plane > 16 * BLOCK:
            yield from super().cross(matrix, weights)
            return
        matrix = sparse.csr_array(matrix)
        entries = sparse.csr_array((matrix.data, np.arange(matrix.nnz), matrix.indptr), (matrix.shape[0], matrix.nnz))
        windows = sliding_window_view(self._at_all_lags(), self.shape)
        corners = np.unravel_index(self.size - 1 - matrix.indices, self.shape)
        step = max(1, 2**19 // (plane * max(matrix.nnz, 1)))
        for start in range(0, self.shape[0], step):
            stop = min(start + step, self.shape[0])
            covariances = windows[(*corners, slice(start, stop))].reshape(matrix.nnz, (stop - start) * plane)
            yield slice(None), slice(start * plane, stop * plane), weights @ (entries @ covariances)

    def gram(self, matrix: Any) -> Array:
        """For a matrix with few entries, the correlation of each pair of them is looked up by its lag."""
        count = matrix.shape[0]
        if not sparse.issparse(matrix) or matrix.nnz**2 > 8 * count * self.size * 2 ** len(self.shape):
            return super().gram(matrix)
        table, matrix = self._at_all_lags(), sparse.csr_array(matrix)
        order = np.argsort(np.r_[matrix.indices, 0][matrix.indptr[:-1]])
        matrix = matrix[order]  # neighbours look up neighbouring lags, which the cache then holds
        codes = np.array(np.ravel_multi_index(np.unravel_index(matrix.indices, self.shape), table.shape))
        gram, step = np.empty((count, count)), max(1, 2**18 * count // max(matrix.nnz**2, 1))
        entries, owners = np.arange(matrix.nnz), np.repeat(np.arange(count), np.diff(matrix.indptr))
        for start in range(0, count, step):
            stop = min(start + step, count)
            first, last = matrix.indptr[[start, stop]]
            # These two sum the entries of each row: of all rows so far, and of this block's. Slicing would be slower.
            earlier = sparse.csr_array((matrix.data[:last], entries[:last], matrix.indptr[: stop + 1]), (stop, last))
            own = matrix.data[first:last, None] * (owners[first:last, None] == np.arange(start, stop))
            pairs = table.take(np.subtract.outer(codes[:last] + table.size // 2, codes[first:last]))
            block = earlier @ (pairs @ own)
            gram[:stop, start:stop], gram[start:stop, :stop] = block, block.T
        back = np.argsort(order)
        return gram.take(back, axis=0).take(back, axis=1)


def matern_mixture(nu: float, lengths: Array) -> tuple[Array, Array]:
    """The weights and widths of the Matérn correlation with these `lengths`, in cells, along the axes.

    A squared width over the squared length has a gamma distribution of shape `ν` and mean 1. The trapezoid rule in its
    logarithm converges geometrically, and the step is set for an error below rounding.
    """
    if nu == np.inf:
        return np.ones(1), lengths[None]
    step, white = (18 + 2.5 * nu) ** -0.5, -2 * math.log(_REACH * lengths.max())
    logs = np.arange(math.log(2 + 60 / nu), min(white, 0.0) - 4, -step)[::-1]
    weights = step * np.exp(nu * (math.log(nu) + logs - np.exp(logs)) - math.lgamma(nu))
    # Narrower ones are all white noise on this grid. Their weights fall as exp(ν·log), to first order in exp(log).
    below = logs[0] - step * np.arange(1, 200)
    tail = step * np.exp(nu * (math.log(nu) + below - np.exp(below)) - math.lgamma(nu))
    weights[0] += tail.sum() + tail[-1] / math.expm1(nu * step)
    keep = weights > 1e-20
    return weights[keep] / weights.sum(), np.multiply.outer(np.exp(logs[keep] / 2), lengths)


def gaussian(lags: Array, width: Array) -> Array:
    """The Gaussian correlation."""
    return np.asarray(np.exp(-0.5 * np.minimum(np.abs(lags) / width, 4 * _REACH) ** 2))


def _power(widths: Array, angles: Array) -> Array:
    """The spectrum of each Gaussian on a line of cells: from its lags if it is narrow, and else from its aliases."""
    angles, back = np.unique(angles, return_inverse=True)
    power, narrow, lags = np.empty((len(widths), len(angles))), widths < 1, np.arange(1.0, _REACH + 1)
    power[narrow] = 1 + 2 * gaussian(lags, widths[narrow, None]) @ np.cos(np.outer(lags, angles))
    for rows, turns in ((~narrow & (widths < 4), (-1, 0, 1)), (widths >= 4, (0,))):
        wide = widths[rows, None]
        power[rows] = math.sqrt(2 * np.pi) * wide * sum(gaussian(angles + 2 * np.pi * k, 1 / wide) for k in turns)
    return power[:, back]


def _mixed(weights: Array, factors: list[Array]) -> Array:
    """`Σ_j weights[j] · factors[0][j] ⊗ factors[1][j] ⊗ ...`."""
    leading = weights[:, None]
    for factor in factors[:-1]:
        leading = (leading[:, :, None] * factor[:, None, :]).reshape(len(weights), -1)
    return np.asarray(leading.T @ factors[-1]).reshape([factor.shape[1] for factor in factors])


def _points_needed(cells: Array | int, widths: Array) -> Array:
    return np.asarray(np.minimum(cells, np.ceil(16 + 4.6 * cells / widths)))


def _cheapest_split(shape: Array, widths: Array) -> int:
    """How many components to embed, for the least work in one product."""
    points = _points_needed(shape, widths)
    embedded = np.r_[0, np.where(shape > 1, shape + _REACH * widths, 1).prod(axis=1)]
    cores = np.cumsum((points / 2).prod(axis=1)[::-1])[::-1]
    products = shape.prod() * points.max(axis=1) / 300 + (points**3).sum(axis=1) / 1000
    return int(np.argmin(embedded + np.r_[cores + products, 0]))


def _interpolation(cells: int, width: Array) -> tuple[Array, Array]:
    """Points at which to know a field of this width or more, and the matrix that takes it from there to the cells."""
    count = int(_points_needed(cells, width))
    if count == cells:
        return np.arange(float(cells)), np.eye(cells)
    nodes, degree = chebyshev.chebpts1(count), count - 1
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    return nodes * (cells - 1) / 2, chebyshev.chebvander(np.linspace(-1, 1, cells), degree) @ to_series
