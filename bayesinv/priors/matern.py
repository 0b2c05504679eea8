"""Matérn fields."""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, Array, as_number, as_positive, one_of, rms
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.fields import Field, FourierField, ProductField
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.mapped import CovarianceField, SelectedField
from bayesinv._core.linalg.matern import axis_basis, resolved
from bayesinv._core.linalg.matern import matern as matern
from bayesinv._core.linalg.roots import Root, pivoted_root
from bayesinv._core.linalg.splines import Splines, lattice_field, lattice_of
from bayesinv._core.linalg.stationary import StationaryField, matern_mixture
from bayesinv._core.linalg.tensor import along_each
from bayesinv._core.scales import Hyperprior, Values, as_scale, describe, weak
from bayesinv._core.units import is_quantity
from bayesinv.domains.base import Domain, free_name, on_grid
from bayesinv.domains.dates import is_span
from bayesinv.domains.grid import as_grid, from_axes
from bayesinv.errors import InputError
from bayesinv.priors.base import GaussianPrior, followed_boundary

DENSE = 4096
"""Up to this many places that lie on no regular lattice, the covariance is a dense matrix. Beyond, it is splines."""

_LAZY = 400  # from this many places, the root of a dense covariance is found only when it is needed
_FAINTEST = 1e-4  # of the greatest sensitivity; so the std varies by a factor of 100 at most


