"""Matérn fields."""

from functools import reduce
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln, kve

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_number, as_positive, one_of
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.fields import Field, FourierField, ProductField
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.roots import Root, pivoted_root
from bayesinv._core.linalg.stationary import StationaryField, matern_mixture
from bayesinv._core.linalg.tensor import along_each
from bayesinv._core.scales import Hyperprior, as_scale, describe, weak
from bayesinv.domains.grid import Axis, Grid, from_axes, mesh
from bayesinv.errors import InputError
from bayesinv.priors.base import GaussianPrior, followed_boundary


class Matern(GaussianPrior):
    """A field of standard deviation `std`, correlation length `length` (in the grid's units) and smoothness `nu`.

    With `boundary="free"` the correlation at distance `r` is `2^(1-ν)/Γ(ν) · z^ν K_ν(z)`, `z = sqrt(2ν) r / length`;
    `nu=numpy.inf` is its limit `exp(-r² / 2 length²)`. With `"reflect"` or `"periodic"` the field is a sum of the
    cosine or Fourier waves that the grid resolves, with variances in proportion to the Matérn spectral density and
    scaled so that the variance, averaged over the domain, is `std²`. Left out, the boundary follows a
    `Convolution`'s where that is one of those two, and is otherwise free.

    `length` may hold one known length for each axis. `separable=True` multiplies one 1-D correlation for each axis.
    """

    nu: float
    separable: bool
    lengths: Array | None
    given_boundary: str | None

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        length: Any = None,
        nu: float = 2.5,
        boundary: str | None = None,
        separable: bool = False,
    ) -> None:
        scales = {"prior_std": as_scale(std, "The prior's std")}
        lengths = as_positive(length, "length") if isinstance(length, list | tuple) or np.ndim(length) else None
        if lengths is None:
            scales["prior_length"] = as_scale(length, "length")
        self._start(mean, FrozenMap(scales))
        nu = nu if nu == np.inf else as_number(nu, "nu", positive=True)
        if 30 < nu < np.inf:
            raise InputError(f"nu = {nu:g} overflows the Bessel function. Use at most 30, or the limit nu=numpy.inf.")
        boundary = None if boundary is None else one_of(boundary, "boundary", ("free", "reflect", "periodic"))
        self._set(nu=nu, separable=bool(separable), lengths=lengths, given_boundary=boundary, boundary=boundary)

    def with_boundary(self, boundary: str | None) -> Self:
        return self._with(boundary=followed_boundary(self.given_boundary, boundary))

    def bind(self, grid: Grid) -> Self:
        if self.lengths is not None and self.lengths.shape != (grid.ndim,):
            raise InputError(
                f"length has shape {self.lengths.shape}. Give one number, or one for each of {grid.ndim} axes."
            )
        return super().bind(grid)._with(boundary=self.boundary or "free")

    def axis_lengths(self, length: float | None) -> Array:
        """The length along each axis. `length` is needed where it is unknown."""
        if self.lengths is not None:
            return self.lengths
        return np.full(self.grid.ndim, self.scales["prior_length"] if length is None else length, dtype=float)

    def correlation(self, a: Array, b: Array, length: float | None = None) -> Array:
        """The covariance at unit `std` between two sets of points, as rows in the coordinates of distances."""
        if self.boundary != "free":
            return self._fourier(a, length) @ self._fourier(b, length).T
        a, b = a / self.axis_lengths(length), b / self.axis_lengths(length)
        if self.separable:
            return np.asarray(
                reduce(np.multiply, (matern(cdist(a[:, [i]], b[:, [i]]), self.nu) for i in range(a.shape[1])))
            )
        return matern(cdist(a, b), self.nu)

    def with_cells(self, points: Array, length: float | None = None) -> Array:
        """The `correlation` of the points with the cells."""
        if self.boundary == "free" or not self.grid.is_uniform:
            return self.correlation(points, mesh([axis.centers for axis in self.grid.axes]), length)
        shape, boundary = self.grid.shape, str(self.boundary)
        coefficients = self._fourier(points, length) * self.fourier_stds(FourierBasis(shape, boundary), length)
        return along_each([FourierBasis((n,), boundary).synthesize for n in shape], shape, coefficients)

    def variance(self, points: Array, length: float | None = None) -> Array:
        """The diagonal of `correlation`, which is one but near a reflecting edge."""
        return np.ones(len(points)) if self.boundary == "free" else (self._fourier(points, length) ** 2).sum(axis=1)

    def fourier_variances(self, frequencies: list[Array], length: float | None = None) -> Array:
        """The variance of each wave, summing to one, for the angular frequencies of the waves along each axis."""
        squares = [(w * size) ** 2 for w, size in zip(frequencies, self.axis_lengths(length), strict=True)]

        def density(square: Array, dimension: int) -> Array:
            return (
                np.exp(-square / 2) if self.nu == np.inf else (1 + square / (2 * self.nu)) ** -(self.nu + dimension / 2)
            )

        if self.separable:
            variances = reduce(np.multiply.outer, [density(square, 1) for square in squares])
        else:
            variances = density(reduce(np.add.outer, squares), len(squares))
        return np.asarray(variances / variances.sum())

    def _fourier(self, points: Array, length: float | None) -> Array:
        axes = self.grid.axes
        count = int(np.prod([_resolved(axis) for axis in axes]))
        ways_out = 'Use boundary="free", or cells of more even size.'
        memory.require(24 * len(points) * count, f"A Matérn field of {count} waves at {len(points)} points", ways_out)
        frequencies, values = zip(
            *(_axis_basis(a, points[:, i], self.boundary) for i, a in enumerate(axes)), strict=True
        )
        fourier = reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(points), -1), values)
        return np.asarray(fourier * np.sqrt(self.fourier_variances(list(frequencies), length)).reshape(-1))

    def _root(self, length: float | None) -> Root:
        points = mesh([axis.centers for axis in self.grid.axes])
        if self.boundary == "free":
            return Root.proper(pivoted_root(self.correlation(points, points, length)))
        fourier = self._fourier(points, length)
        return Root.proper(fourier if fourier.shape[1] <= len(points) else np.linalg.qr(fourier.T, mode="r").T)

    def fourier_stds(self, fourier: FourierBasis, length: float | None = None) -> Array | None:
        if fourier.boundary != self.boundary or not self.grid.is_uniform:
            return None
        frequencies = [angles * a.size / a.extent for angles, a in zip(fourier.angles, self.grid.axes, strict=True)]
        return np.sqrt(fourier.size * self.fourier_variances(frequencies, length)).reshape(-1)

    def fast_field(self, length: float | None = None) -> Field | None:
        fourier = FourierBasis(self.grid.shape, str(self.boundary))
        if self.boundary != "free" and (stds := self.fourier_stds(fourier, length)) is not None:
            return FourierField(fourier, stds)
        if parts := self._along_axes(length):
            return ProductField([part.field() for part in parts])
        if not self.grid.is_uniform:
            return None
        cells = self.axis_lengths(length) * [axis.size / axis.extent for axis in self.grid.axes]
        return StationaryField(self.grid.shape, *matern_mixture(self.nu, cells))

    def axis_roots(self, length: float | None = None) -> list[Root] | None:
        return [part.root() for part in self._along_axes(length)] or None

    def _along_axes(self, length: float | None) -> list[Self]:
        """The 1-D priors whose product this is, if it is one."""
        if self.grid.ndim == 1 or not (self.separable or self.nu == np.inf):
            return []
        pairs = zip(self.grid.axes, self.axis_lengths(length), strict=True)
        return [self._with(grid=from_axes(axis), lengths=np.array([size])) for axis, size in pairs]

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        if name == "prior_length":
            return weak(0.3 * max(axis.extent for axis in self.grid.axes), 1.2)
        return super().default_hyperprior(name, size)

    def __repr__(self) -> str:
        length = describe(self.scales["prior_length"]) if self.lengths is None else tuple(self.lengths.tolist())
        separable = ", separable=True" if self.separable else ""
        std = describe(self.scales["prior_std"])
        return f"priors.Matern(std={std}, length={length}, nu={self.nu:g}, boundary={self.boundary!r}{separable})"


