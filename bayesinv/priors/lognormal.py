"""Positive unknowns whose logarithm is Gaussian."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from bayesinv._core import scales
from bayesinv._core.arrays import Array, rms
from bayesinv._core.scales import Hyperprior, Values
from bayesinv.domains.base import Domain
from bayesinv.errors import InputError
from bayesinv.priors.base import GaussianPrior, Prior
from bayesinv.priors.matern import Matern
from bayesinv.priors.reparameterization import Reparameterization, Whitening

_LARGEST = math.log(np.finfo(float).max)


class LogNormal(Prior):
    """`ln x` has the Gaussian `prior` (by default `Matern()`), whose `mean` and `std` are those of `ln x`.

    The forward model still receives `x`. `map_estimate` gives `exp` of the most probable `ln x`, which unlike the most
    probable `x` converges as the grid is refined. `.base` is the Gaussian prior.

    Examples
    --------
    >>> conductivity = bi.priors.LogNormal(bi.priors.Matern(mean=np.log(50), std=1))
    """

    base: GaussianPrior
    is_relative = True
    description = "a field whose logarithm is Gaussian"

    def __init__(self, prior: GaussianPrior | None = None) -> None:
        base = Matern() if prior is None else prior
        if not isinstance(base, GaussianPrior):
            raise InputError(
                f"LogNormal takes the Gaussian prior of ln x, as in LogNormal(Matern(mean=np.log(50))); got {base!r}."
            )
        if np.abs(base.mean).max() > _LARGEST:
            raise InputError("The mean inside LogNormal is that of ln x, and exp of it is out of range. Pass its log.")
        self._set(base=base, hyperparameters=base.scales)

    def with_boundary(self, boundary: str | None) -> Self:
        return self._with(base=self.base.with_boundary(boundary))

    def with_sensitivity(self, sensitivity: Callable[[], Array]) -> Self:
        return self._with(base=self.base.with_sensitivity(sensitivity))

    def bind(self, grid: Domain) -> Self:
        base = self.base.bind(grid)
        return self._with(base=base, grid=grid, boundary=base.boundary)

    @property
    def underlying(self) -> Prior:
        return self.base

    def reparameterization(self) -> Reparameterization:
        return Logarithm(self, self.base)

    def as_pymc(self, builder: Any) -> Any:
        import pytensor.tensor as pt

        return pt.exp(builder.field(self.base))

    def log_density(self, x: Array, values: Values) -> Any:
        logs = np.log(np.where(x > 0, x, 1.0))
        return np.where((x > 0).all(axis=-1), self.base.log_density(logs, values) - logs.sum(axis=-1), -np.inf)[()]

    def gradient(self, x: Array, values: Values) -> Array:
        return np.asarray((self.base.gradient(np.log(x), values) - 1) / x)

    @property
    def center(self) -> Array:
        return np.exp(self.base.center)

    def default_grid(self) -> Domain | None:
        return self.base.default_grid()

    def default_hyperprior(self, name: str, size: float) -> Hyperprior:
        if name != "prior_std":
            return self.base.default_hyperprior(name, size)
        # A logarithm has no units, and seldom varies by much more or less than one: half the usual width will do.
        usual = self.base.default_hyperprior(name, max(math.log1p(size / rms(self.center)), 1.0)).distribution
        assert isinstance(usual, scales.LogNormal)
        return scales.weak(usual.median, usual.width / 2)

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        return np.exp(self.base.draw(values, count, rng))

    def __repr__(self) -> str:
        return f"priors.LogNormal({self.base!r})"


class Logarithm(Whitening):
    """The white coordinates of `ln x`."""

    def x(self, v: Array) -> Array:
        return np.exp(v)

    def latent(self, x: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(x)

    def log_slope(self, v: Array) -> Array:
        return v