class Matern(GaussianPrior):
    """A field of standard deviation `std`, correlation length `length` (in the grid's units) and smoothness `nu`.

    With `boundary="free"` the correlation at distance `r` is `2^(1-ν)/Γ(ν) · z^ν K_ν(z)`, `z = sqrt(2ν) r / length`,
    on any domain. Beyond 4,096 places that lie on no regular lattice it is built from splines: the variance is still
    exact, and the correlation is right to 0.005 where the length spans a few cells, and to 0.06 where it does not.

    Parameters
    ----------
    mean : a number, or one value for each cell. By default zero.
    std : a number, a distribution, or None to infer it.
    length : the same, or a quantity or a time span; or one known length for each axis; or `"each"`, to infer one for
        each axis under the names `prior_length_<axis>`.
    nu : 0.5 is rough, and `numpy.inf` is the limit `exp(-r² / 2 length²)`.
    boundary : on a product grid, `"reflect"` or `"periodic"` makes the field a sum of the cosine or Fourier functions
        that the grid resolves, with variances in proportion to the Matérn spectral density, which average `std²` over
        the domain. Left out, it follows a `Convolution`'s where that is one of those two, and is otherwise `"free"`.
    separable : whether to multiply one 1-D correlation for each axis.
    profile : each cell's std as a multiple of `std`, such as depth weighting's `depth ** (beta / 2)`. With
        `"sensitivity"` it is the inverse root of the readings' sensitivity to a unit volume there (Li and Oldenburg),
        scaled to a root mean square of one, and at most 100 times its least value.

    Examples
    --------
    >>> known = bi.priors.Matern(std=2.0, length=(10.0, 200.0), nu=1.5)
    >>> survey = bi.priors.Matern(length="each", profile="sensitivity")
    """

    description = "a Gaussian random field with Matérn covariance"
    references = ("Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, MIT Press",)

    nu: float
    separable: bool
    lengths: Array | None
    given_boundary: str | None
    profile: Array | None = None
    by_sensitivity: bool = False
    pending: Any = None
    """A `length` that only a domain can turn into numbers: `"each"`, quantities or time spans."""

    def __init__(
        self,
        *,
        mean: Any = None,
        std: Any = None,
        length: Any = None,
        nu: float = 2.5,
        boundary: str | None = None,
        separable: bool = False,
        profile: Any = None,
    ) -> None:
        self._start(mean, FrozenMap({"prior_std": as_scale(std, "The prior's std")}))
        parts = length if isinstance(length, list | tuple) else [length]
        if isinstance(length, str):
            self._set(pending=one_of(length, "length", ("each",)), lengths=None)
        elif any(is_quantity(part) or is_span(part) for part in parts):
            self._set(pending=length, lengths=None)
        else:
            self._set(**self._with_length(length))
        nu = nu if nu == np.inf else as_number(nu, "nu", positive=True)
        if 30 < nu < np.inf:
            raise InputError(f"nu = {nu:g} overflows the Bessel function. Use at most 30, or the limit nu=numpy.inf.")
        boundary = None if boundary is None else one_of(boundary, "boundary", ("free", "reflect", "periodic"))
        self._set(nu=nu, separable=bool(separable), given_boundary=boundary, boundary=boundary)
        if isinstance(profile, str):
            self._set(by_sensitivity=bool(one_of(profile, "profile", ("sensitivity",))))
        elif profile is not None:
            self._set(profile=as_positive(profile, "profile"))

    def _with_length(self, length: Any) -> dict[str, Any]:
        """The attributes that state a length in bare numbers."""
        scales = {"prior_std": self.hyperparameters["prior_std"]}
        if isinstance(length, list | tuple) or np.ndim(length):
            return {"hyperparameters": FrozenMap(scales), "lengths": as_positive(length, "length")}
        return {"hyperparameters": FrozenMap(scales | {"prior_length": as_scale(length, "length")}), "lengths": None}

    def with_boundary(self, boundary: str | None) -> Self:
        is_plain = self.profile is None and not self.by_sensitivity
        return self._with(boundary=followed_boundary(self.given_boundary, boundary if is_plain else None))

    def bind(self, grid: Domain) -> Self:
        bound = super().bind(grid)._with(boundary=self.boundary or "free", **self._lengths_on(grid))
        if bound.lengths is not None and bound.lengths.shape != (grid.dimension,):
            raise InputError(
                f"length has shape {bound.lengths.shape}. Give one number, or one for each of {grid.dimension} axes."
            )
        if bound.boundary != "free" and (grid.product is None or self.profile is not None or self.by_sensitivity):
            raise InputError(f"boundary={bound.boundary!r} needs a product Grid, and no profile. Leave it out.")
        return bound if self.profile is None else bound._with(profile=on_grid(self.profile, grid, "profile"))

    def _lengths_on(self, grid: Domain) -> dict[str, Any]:
        given = self.pending
        if given is None:
            return {}
        if isinstance(given, str):
            scales = {"prior_std": self.hyperparameters["prior_std"]}
            for name in grid.names:
                scales[free_name("prior_length" + f"_{name}" * (grid.dimension > 1), scales)] = None
            return {"hyperparameters": FrozenMap(scales)}
        if not isinstance(given, list | tuple) and not np.ndim(given):
            return self._with_length(grid.length(given))
        if len(given) != grid.dimension:
            return self._with_length(np.ones(len(given)))
        return self._with_length([grid.length(part, axis) for axis, part in enumerate(given)])

    def with_sensitivity(self, sensitivity: Callable[[], Array]) -> Self:
        if not self.by_sensitivity:
            return self
        density = sensitivity() / self.grid.weights.reshape(-1)
        profile = np.maximum(density / (density.max() or 1.0), _FAINTEST) ** -0.5
        return self._with(profile=profile / rms(profile))

    @property
    def relative_std(self) -> Array | float:
        return 1.0 if self.profile is None else self.profile / rms(self.profile)

    @property
    def length_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.scales if name != "prior_std")

    def length_in(self, values: Values) -> Any:
        names = self.length_names
        return tuple(values[name] for name in names) if len(names) > 1 else values.get("prior_length")

    def axis_lengths(self, length: Any) -> Array:
        """The length along each axis. `length` is needed where it is unknown."""
        if self.lengths is not None:
            return self.lengths
        if length is None and len(self.length_names) > 1:
            raise InputError(
                'length="each" is inferred only in the closed form of a linear-Gaussian problem. Here, give one '
                "length for each axis, as in length=(10, 200), or leave it out to infer one for all."
            )
        return np.full(self.grid.dimension, self.scales["prior_length"] if length is None else length, dtype=float)

    def correlation(self, a: Array, b: Array, length: Any = None) -> Array:
        """The covariance at unit `std`, with no profile, between two sets of rows like the domain's `locations`."""
        if self.boundary != "free":
            return self._fourier(a, length) @ self._fourier(b, length).T
        is_symmetric = a is b
        a, b = a / self.axis_lengths(length), b / self.axis_lengths(length)
        groups = [[i] for i in range(a.shape[1])] if self.separable else [list(range(a.shape[1]))]
        found, step = np.empty((len(a), len(b))), max(1, 2**16 // len(b))
        for start in range(0, len(a), step):
            rows, columns = slice(start, start + step), slice(start if is_symmetric else 0, None)
            factors = (matern(cdist(a[rows, axes], b[columns, axes]), self.nu) for axes in groups)
            found[rows, columns] = block = reduce(np.multiply, factors)
            if is_symmetric:
                found[columns, rows] = block.T
        return found

    @property
    def is_continuous(self) -> bool:
        """Whether `with_cells` and `variance` describe the very field that the cells have, anywhere."""
        return self.profile is None and not self._needs_splines

    def deviation(self, length: Any = None) -> float:
        """The relative error that splines make in the std of a difference: the most, from 16 cells to all the others.

        Near a reading, the posterior's std is about that of such a difference, however small beside the prior's.
        """
        if not self._needs_splines or (field := self._unit_field(length)) is None:
            return 0.0
        cells, places = np.linspace(0, self.grid.size - 1, 16, dtype=int), self.grid.locations
        columns = field.times(1.0 * (cells[:, None] == np.arange(self.grid.size)))
        exact = self.correlation(places[cells], places, length)
        return float((np.abs(columns - exact) / (2 * np.maximum(1 - exact, EPS**0.5))).max())

    def with_cells(self, points: Array, length: Any = None) -> Array:
        """The `correlation` of the points with the cells."""
        if self.boundary == "free" or not self.grid.is_uniform:
            return self.correlation(points, self.grid.locations, length)
        shape, boundary = self.grid.shape, str(self.boundary)
        coefficients = self._fourier(points, length) * self.fourier_stds(FourierBasis(shape, boundary), length)
        return along_each([FourierBasis((n,), boundary).synthesize for n in shape], shape, coefficients)

    def variance(self, points: Array, length: Any = None) -> Array:
        """The diagonal of `correlation`, which is one but near a reflecting edge."""
        return np.ones(len(points)) if self.boundary == "free" else (self._fourier(points, length) ** 2).sum(axis=1)

    def fourier_variances(self, frequencies: list[Array], length: float | None = None) -> Array:
        """The variance of each coefficient, summing to one, for the angular frequencies along each axis."""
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
        axes = as_grid(self.grid).axes
        count = int(np.prod([resolved(axis.edges) for axis in axes]))
        ways_out = 'Use boundary="free", or cells of more even size.'
        memory.require(
            24 * len(points) * count, f"A Matérn field of {count} basis functions at {len(points)} points", ways_out
        )
        frequencies, values = zip(
            *(axis_basis(a.edges, a.centers[0], points[:, i], self.boundary) for i, a in enumerate(axes)), strict=True
        )
        fourier = reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(points), -1), values)
        return np.asarray(fourier * np.sqrt(self.fourier_variances(list(frequencies), length)).reshape(-1))

    def _root(self, length: Any) -> Root:
        points = self.grid.locations
        if self.boundary == "free":
            return Root.proper(pivoted_root(self._covariance(length)))
        fourier = self._fourier(points, length)
        return Root.proper(fourier if fourier.shape[1] <= len(points) else np.linalg.qr(fourier.T, mode="r").T)

    def _covariance(self, length: Any) -> Array:
        places = self.grid.locations
        found = self.correlation(places, places, length)
        return found if self.profile is None else found * np.outer(self.profile, self.profile)

    def fourier_stds(self, fourier: FourierBasis, length: Any = None) -> Array | None:
        if fourier.boundary != self.boundary or not self.grid.is_uniform:
            return None
        frequencies = [a * n / w for a, n, w in zip(fourier.angles, self.grid.shape, self.grid.extents, strict=True)]
        return np.sqrt(fourier.size * self.fourier_variances(frequencies, length)).reshape(-1)

    def field(self, length: Any = None) -> Field:
        if self.boundary == "free" and _LAZY < self.grid.size <= DENSE and not self._is_structured:
            return CovarianceField(self._covariance(length))
        return super().field(length)

    def fast_field(self, length: Any = None) -> Field | None:
        found = self._unit_field(length)
        if found is None or self.profile is None:
            return found
        return SelectedField(found, np.arange(self.grid.size), self.profile)

    def _unit_field(self, length: Any) -> Field | None:
        grid, lengths = self.grid, self.axis_lengths(length)
        fourier = FourierBasis(grid.shape, str(self.boundary))
        if self.boundary != "free" and (stds := self.fourier_stds(fourier, length)) is not None:
            return FourierField(fourier, stds)
        if self._is_separable and grid.embedding is not None:
            product = ProductField([part.field() for part in self._along_axes(length)])
            return product if grid.product else SelectedField(product, grid.embedding[1])
        if grid.is_uniform:
            return StationaryField(grid.shape, *matern_mixture(self.nu, lengths * grid.shape / grid.extents))
        if self._lattice is not None:
            return lattice_field(self._lattice, self.nu, lengths)
        if not self._needs_splines:
            return None
        ratios = tuple(lengths / lengths[0])
        if ratios not in self._splines:
            self._splines.clear()
            self._splines[ratios] = Splines(grid.locations / ratios)
        return self._splines[ratios].field(self.nu, lengths[0])

    @property
    def _is_separable(self) -> bool:
        return self.grid.dimension > 1 and (self.separable or self.nu == np.inf)

    @property
    def _is_isotropic(self) -> bool:
        """Whether the correlation depends on the distance alone, once each axis is divided by its length."""
        return self.boundary == "free" and not (self.separable and self.grid.dimension > 1)

    @cached_property
    def _lattice(self) -> tuple[tuple[int, ...], Array, Array] | None:
        return lattice_of(self.grid.locations) if self._is_isotropic else None

    @property
    def _is_structured(self) -> bool:
        """Whether the field is exact with no dense matrix."""
        return self.grid.is_uniform or bool(self._is_separable and self.grid.embedding) or self._lattice is not None

    @property
    def _needs_splines(self) -> bool:
        return self.grid.size > DENSE and self.grid.dimension <= 3 and self._is_isotropic and not self._is_structured

    @cached_property
    def _splines(self) -> dict[tuple[float, ...], Splines]:
        return {}

    def axis_roots(self, length: Any = None) -> list[Root] | None:
        if not self._is_separable or self.grid.product is None or self.profile is not None:
            return None
        return [part.root() for part in self._along_axes(length)]

    def _along_axes(self, length: Any) -> list[Self]:
        """The 1-D priors whose product this is."""
        assert self.grid.embedding is not None
        pairs = zip(self.grid.embedding[0].axes, self.axis_lengths(length), strict=True)
        return [self._with(grid=from_axes(axis), lengths=np.array([size]), profile=None) for axis, size in pairs]

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        if name == "prior_std":
            return super().default_hyperprior(name, size if self.profile is None else size / rms(self.profile))
        own = 0 if name == "prior_length" else self.grid.extents[self.length_names.index(name)]
        return weak(0.3 * float(own or self.grid.extent), 1.2)

    def __repr__(self) -> str:
        if "prior_length" in self.scales:
            length = describe(self.scales["prior_length"])
        else:
            length = repr(self.pending if self.lengths is None else tuple(self.lengths.tolist()))
        rest = ", separable=True" if self.separable else ""
        if self.by_sensitivity or self.profile is not None:
            rest += f", profile={'sensitivity' if self.by_sensitivity else 'one for each cell'!r}"
        std = describe(self.scales["prior_std"])
        return f"priors.Matern(std={std}, length={length}, nu={self.nu:g}, boundary={self.boundary!r}{rest})"