def matern(distance: Array, nu: float) -> Array:
    """The Matérn correlation at distances in units of the length."""
    if nu == np.inf:
        return np.asarray(np.exp(-(distance**2) / 2))
    z = np.sqrt(2 * nu) * distance
    if nu in (0.5, 1.5, 2.5):
        return np.asarray((1.0 if nu == 0.5 else 1 + z if nu == 1.5 else 1 + z * (1 + z / 3)) * np.exp(-z))
    with np.errstate(all="ignore"):
        value = np.exp((1 - nu) * np.log(2) - gammaln(nu) - z) * z**nu * kve(nu, z)
    # The product is 0·∞ only where it equals its limit to rounding: 1 at the origin, and 0 far from it.
    return np.asarray(np.where(np.isfinite(value), value, z < 1))


def _resolved(axis: Axis) -> int:
    return round(float(axis.extent / axis.weights.min()))


def _axis_basis(axis: Axis, points: Array, boundary: str | None) -> tuple[Array, Array]:
    """Angular frequencies, and waves of unit mean square at `points`, in the order of the DCT or the FFT."""
    count = _resolved(axis)
    if boundary == "reflect":
        frequencies = np.pi * np.arange(count) / axis.extent
        return frequencies, np.cos(np.outer(points - axis.edges[0], frequencies)) * np.where(frequencies, np.sqrt(2), 1)
    frequencies = 2 * np.pi * np.fft.fftfreq(count, axis.extent / count)
    phase = np.outer(points - axis.centers[0], frequencies)
    return frequencies, np.cos(phase) + np.sin(phase)  # Hartley's real form of the Fourier basis
