"""What a prior is, and what a Gaussian one adds."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import Array, as_array, rms
from bayesinv._core.linalg.fields import Field, StoredField
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.precision import Precision
from bayesinv._core.linalg.roots import Root, svd, times
from bayesinv._core.parts import Part
from bayesinv._core.scales import LOG_2PI, Hyperprior, Scale, Values, as_rows, weak
from bayesinv.domains.base import Domain, on_grid
from bayesinv.errors import InputError
from bayesinv.priors.constraints import Constraints
from bayesinv.priors.reparameterization import Centered, Reparameterization, Whitening

STD_WIDTH = 2.0
"""The standard deviation of the logarithm of `prior_std` under its default hyperprior."""

_STEP = 1e-6  # of the differences, relative to the size of x
_STORED = 400  # up to this many cells, a dense root is quickest


class Prior(Part):
    """The distribution of `x` before the data. Subclass it to write your own.

    A subclass writes `log_density`, and lists any `hyperparameters`. With `gradient` it is sampled faster, and with
    `draw` it can be simulated from, as `calibrate` and `method="smc"` need. In the methods `x` is flat, `values` holds
    the hyperparameters by name, and `self.grid` is the problem's domain.

    Attributes
    ----------
    hyperparameters : positive numbers by name. Each is a number, a distribution, or None for a default hyperprior.

    Examples
    --------
    >>> class Logistic(bi.priors.Prior):
    ...     hyperparameters = {"scale": None}
    ...
    ...     def log_density(self, x, values):
    ...         return stats.logistic.logpdf(x, scale=values["scale"]).sum()
    >>> problem = bi.Problem(np.eye(3), [1.0, -2.0, 0.5], prior=Logistic())
    """

    grid: Domain
    boundary: str | None = None

    description: str | None = None
    """A noun phrase for `describe`."""
    has_density: ClassVar[bool] = True
    """False if `x` has point masses, and so no `log_density`."""

    _densities = ("log_density", "log_shape", "sizes", "rate")
    _derived = (
        "gradient",
        "draw",
        "description",
        "as_pymc",
        "draw_pinned",
        "gaussian",
        "scale_mixture",
        "atoms",
        "local_covariances",
        "underlying",
        "reparameterization",
    )
    _rowwise = ("log_density", "gradient")

    @abstractmethod
    def log_density(self, x: Array, values: Values) -> Any:
        """The log density of `x`, up to a constant that depends on neither `x` nor an unknown hyperparameter."""

    def gradient(self, x: Array, values: Values) -> Array:
        """The gradient of `log_density` in `x`. By default it is taken by central differences, one cell at a time."""
        steps = _STEP * np.maximum(np.abs(x), rms(x) or 1.0)
        slopes = np.empty(x.shape)
        for cell in range(x.shape[-1]):
            above, below = np.array(x), np.array(x)
            above[..., cell] += steps[..., cell]
            below[..., cell] -= steps[..., cell]
            rise = self.log_density(above, values) - self.log_density(below, values)
            slopes[..., cell] = rise / (above - below)[..., cell]
        return slopes

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """`count` draws of `x`, as rows, at the given hyperparameters. An improper prior raises."""
        raise InputError(f"{self!r} cannot be drawn from: it has no draw(values, count, rng) method. Write one.")

    def draw_pinned(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """As `draw`; but a prior that can, holds its flat directions at the centre instead of raising."""
        return self.draw(values, count, rng)

    def bind(self, grid: Domain) -> Self:
        """A copy that knows its `grid`, and has been checked against it. A problem calls this once."""
        return self._with(grid=grid)

    @property
    def center(self) -> Array:
        """A typical `x` that does not depend on the hyperparameters: where searches start. By default, zero."""
        return np.zeros(self.grid.size)

    @property
    def reference_point(self) -> Array | None:
        """The `x` from whose prediction the size of the data is measured, for default hyperpriors; None for zero."""
        return self.center

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        """For a hyperparameter that is None. `size` is about how far, in root mean square, `x` lies from `center`."""
        return weak(0.1 * size, 1.5 * STD_WIDTH)

    def default_grid(self) -> Domain | None:
        """The grid, if the prior fixes one."""
        return None

    def with_boundary(self, boundary: str | None) -> Self:
        """The prior for an operator with this boundary rule, which a boundary that was left out may follow."""
        return self

    def with_sensitivity(self, sensitivity: Callable[[], Array]) -> Self:
        """The bound prior, for a problem whose whitened operator has these column norms. They are found on demand."""
        return self

    @property
    def relative_std(self) -> Array | float:
        """Each cell's std over the root mean square of them all, where the user has stated them."""
        return 1.0

    # What engines may ask of a prior.

    @property
    def has_gradient(self) -> bool:
        """Whether `gradient` is exact, and no finite difference."""
        return type(self).gradient is not Prior.gradient

    @property
    def gaussian(self) -> "GaussianPrior | None":
        """The prior as a Gaussian field, if it is one."""
        return None

    @property
    def scale_mixture(self) -> Any:
        """The prior as a `SparsePrior`, if it is Gaussian given a variance for each coefficient; else None."""
        return None

    @property
    def atoms(self) -> Any:
        """The prior as an `AdaptiveCurve`, if it is a sum of a random number of shapes; else None."""
        return None

    @property
    def local_covariances(self) -> Any:
        """The prior as an `AdaptiveField`, if its differences have a covariance that varies with place; else None."""
        return None

    @property
    def constraints(self) -> Constraints | None:
        """Where the density is truncated."""
        return None

    @property
    def underlying(self) -> "Prior":
        """The prior that this one truncates or transforms; or else itself."""
        return self

    @property
    def is_structured(self) -> bool:
        """Whether it is a truncated Gaussian or a scale mixture, for which there are Gibbs samplers."""
        inner = self.underlying
        return inner.scale_mixture is not None or (inner.gaussian is not None and self.constraints is not None)

    def as_pymc(self, builder: Any) -> Any:
        """The graph of a flat `x`, made with `builder.field(prior)` and `builder.numbers(distributions)`; or None."""
        return None

    def reparameterization(self) -> Reparameterization:
        """The coordinates in which the general engines search and sample."""
        return Centered(self, can_draw=type(self).draw is not Prior.draw)


