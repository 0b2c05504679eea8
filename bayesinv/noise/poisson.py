"""Poisson noise, for counts."""

from typing import Any, Self

import numpy as np
from scipy.special import gammaln, ndtri, pdtr, pdtrc, xlogy

from bayesinv._core.adapters.distributions import is_distribution
from bayesinv._core.arrays import Array, as_array, rms
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.readings import Readings
from bayesinv._core.scales import Hyperprior, Values, as_scale, describe
from bayesinv.errors import InputError
from bayesinv.noise.base import Noise
from bayesinv.noise.whitener import Diagonal, Whitener


class Poisson(Noise):
    """Counts: `data ~ Poisson(predicted + background)`.

    An `x` that makes an expected count negative has no probability, so use a prior that keeps it positive.

    Parameters
    ----------
    background : the expected count from other sources: a number, one number a reading, or a distribution for one
        unknown level, `noise_background`. Do not subtract it from the data.

    Examples
    --------
    >>> noise = bi.noise.Poisson(background=0.5)
    >>> problem = bi.Problem(np.eye(3), [4, 0, 17], noise=noise, prior=bi.priors.Positive())
    """

    description = "Poisson counts"
    background: Array

    def __init__(self, *, background: Any = None) -> None:
        if is_distribution(background) or isinstance(background, Hyperprior):
            scales, known = {"noise_background": as_scale(background, "The noise's background")}, np.zeros(())
        else:
            scales, known = {}, as_array(0 if background is None else background, "The noise's background")
        if (known < 0).any():
            raise InputError(
                f"The noise's background is an expected count, and has {known.min():g}. Make it 0 or more."
            )
        self._set(hyperparameters=FrozenMap(scales), background=known)

    def bind(self, readings: Readings, data: Array) -> Self:
        if readings.is_complex:
            raise InputError("The data are complex, and Poisson noise is for counts. Use Gaussian or StudentT noise.")
        if (bad := np.flatnonzero((data < 0) | (data != np.round(data)))).size:
            raise InputError(
                f"Poisson noise is for counts, but data has {data[bad[0]]:g} at index {readings.source[bad[0]]}. Pass "
                "the raw counts: put the exposure or gain in the operator, and the background in background=."
            )
        return self._with(background=readings.align(self.background, "The noise's background"))

    def rate(self, predicted: Array, values: Values) -> Array:
        """The expected counts."""
        return np.asarray(predicted + self.background + (values["noise_background"] if self.scales else 0.0))

    def offset(self, values: Values) -> Array:
        return self.rate(np.zeros(()), values)

    def log_likelihood(self, data: Array, predicted: Array, values: Values) -> Array:
        rate = self.rate(predicted, values)
        return np.where(rate < 0, -np.inf, xlogy(data, np.abs(rate)) - rate - gammaln(data + 1))

    def score(self, data: Array, predicted: Array, values: Values) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(data / np.where(data > 0, self.rate(predicted, values), 1.0) - 1)

    def information(self, predicted: Array, values: Values) -> Whitener:
        # 1 / rate has no bound, but below one expected count the likelihood is no longer near a Gaussian of that width.
        return Diagonal(np.sqrt(np.maximum(self.rate(predicted, values), 1.0)))

    def simulate(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        rate = self.rate(predicted, values)
        if (rate < 0).any():
            raise InputError(
                f"Counts cannot be simulated, since an expected count is {rate.min():g}. "
                "Keep x positive with priors.Positive or priors.LogNormal."
            )
        return np.asarray(rng.poisson(rate), dtype=float)

    def error_bars(self, predicted: Array, values: Values) -> Array:
        return np.asarray(np.sqrt(np.maximum(self.rate(predicted, values), 0.0)))

    def residuals(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        rate, fraction = self.rate(predicted, values), rng.random(predicted.shape)
        mass = np.exp(self.log_likelihood(data, predicted, values))
        below = np.where(data > 0, pdtr(data - 1, rate), 0) + fraction * mass
        above = pdtrc(data, rate) + (1 - fraction) * mass
        # Each tail is taken from its own side, for accuracy. One that underflows counts as the least that can be held.
        return np.asarray(np.sign(above - below) * ndtri(np.minimum(below, above) + np.finfo(float).tiny))

    def weighting(self, data: Array) -> Whitener:
        return Diagonal(np.sqrt(np.maximum(data, 1.0)))

    def bounded_readings(self, data: Array) -> Array:
        return np.flatnonzero(data == 0)

    def as_pymc(self, name: str, predicted: Any, values: Values, **observed: Any) -> Any:
        import pymc as pm

        return pm.Poisson(name, predicted + np.array(self.background) + values.get("noise_background", 0), **observed)

    def __repr__(self) -> str:
        if self.scales:
            return f"noise.Poisson(background={describe(self.scales['noise_background'])})"
        level = f"<{self.background.size}>" if np.ptp(self.background) else f"{rms(self.background):g}"
        return f"noise.Poisson(background={level})"
