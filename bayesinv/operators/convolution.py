"""Blur that is the same everywhere."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from bayesinv._core.arrays import Array, as_array, corner, one_of
from bayesinv._core.labels import Dimension, Labelled, align, bare, dimensions_of
from bayesinv._core.linalg.circulant import Circulant, wrap
from bayesinv.domains.grid import Grid, grid_or_shape
from bayesinv.errors import InputError
from bayesinv.operators.base import Operator

_SHORT = 16  # up to this many weights, sums are quicker than transforms
_TAIL = 1e-9  # the fraction of the weights that may lie beyond a margin

Margins = tuple[tuple[int, int], ...]
"""The number of cells before and after the frame, along each axis."""


class Convolution(Operator):
    """`y[i] = Σ_k psf[k] · x[i - k + c]`, where `c = psf.shape // 2` is the centre. The output is shaped like the grid.

    Parameters
    ----------
    psf : as many axes as the grid, and any size. It holds plain weights: they are not normalized, and not multiplied
        by the cell size. The axes of a `DataArray` are matched to those of the grid by name.
    grid : a `Grid` of equal cells, or a shape.
    boundary : what lies beyond the edge. It is the mirror image of `x` (`"reflect"`, which repeats the edge cell), its
        other end (`"periodic"`), `"zero"`, or `"unknown"`. The last suits a photograph: the scene goes on, so a problem
        infers the margin that the blur reaches, and leaves it out of its results. Applied to an array by itself, as
        in a simulation, that operator takes the margin to be the mirror image.

    Examples
    --------
    >>> blur = bi.operators.Convolution([0.25, 0.5, 0.25], 40, boundary="unknown")
    >>> problem = bi.Problem(blur, np.sin(np.arange(40) / 5), noise=bi.noise.Gaussian(std=0.01))
    >>> problem.grid.size, problem.extended.grid.size
    (40, 42)
    """

    grid: Grid
    psf: Array
    boundary: str

    def __init__(self, psf: Any, grid: Grid | tuple[int, ...] | int, boundary: str = "reflect") -> None:
        grid = grid_or_shape(grid)
        if (dimensions := dimensions_of(psf)) is not None:  # its coordinates are offsets, so only the names count
            wanted = [Dimension(attrs["long_name"]) for _, _, attrs in grid.coords().values()]
            psf = align(Labelled(bare(psf), dimensions), wanted, "psf").values
        psf = as_array(psf, "psf")
        if psf.ndim != grid.ndim or not psf.size:
            raise InputError(
                f"psf has shape {psf.shape}, but the grid has {grid.shape}. Give it one axis for each of the grid's: "
                "a blur along the rows of an image is psf[None, :]."
            )
        if not all(axis.is_uniform or np.ptp(axis.weights) < 1e-3 * axis.weights.min() for axis in grid.axes):
            raise InputError(f"A Convolution needs equal cells; got {grid}. On uneven ones, use operators.Fredholm.")
        boundary = one_of(boundary, "boundary", ("reflect", "periodic", "zero", "unknown"))
        self._set(psf=psf, grid=grid, boundary=boundary)
        self._set(shape=(grid.size, grid.size), at=grid.points if grid.ndim == 1 else None)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @property
    def _rule(self) -> str:
        return "reflect" if self.boundary == "unknown" else self.boundary

    @cached_property
    def reach(self) -> Margins:
        """How many cells before and after each reading its blur takes in, short of a negligible tail."""
        found = []
        for axis, k in enumerate(self.psf.shape):
            weights = np.moveaxis(np.abs(self.psf), axis, 0).reshape(k, -1).sum(axis=1)
            first, last = (int((np.cumsum(w) <= _TAIL * w.sum()).sum()) for w in (weights, weights[::-1]))
            found.append((max(k - 1 - last - k // 2, 0), max(k // 2 - first, 0)))
        return tuple(found)

    @property
    def margins(self) -> Margins | None:
        """The cells beyond the frame that a problem must infer, if there are any."""
        return self.reach if self.boundary == "unknown" and np.any(self.reach) else None

    def extended(self, grid: Grid, margins: Margins) -> "CroppedConvolution":
        """The same readings, of a scene on the `grid` that includes the `margins`."""
        return CroppedConvolution(self.psf, grid, margins, self.at)

    @property
    def periods(self) -> tuple[int, ...]:
        """The shape of a periodic grid that is wide enough to hold all that lies beyond the edges."""
        if self.boundary == "periodic":
            return self.grid.shape
        sizes = zip(self.grid.shape, self.psf.shape, strict=True)
        return tuple(fft.next_fast_len(n + k - 1, real=True) for n, k in sizes)

    @cached_property
    def _circulant(self) -> Circulant:
        return Circulant(wrap(self.psf, self.periods))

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

            mode = {"reflect": "reflect", "periodic": "wrap", "zero": "constant"}[self._rule]
            product = ndimage.correlate if transpose else ndimage.convolve
            top = np.abs(self.psf).max() or 1.0  # SciPy drops weights below an absolute threshold
            return np.asarray(top * product(fields, self.psf[None] / top, mode=mode)).reshape(vectors.shape)
        mirrored = list(enumerate(self._sources, 1)) if self._rule == "reflect" else []
        for axis, sources in () if transpose else mirrored:
            fields = fields.take(sources, axis)
        fields = self._circulant.times(fields, transpose=transpose)
        for axis, sources in mirrored if transpose else ():
            fields = _fold(fields, sources, axis, shape[axis - 1])
        return np.asarray(fields[corner(shape)].reshape(vectors.shape))

    @cached_property
    def _is_banded(self) -> bool:
        fits = all(k <= n for k, n in zip(self.psf.shape, self.grid.shape, strict=True))
        return fits and self.psf.size <= _SHORT and (self._rule != "reflect" or self.is_symmetric)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the PSF is, to rounding, its own mirror image about the centre along each axis."""
        odd = np.pad(self.psf, [(0, 1 - k % 2) for k in self.psf.shape])
        return all(np.abs(odd - np.flip(odd, axis)).max() <= 1e-14 * np.abs(odd).max() for axis in range(odd.ndim))

    def to_dense(self) -> Array:
        self._require_dense()
        shape, ndim = self.grid.shape, self.grid.ndim
        periods = [
            {"periodic": n, "reflect": 2 * n, "zero": n + k}[self._rule]
            for n, k in zip(shape, self.psf.shape, strict=True)
        ]
        kernel, cells = wrap(self.psf, tuple(periods)), np.indices(shape * 2, sparse=True)
        offsets = [
            [(i - j) % period, *([(i + j + 1) % period] if self._rule == "reflect" else [])]
            for i, j, period in zip(cells[:ndim], cells[ndim:], periods, strict=True)
        ]
        return np.reshape(sum(kernel[choice] for choice in itertools.product(*offsets)), (math.prod(shape), -1))

    def __repr__(self) -> str:
        return f"Convolution(psf {self.psf.shape}, grid {self.grid.shape}, boundary={self.boundary!r})"