class GaussianPrior(Prior):
    """`x = center + prior_std · root.basis @ z + root.null @ a`, with `z` standard normal and `a` flat."""

    mean: Array

    def _start(self, mean: Any, scales: Mapping[str, Scale]) -> None:
        self._set(mean=as_array(0.0 if mean is None else mean, "The prior's mean"), hyperparameters=scales)

    def bind(self, grid: Domain) -> Self:
        on_grid(self.mean, grid, "The prior's mean")
        return self._with(grid=grid)

    @property
    def center(self) -> Array:
        return on_grid(self.mean, self.grid, "The prior's mean")

    @property
    def gaussian(self) -> "GaussianPrior | None":
        return self

    def reparameterization(self) -> Reparameterization:
        return Whitening(self, self)

    @cached_property
    def null_space(self) -> Array:
        """Orthonormal columns that span the directions that the prior leaves flat."""
        typical = {name: self.default_hyperprior(name, 1.0).median for name in self.length_names}
        return self.field(self.length_in(typical)).null

    @property
    def length_names(self) -> tuple[str, ...]:
        """The hyperparameters that shape the covariance, and do not merely scale it."""
        return ("prior_length",) if "prior_length" in self.scales else ()

    def length_in(self, values: Values) -> Any:
        """What `root` and `field` take as `length`: None if it is known, or else a number, or one for each axis."""
        return values.get("prior_length")

    def log_density(self, x: Array, values: Values) -> Any:
        """Where the covariance is singular, this is the density within its range, and `x` must lie there."""
        std = values["prior_std"]
        factor, rank, log_det = self._precision_factor(self.length_in(values))
        white = times(factor, x - self.center) / std
        return log_det - 0.5 * np.vecdot(white, white) - rank * (np.log(as_rows(std)) + LOG_2PI / 2)

    def gradient(self, x: Array, values: Values) -> Array:
        std = values["prior_std"]
        factor = self._precision_factor(self.length_in(values))[0]
        return np.asarray(-times(factor.T, times(factor, x - self.center) / std) / std)

    def _precision_factor(self, length: float | None) -> tuple[Any, int, float]:
        """At unit `prior_std`: the `L` whose `LᵀL` is the precision, its rank, and `ln det L` if that can change."""
        if self.penalty is not None:
            return self.penalty, self.grid.size - self.null_space.shape[1], 0.0
        key = None if length is None else np.asarray(length).tobytes()
        if (found := self._last_factor.get(key)) is None:
            vectors, sizes, _ = svd(self.root(length).matrix)
            found = (vectors / sizes).T, len(sizes), -float(np.log(sizes).sum())
            self._last_factor.clear()
            self._last_factor[key] = found
        return found

    @cached_property
    def _last_factor(self) -> dict[bytes | None, tuple[Array, int, float]]:
        return {}

    def root(self, length: float | None = None) -> Root:
        """The dense square root at unit `prior_std`. `length` is the value of an unknown `prior_length`."""
        n = self.grid.size
        if not self.is_diagonal:
            ways_out = "Use fewer cells, or a Convolution with a periodic or reflecting prior."
            memory.require(32 * n * n, f"The dense covariance of a prior on {n} cells", ways_out)
        return self._root(length)

    @abstractmethod
    def _root(self, length: float | None) -> Root: ...

    def field(self, length: float | None = None) -> Field:
        """Products and draws at unit `prior_std`. The root is dense only on small grids, or as a last resort."""
        return (self.fast_field(length) if self.grid.size > _STORED else None) or StoredField(self.root(length))

    def fast_field(self, length: float | None = None) -> Field | None:
        """The same, if it needs no `n × n` matrix."""
        return None

    def fourier_stds(self, fourier: FourierBasis, length: float | None = None) -> Array | None:
        """If these modes are independent under the prior, the std of each: infinite where it is flat."""
        return None

    def axis_roots(self, length: float | None = None) -> list[Root] | None:
        """If the covariance is a Kronecker product, a root for each axis."""
        return None

    @property
    def is_diagonal(self) -> bool:
        """Whether the components are independent, so that `root().basis` is a vector."""
        return False

    @property
    def penalty(self) -> Any:
        """The dense or sparse `L` of the density `exp(-‖L(x - center)‖² / 2 prior_std²)`, where it is cheap to have."""
        return None

    def stored_precision(self) -> Precision | None:
        """The precision at unit `prior_std`, unless the prior is stated by a covariance."""
        return None if self.penalty is None else Precision(self.penalty, nullity=0 if self.is_diagonal else None)

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        return weak(size, STD_WIDTH)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        field = self.field(self.length_in(values))
        if field.null.size:
            raise InputError(
                f"{self!r} is improper: it leaves {field.null.shape[1]} directions flat, so it cannot be drawn from. "
                'Pin them with boundary="zero", or use a proper prior such as Matern.'
            )
        return np.asarray(self.center + values["prior_std"] * field.draw(count, rng))


def followed_boundary(given: str | None, operators: str | None) -> str:
    """A boundary that was left out follows the operator's where a fast transform suits that, and is else free."""
    return given or (operators if operators == "reflect" or operators == "periodic" else "free")
