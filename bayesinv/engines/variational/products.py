"""An operator's products in single precision, by the quickest route that its structure allows."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg, sparse

from bayesinv._core.arrays import Array, corner
from bayesinv._core.linalg.circulant import wrap
from bayesinv._core.linalg.roots import times
from bayesinv._core.linalg.separable import Separable
from bayesinv._core.linalg.tensor import separated
from bayesinv.operators.base import Matrix, Operator
from bayesinv.operators.combine import Measured
from bayesinv.operators.convolution import Convolution, CroppedConvolution

SINGLE = np.float32
Map = Callable[[Array], Array]
Normal = Callable[[Array, Array, Array], None]

_LONGEST = 4096  # cells along an axis, for its matrix to be formed
_WIDEST = 129  # weights along an axis, beyond which transforms are quicker than banded products


class Products(NamedTuple):
    """Of `B = A / gain`, whose entries are of modest size whatever the units. Each maps rows to rows.

    `squared` is the adjoint of the matrix of the squares of the entries, and `gram` is `BᵀB`.
    `add_normal(weights, rows, out)` adds the products with `Bᵀ diag(weights) B`. Any of these three may be None.
    """

    gain: float
    apply: Map
    adjoint: Map
    squared: Map | None = None
    gram: Map | None = None
    add_normal: Normal | None = None


def products(operator: Operator) -> Products:
    if isinstance(operator, Measured) and not operator.readings.is_complex:
        whole, readings = products(operator.operator), operator.readings
        squared = whole.squared and partial(_chain, readings.put, whole.squared)
        return Products(
            whole.gain,
            partial(_chain, whole.apply, readings.take),
            partial(_chain, readings.put, whole.adjoint),
            squared,
            add_normal=whole.add_normal and partial(_add_measured, whole.add_normal, readings.put),
        )
    if isinstance(operator, Convolution | CroppedConvolution):
        gain = float(np.abs(operator.psf).sum()) or 1.0
        if found := _of_convolution(operator, operator.psf / gain, gain):
            return found
    elif isinstance(operator, Matrix):
        return _of_matrix(operator.matrix)
    probe = np.random.default_rng(0).standard_normal(operator.shape[1])
    gain = float(np.abs(operator.apply(probe)).max()) or 1.0
    return Products(gain, partial(_in_double, operator.apply, gain), partial(_in_double, operator.adjoint, gain))


def _chain(first: Map, second: Map, rows: Array) -> Array:
    return np.ascontiguousarray(second(first(rows)))


def _add_measured(add_normal: Normal, put: Map, weights: Array, rows: Array, out: Array) -> None:
    add_normal(put(weights).astype(SINGLE), rows, out)


def _in_double(product: Map, gain: float, rows: Array) -> Array:
    return np.ascontiguousarray(product(rows.astype(float)) / gain, SINGLE)


def _stored(matrix: Any, rows: Array) -> Array:
    return np.ascontiguousarray(times(matrix, rows))


def _of_matrix(matrix: Any) -> Products:
    gain = float(max(matrix.max(), -matrix.min())) or 1.0
    single, normal = (matrix / gain).astype(SINGLE), None
    if sparse.issparse(single):
        single = sparse.csr_array(single)
        normal = partial(_add_sparse, single)
    apply, adjoint = partial(_stored, single), partial(_stored, single.T)
    return Products(gain, apply, adjoint, partial(_squared, single.T), add_normal=normal)


def _add_sparse(matrix: Any, weights: Array, rows: Array, out: Array) -> None:
    from bayesinv._core.linalg.diagonals import add_normal

    add_normal(matrix.indptr, matrix.indices.view(f"u{matrix.indices.itemsize}"), matrix.data, weights, rows, out)


def _squared(matrix: Any, rows: Array) -> Array:
    if sparse.issparse(matrix):
        return _stored(sparse.csc_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape), rows)
    return np.asarray(np.einsum("ij,ij,kj->ki", matrix, matrix, rows))


def _of_convolution(operator: Convolution | CroppedConvolution, psf: Array, gain: float) -> Products | None:
    shape = operator.grid.shape
    lines = separated(psf) if max(shape) <= _LONGEST and max(psf.shape) <= _WIDEST else None
    if lines is not None:
        matrices = [_along(operator, line / np.abs(line).sum(), axis) for axis, line in enumerate(lines)]
        blur = Separable(matrices, SINGLE)
        return Products(gain, blur, blur.transposed(), Separable([m.T**2 for m in matrices], SINGLE), blur.gram())
    if isinstance(operator, CroppedConvolution):
        window = operator.window
    elif operator.boundary in {"periodic", "zero"}:
        window = tuple(slice(0, n) for n in shape)
    else:
        return None
    blur_by, squares = (_Filter(weights, shape, operator.periods, window) for weights in (psf, psf**2))
    return Products(gain, blur_by.apply, blur_by.adjoint, squares.adjoint)


def _along(operator: Convolution | CroppedConvolution, line: Array, axis: int) -> Array:
    size = operator.grid.shape[axis]
    if isinstance(operator, Convolution):
        return Convolution(line, size, operator.boundary).to_dense()
    return np.asarray(linalg.convolution_matrix(line, size)[len(line) // 2 :][operator.window[axis]])


class _Filter:
    """A periodic convolution of a zero-padded field, read in a window."""

    def __init__(self, psf: Array, shape: tuple[int, ...], periods: tuple[int, ...], window: tuple[slice, ...]) -> None:
        self.shape, self.periods, self.window = shape, periods, window
        self.transfer = fft.rfftn(wrap(psf, periods)).astype(np.complex64)
        self.conjugate = self.transfer.conj()

    def _filtered(self, rows: Array, source: tuple[slice, ...], gains: Array) -> Array:
        fields = np.zeros((len(rows), *self.periods), SINGLE)
        fields[:, *source] = rows.reshape(fields[:, *source].shape)
        axes = range(1, fields.ndim)
        spectra = fft.rfftn(fields, axes=axes)
        spectra *= gains
        return np.asarray(fft.irfftn(spectra, self.periods, axes, overwrite_x=True))

    def apply(self, rows: Array) -> Array:
        source = tuple(slice(0, n) for n in self.shape)
        return self._filtered(rows, source, self.transfer)[:, *self.window].reshape(len(rows), -1)

    def adjoint(self, rows: Array) -> Array:
        found = self._filtered(rows, self.window, self.conjugate)[corner(self.shape)]
        return np.ascontiguousarray(found).reshape(len(rows), -1)
