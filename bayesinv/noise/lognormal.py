"""Lognormal noise, for positive readings whose errors are relative."""

from typing import Any, Self

import numpy as np

from bayesinv._core import spread as spreads
from bayesinv._core.arrays import Array
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.readings import Readings
from bayesinv._core.scales import LOG_2PI, Hyperprior, Values, weak
from bayesinv.errors import InputError
from bayesinv.noise.base import Noise
from bayesinv.noise.gaussian import independent_bars, widths
from bayesinv.noise.whitener import Diagonal, Whitener


class LogNormal(Noise):
    """Multiplicative noise: `ln data ~ N(ln predicted, std²)`, so the prediction is each reading's median.

    An `x` whose prediction is not positive has no probability.

    Parameters
    ----------
    std, precision, profile : as for `Gaussian`, with one value a reading at most. `std` is a relative error: 0.05 for
        about 5%.

    Examples
    --------
    >>> noise = bi.noise.LogNormal(std=0.05)
    >>> problem = bi.Problem(np.eye(3), [1.0, 20.0, 0.5], noise=noise, prior=bi.priors.LogNormal())
    """

    description = "lognormal, with errors in proportion to the signal"
    is_relative = True
    spread: spreads.Spread | None
    bars: Array

    def __init__(self, *, std: Any = None, precision: Any = None, profile: Any = None) -> None:
        scale, spread = spreads.read("noise", std, precision, None, profile)
        self._set(hyperparameters=FrozenMap({"noise_std": scale}), spread=spread)

    def bind(self, readings: Readings, data: Array) -> Self:
        if readings.is_complex:
            raise InputError("The data are complex, and lognormal noise is for positive readings. Use Gaussian noise.")
        if (bad := np.flatnonzero(data <= 0)).size:
            raise InputError(
                f"Lognormal noise is for positive readings, but data has {data[bad[0]]:g} at index "
                f"{readings.source[bad[0]]}. Mask that reading (numpy.ma), or use Gaussian or Poisson noise."
            )
        return self._with(bars=independent_bars(self.spread, readings))

    def log_likelihood(self, data: Array, predicted: Array, values: Values) -> Array:
        width = values["noise_std"] * self.bars
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = -0.5 * ((np.log(data / predicted) / width) ** 2 + LOG_2PI) - np.log(width * data)
        return np.where(predicted <= 0, -np.inf, terms)

    def score(self, data: Array, predicted: Array, values: Values) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(data / predicted) / (values["noise_std"] * self.bars) ** 2 / predicted)

    def information(self, predicted: Array, values: Values) -> Whitener:
        return Diagonal(self.error_bars(predicted, values))

    def simulate(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        if (predicted <= 0).any():
            raise InputError(
                f"Lognormal readings cannot be simulated, since a prediction is {predicted.min():g}. "
                "Keep x positive with priors.Positive or priors.LogNormal."
            )
        return np.asarray(predicted * np.exp(values["noise_std"] * self.bars * rng.standard_normal(predicted.shape)))

    def error_bars(self, predicted: Array, values: Values) -> Array:
        return np.asarray(values["noise_std"] * self.bars * np.abs(predicted))

    def residuals(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        return np.asarray(np.log(data / predicted) / (values["noise_std"] * self.bars))

    def weighting(self, data: Array) -> Whitener:
        return Diagonal(self.bars * data)

    def default_hyperprior(self, name: str, data: Array, residual: Array) -> Hyperprior:
        return weak(0.1 / float(np.exp(np.log(self.bars).mean())), 2.0)

    def as_pymc(self, name: str, predicted: Any, values: Values, **observed: Any) -> Any:
        import pymc as pm

        return pm.LogNormal(name, pm.math.log(predicted), widths(values, self.bars), **observed)

    def __repr__(self) -> str:
        return f"noise.LogNormal({spreads.summary(self.scales['noise_std'], self.spread)})"
