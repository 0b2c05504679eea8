"""Student-t noise, for readings with outliers."""

from typing import Any, Self

import numpy as np
from scipy.special import betaln, ndtri, stdtr

from bayesinv._core import spread as spreads
from bayesinv._core.arrays import Array
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.readings import Readings
from bayesinv._core.scales import Hyperprior, Values, as_scale, describe, weak
from bayesinv.noise.base import Noise
from bayesinv.noise.gaussian import independent_bars, widths
from bayesinv.noise.whitener import Diagonal, Whitener


class StudentT(Noise):
    """Independent noise with heavy tails: `(data - predicted) / std` follows Student's t with `nu` degrees of freedom.

    `std`, `precision` and `profile` are as for `Gaussian`, with one value a reading at most. `std` is the width of the
    core, where the good readings lie; the standard deviation is `std · √(nu / (nu - 2))`. `nu` is a number, or is
    inferred as `noise_nu` if it is a distribution or None.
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
        width, nu = self.error_bars(predicted, values), values["noise_nu"]
        tails = (nu + 1) / 2 * np.log1p(((data - predicted) / width) ** 2 / nu)
        return np.asarray(-tails - betaln(0.5, nu / 2) - 0.5 * np.log(nu) - np.log(width))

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