class CroppedConvolution(Operator):
    """The blur of a scene on `grid`, read only in the `window` that leaves out its margins."""

    grid: Grid
    psf: Array
    window: tuple[slice, ...]

    def __init__(self, psf: Array, grid: Grid, margins: Margins, at: Array | None = None) -> None:
        window = tuple(slice(before, n - after) for (before, after), n in zip(margins, grid.shape, strict=True))
        self._set(psf=psf, grid=grid, window=window, at=at)
        self._set(shape=(math.prod(self.output_shape), grid.size))

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.window)

    @property
    def periods(self) -> tuple[int, ...]:
        """The shape of a periodic grid that holds the scene."""
        return tuple(fft.next_fast_len(n, real=True) for n in self.grid.shape)

    @cached_property
    def _circulant(self) -> Circulant:
        return Circulant(wrap(self.psf, self.periods))

    def apply(self, x: Array) -> Array:
        if np.iscomplexobj(x):
            return self.apply(x.real) + 1j * self.apply(x.imag)
        blurred = self._circulant.times(x.reshape(-1, *self.grid.shape))
        return blurred[:, *self.window].reshape(*x.shape[:-1], -1)

    def adjoint(self, y: Array) -> Array:
        if np.iscomplexobj(y):
            return self.adjoint(y.real) + 1j * self.adjoint(y.imag)
        pictures = y.reshape(-1, *self.output_shape)
        framed = np.zeros((len(pictures), *self._circulant.shape), np.result_type(y, np.float32))
        framed[:, *self.window] = pictures
        scenes = self._circulant.times(framed, transpose=True)[corner(self.grid.shape)]
        return np.asarray(scenes.reshape(*y.shape[:-1], -1))

    def __repr__(self) -> str:
        return f"Convolution(psf {self.psf.shape}, scene {self.grid.shape}, frame {self.output_shape})"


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
