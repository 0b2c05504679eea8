"""Blur that is the same everywhere."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from bayesinv._core.arrays import Array, as_array, corner, one_of
from bayesinv._core.linalg.circulant import Circulant, wrap
from bayesinv.domains.grid import Grid, grid_or_shape
from bayesinv.errors import InputError
from bayesinv.operators.base import Operator

_SHORT = 16  # up to this many weights, sums are quicker than transforms


class Convolution(Operator):
    """`y[i] = Σ_k psf[k] · x[i - k + c]`, where `c = psf.shape // 2` is the centre. The output is shaped like the grid.

    `psf` has as many axes as the grid, and any size. It holds plain weights: they are not normalized, and not
    multiplied by the cell size. `grid` is a `Grid` of equal cells, or a shape. Beyond the edge, `x` is its mirror image
    (`"reflect"`, which repeats the edge cell), its other end (`"periodic"`) or `"zero"`.
    """

    grid: Grid
    psf: Array
    boundary: str

    def __init__(self, psf: Any, grid: Grid | tuple[int, ...] | int, boundary: str = "reflect") -> None:
        psf, grid = as_array(psf, "psf"), grid_or_shape(grid)
        if psf.ndim != grid.ndim or not psf.size:
            raise InputError(
                f"psf has shape {psf.shape}, but the grid has {grid.shape}. Give it one axis for each of the grid's: "
                "a blur along the rows of an image is psf[None, :]."
            )
        if not all(axis.is_uniform or np.ptp(axis.weights) < 1e-3 * axis.weights.min() for axis in grid.axes):
            raise InputError(f"A Convolution needs equal cells; got {grid}. On uneven ones, use operators.Fredholm.")
        self._set(psf=psf, grid=grid, boundary=one_of(boundary, "boundary", ("reflect", "periodic", "zero")))
        self._set(shape=(grid.size, grid.size), at=grid.points if grid.ndim == 1 else None)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @cached_property
    def _circulant(self) -> Circulant:
        """The periodic convolution on a grid that is wide enough to hold all that lies beyond the edges."""
        if self.boundary == "periodic":
            return Circulant(wrap(self.psf, self.grid.shape))
        sizes = zip(self.grid.shape, self.psf.shape, strict=True)
        return Circulant(wrap(self.psf, tuple(fft.next_fast_len(n + k - 1, real=True) for n, k in sizes)))

    @cached_property
    def _sources(self) -> list[Array]:
        """Along each axis, the cell that each place of the wide grid mirrors."""
        sources = []
        for n, k, period in zip(self.grid.shape, self.psf.shape, self._circulant.shape, strict=True):
            places = np.arange(period)
            places = np.where(places < n + k // 2, places, places - period) % (2 * n)
            sources.append(np.minimum(places, 2 * n - 1 - places))
        return sources

    def apply(self, x: Array) -> Array:
        return self._product(x, transpose=False)

    def adjoint(self, y: Array) -> Array:
        return self._product(y, transpose=True)

    def _product(self, vectors: Array, *, transpose: bool) -> Array:
        if np.iscomplexobj(vectors):
            real, imaginary = (self._product(part, transpose=transpose) for part in (vectors.real, vectors.imag))
            return real + 1j * imaginary
        shape = self.grid.shape
        # SciPy's ndimage gets the boundary wrong on a broadcast array, such as a scalar mean.
        fields = np.ascontiguousarray(vectors, dtype=float).reshape(-1, *shape)
        if self._is_banded:
            from scipy import ndimage

            mode = {"reflect": "reflect", "periodic": "wrap", "zero": "constant"}[self.boundary]
            product = ndimage.correlate if transpose else ndimage.convolve
            top = np.abs(self.psf).max() or 1.0  # SciPy drops weights below an absolute threshold
            return np.asarray(top * product(fields, self.psf[None] / top, mode=mode)).reshape(vectors.shape)
        mirrored = list(enumerate(self._sources, 1)) if self.boundary == "reflect" else []
        for axis, sources in () if transpose else mirrored:
            fields = fields.take(sources, axis)
        fields = self._circulant.times(fields, transpose=transpose)
        for axis, sources in mirrored if transpose else ():
            fields = _fold(fields, sources, axis, shape[axis - 1])
        return np.asarray(fields[corner(shape)].reshape(vectors.shape))

    @cached_property
    def _is_banded(self) -> bool:
        fits = all(k <= n for k, n in zip(self.psf.shape, self.grid.shape, strict=True))
        return fits and self.psf.size <= _SHORT and (self.boundary != "reflect" or self.is_symmetric)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the PSF is, to rounding, its own mirror image about the centre along each axis."""
        odd = np.pad(self.psf, [(0, 1 - k % 2) for k in self.psf.shape])
        return all(np.abs(odd - np.flip(odd, axis)).max() <= 1e-14 * np.abs(odd).max() for axis in range(odd.ndim))

    def to_dense(self) -> Array:
        self._require_dense()
        shape, ndim = self.grid.shape, self.grid.ndim
        periods = [
            {"periodic": n, "reflect": 2 * n, "zero": n + k}[self.boundary]
            for n, k in zip(shape, self.psf.shape, strict=True)
        ]
        kernel, cells = wrap(self.psf, tuple(periods)), np.indices(shape * 2, sparse=True)
        offsets = [
            [(i - j) % period, *([(i + j + 1) % period] if self.boundary == "reflect" else [])]
            for i, j, period in zip(cells[:ndim], cells[ndim:], periods, strict=True)
        ]
        return np.reshape(sum(kernel[choice] for choice in itertools.product(*offsets)), (math.prod(shape), -1))

    def __repr__(self) -> str:
        return f"Convolution(psf {self.psf.shape}, grid {self.grid.shape}, boundary={self.boundary!r})"


def _fold(fields: Array, sources: Array, axis: int, n: int) -> Array:
    """Add what lies beyond the first `n` places along an axis to the cells that it mirrors. Overwrites `fields`."""
    lines = np.moveaxis(fields, axis, 0)
    start = n
    # Between two turns of the mirror no cell comes twice.
    for run in np.split(sources[n:], np.flatnonzero(_turns(sources[n:])) + 1):
        lines[run] += lines[start : start + len(run)]
        start += len(run)
    return np.moveaxis(lines[:n], 0, axis)


def _turns(sources: Array) -> Array:
    steps = np.diff(sources)
    return np.asarray((steps == 0) | (steps * np.r_[0, steps][:-1] < 0))
