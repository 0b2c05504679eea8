"""Student-t noise, for readings with outliers."""

from typing import Any, Self

import numpy as np
from scipy.special import betaln, gammainc, ndtri, stdtr

from bayesinv._core import spread as spreads
from bayesinv._core.arrays import Array
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.readings import Readings
from bayesinv._core.scales import Hyperprior, Values, as_scale, describe, weak
from bayesinv.noise.base import Noise
from bayesinv.noise.gaussian import independent_bars, widths
from bayesinv.noise.whitener import Diagonal, Whitener

OUTLIER = 3.0
"""An outlier is a reading whose own error bar is more than this many times the core's."""


class StudentT(Noise):
    """Independent noise with heavy tails: `(data - predicted) / std` follows Student's t with `nu` degrees of freedom.

    That is Gaussian noise in which each reading has an unknown error bar of its own, so outliers are discounted.
    `assess.outliers` gives each reading's probability of being one.

    Parameters
    ----------
    nu : a number, or inferred as `noise_nu` if it is a distribution or None. The smaller, the heavier the tails.
    std, precision, profile : as for `Gaussian`, with one value a reading at most. `std` is the width of the core,
        where the good readings lie; the standard deviation is `std · √(nu / (nu - 2))`.

    Examples
    --------
    >>> problem = bi.Problem(np.ones((5, 1)), [1.0, 1.1, 0.9, 7.0, 1.0], noise=bi.noise.StudentT(std=0.1))
    """

    description = "following Student's t distribution, which allows for outliers"
    spread: spreads.Spread | None
    bars: Array

    def __init__(self, *, nu: Any = 4.0, std: Any = None, precision: Any = None, profile: Any = None) -> None:
        scale, spread = spreads.read("noise", std, precision, None, profile)
        self._set(
            hyperparameters=FrozenMap({"noise_std": scale, "noise_nu": as_scale(nu, "The noise's nu")}), spread=spread
        )

    def bind(self, readings: Readings, data: Array) -> Self:
        return self._with(bars=independent_bars(self.spread, readings))

    def log_likelihood(self, data: Array, predicted: Array, values: Values) -> Array:
        nu = values["noise_nu"]
        scale = values["noise_std"] * np.sqrt(nu)
        tails = (nu + 1) / 2 * np.log1p(((data - predicted) / self.bars / scale) ** 2)
        return np.asarray(-(betaln(0.5, nu / 2) + np.log(scale)) - np.log(self.bars) - tails)

    def score(self, data: Array, predicted: Array, values: Values) -> Array:
        width, nu = self.error_bars(predicted, values), values["noise_nu"]
        standard = (data - predicted) / width
        return np.asarray((nu + 1) * standard / (nu + standard**2) / width)

    def information(self, predicted: Array, values: Values) -> Whitener:
        nu = values["noise_nu"]
        return Diagonal(self.error_bars(predicted, values) * np.sqrt((nu + 3) / (nu + 1)))

    def simulate(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        standard = rng.standard_t(values["noise_nu"], predicted.shape)
        return np.asarray(predicted + self.error_bars(predicted, values) * standard)

    def error_bars(self, predicted: Array, values: Values) -> Array:
        return np.asarray(values["noise_std"] * self.bars)

    def residuals(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        standard = (data - predicted) / self.error_bars(predicted, values)
        return np.asarray(-np.sign(standard) * ndtri(stdtr(values["noise_nu"], -np.abs(standard))))

    @property
    def is_scale_mixture(self) -> bool:
        return True

    def _weights(self, data: Array, predicted: Array, values: Values) -> tuple[Any, Array]:
        """The shape and the rate of the gamma distribution of each reading's precision, over the core's."""
        nu = values["noise_nu"]
        return (nu + 1) / 2, (nu + ((data - predicted) / self.error_bars(predicted, values)) ** 2) / 2

    def draw_precisions(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        shape, rate = self._weights(data, predicted, values)
        return np.asarray(rng.standard_gamma(shape, rate.shape) / (rate * self.bars**2))

    def outlier_probability(self, data: Array, predicted: Array, values: Values) -> Array:
        shape, rate = self._weights(data, predicted, values)
        return np.asarray(gammainc(shape, rate / OUTLIER**2))

    def weighting(self, data: Array) -> Whitener:
        return Diagonal(self.bars)

    def default_hyperprior(self, name: str, data: Array, residual: Array) -> Hyperprior:
        return weak(6.0, 1.0) if name == "noise_nu" else super().default_hyperprior(name, data, residual)

    def as_pymc(self, name: str, predicted: Any, values: Values, **observed: Any) -> Any:
        import pymc as pm

        return pm.StudentT(name, values["noise_nu"], mu=predicted, sigma=widths(values, self.bars), **observed)

    def __repr__(self) -> str:
        width = spreads.summary(self.scales["noise_std"], self.spread)
        return f"noise.StudentT(nu={describe(self.scales['noise_nu'])}, {width})"
