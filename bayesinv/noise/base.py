"""What a noise model is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Self

import numpy as np

from bayesinv.arrays import Array, rms
from bayesinv.errors import InputError
from bayesinv.immutable import Immutable
from bayesinv.noise.whitener import Diagonal, Whitener
from bayesinv.readings import Readings
from bayesinv.scales import Hyperprior, Scale, Values, weak


class Noise(Immutable, ABC):
    """The distribution of the readings about the model's prediction.

    `scales` names its single numbers. In the methods, readings lie along the last axis, and each of `values` is a
    number or an array that broadcasts against them. All but `bind` need a noise model that `bind` returned.
    """

    scales: Mapping[str, Scale]
    is_gaussian: bool = False

    @abstractmethod
    def bind(self, readings: Readings, data: Array) -> Self:
        """A copy that is checked against the flat, real `data`, with its arrays aligned to them."""

    @abstractmethod
    def log_likelihood(self, data: Array, predicted: Array, values: Values) -> Array:
        """The log density of each reading, given all the others."""

    @abstractmethod
    def score(self, data: Array, predicted: Array, values: Values) -> Array:
        """The derivative of `log_density` in the prediction."""

    @abstractmethod
    def information(self, predicted: Array, values: Values) -> Whitener:
        """For one prediction, the `W` whose `WᵀW` is the Fisher information about it: Gauss-Newton's curvature."""

    @abstractmethod
    def simulate(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        """New readings."""

    @abstractmethod
    def error_bars(self, predicted: Array, values: Values) -> Array:
        """The typical size of each reading's error, for plots and checks."""

    @abstractmethod
    def residuals(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        """Residuals that are independent and standard normal if the noise is as stated. `rng` spreads out counts."""

    def log_density(self, data: Array, predicted: Array, values: Values) -> Array:
        """The log density of all the readings together."""
        return np.asarray(self.log_likelihood(data, predicted, values).sum(axis=-1))

    def offset(self, values: Values) -> Array | float:
        """What the noise adds to the readings on average, such as a background count."""
        return 0.0

    def weighting(self, data: Array) -> Whitener:
        """Weights that make the readings' errors about equal, at unit scale. For Gaussian noise they are exact."""
        return Diagonal(np.ones(len(data)))

    def default_hyperprior(self, name: str, data: Array, residual: Array) -> Hyperprior:
        """For a scale that was left out. `residual` is the data less the prediction at the prior's centre."""
        weights = self.weighting(data)
        size = rms(weights.apply(residual)) or rms(weights.apply(data))
        if not size:
            raise InputError(
                "The data are all zero, so they give no scale for the unknown noise level. "
                "State it, as in noise.Gaussian(std=...), or give it a distribution."
            )
        return weak(0.03 * size, 3.0)
