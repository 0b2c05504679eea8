"""Positive unknowns whose logarithm is Gaussian."""

import math
from typing import Self

import numpy as np

from bayesinv import scales
from bayesinv.arrays import Array, rms
from bayesinv.errors import InputError
from bayesinv.grid import Grid
from bayesinv.priors.base import GaussianPrior, Prior
from bayesinv.priors.matern import Matern
from bayesinv.scales import Hyperprior, Values

_LARGEST = math.log(np.finfo(float).max)


class LogNormal(Prior):
    """`ln x` has the Gaussian `prior` (by default `Matern()`), whose `mean` and `std` are those of `ln x`.

    The forward model still receives `x`. `map_estimate` gives `exp` of the most probable `ln x`, which unlike the most
    probable `x` converges as the grid is refined. `.base` is the Gaussian prior.
    """

    base: GaussianPrior

    def __init__(self, prior: GaussianPrior | None = None) -> None:
        base = Matern() if prior is None else prior
        if not isinstance(base, GaussianPrior):
            raise InputError(
                f"LogNormal takes the Gaussian prior of ln x, as in LogNormal(Matern(mean=np.log(50))); got {base!r}."
            )
        if np.abs(base.mean).max() > _LARGEST:
            raise InputError("The mean inside LogNormal is that of ln x, and exp of it is out of range. Pass its log.")
        self._set(base=base, scales=base.scales)

    def bind(self, grid: Grid, boundary: str | None = None) -> Self:
        return self._with(base=self.base.bind(grid, boundary), grid=grid)

    @property
    def boundary(self) -> str | None:
        return self.base.boundary

    @property
    def center(self) -> Array:
        return np.exp(self.base.center)

    def default_grid(self) -> Grid | None:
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
