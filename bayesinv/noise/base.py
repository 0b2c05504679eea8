"""What a noise model is."""

from abc import abstractmethod
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from bayesinv._core.arrays import Array, rms
from bayesinv._core.parts import Part
from bayesinv._core.readings import Readings
from bayesinv._core.scales import Hyperprior, Values, weak
from bayesinv.errors import InputError
from bayesinv.noise.whitener import Diagonal, Whitener

_SIMULATIONS = 255  # behind each default that is found by simulation


class Noise(Part):
    """The distribution of the readings about the model's prediction. Subclass it to write your own.

    A subclass writes `log_likelihood` and `simulate`, and lists any `hyperparameters`. The other methods follow from
    those two, by differences and simulation, for readings that are independent. With `score` it is sampled faster.
    In the methods, `data` and `predicted` are flat and real, and `values` holds the hyperparameters by name.

    Attributes
    ----------
    hyperparameters : positive numbers by name. Each is a number, a distribution, or None for a default hyperprior
        that suits a noise level.

    Examples
    --------
    >>> class Logistic(bi.noise.Noise):
    ...     hyperparameters = {"width": None}
    ...
    ...     def log_likelihood(self, data, predicted, values):
    ...         return stats.logistic.logpdf(data, predicted, values["width"])
    ...
    ...     def simulate(self, predicted, values, rng):
    ...         return rng.logistic(predicted, values["width"])
    >>> problem = bi.Problem(np.eye(3), [1.0, -2.0, 0.5], noise=Logistic())
    """

    is_gaussian: bool = False
    """Whether the noise is Gaussian, with the whitener that `weighting` gives."""

    _densities = ("log_likelihood",)
    _derived = ("is_gaussian", "log_density", "score", "information", "error_bars", "residuals", "simulate")
    _rowwise = ("log_likelihood", "simulate", "score")

    @abstractmethod
    def log_likelihood(self, data: Array, predicted: Array, values: Values) -> Array:
        """The log density of each reading, given all the others."""

    @abstractmethod
    def simulate(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        """New readings."""

    def bind(self, readings: Readings, data: Array) -> Self:
        """A copy that is checked against the flat, real `data`, with its arrays aligned to them."""
        return self._with()

    def score(self, data: Array, predicted: Array, values: Values) -> Array:
        """The derivative of `log_density` in the prediction."""
        # A step in proportion to the residual has its units, and never crosses a kink at zero.
        step = 1e-5 * np.abs(data - predicted) + 1e-10 * np.abs(predicted) + 1e-150
        above, below = predicted + step, predicted - step
        rise = self.log_likelihood(data, above, values) - self.log_likelihood(data, below, values)
        return np.asarray(rise / (above - below))

    def information(self, predicted: Array, values: Values) -> Whitener:
        """For one prediction, the `W` whose `WᵀW` is the Fisher information about it: Gauss-Newton's curvature."""
        scores = self.score(self._replicas(predicted, values), predicted, values)
        precisions = (scores**2).mean(axis=0)
        if (precisions > 0).all():
            return Diagonal(precisions**-0.5)
        return Diagonal(self.error_bars(predicted, values))  # a flat density has no curvature

    def error_bars(self, predicted: Array, values: Values) -> Array:
        """The typical size of each reading's error, for plots and checks."""
        low, high = np.quantile(self._replicas(predicted, values), ndtr([-1.0, 1.0]), axis=0)
        return np.asarray((high - low) / 2)

    def residuals(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        """Residuals that are independent and standard normal if the noise is as stated. `rng` spreads out ties."""
        replicas = self._replicas(predicted, values, rng)
        below, ties = (replicas < data).sum(axis=0), (replicas == data).sum(axis=0)
        return np.asarray(ndtri((below + (ties + 1) * rng.random(predicted.shape)) / (_SIMULATIONS + 1)))

    def _replicas(self, predicted: Array, values: Values, rng: np.random.Generator | None = None) -> Array:
        """Simulated readings, along a new first axis. With no `rng` they repeat, and so vary smoothly."""
        many = np.broadcast_to(predicted, (_SIMULATIONS, *predicted.shape))
        return self.simulate(many, values, np.random.default_rng(0) if rng is None else rng)

    def log_density(self, data: Array, predicted: Array, values: Values) -> Array:
        """The log density of all the readings together."""
        return np.asarray(self.log_likelihood(data, predicted, values).sum(axis=-1))

    def offset(self, values: Values) -> Array | float:
        """What the noise adds to the readings on average, such as a background count."""
        return 0.0

    def weighting(self, data: Array) -> Whitener:
        """Weights that make the readings' errors about equal, at unit scale. For Gaussian noise they are exact."""
        return Diagonal(np.ones(len(data)))

    @property
    def whitener_scales(self) -> tuple[str, ...]:
        """The hyperparameters that change `whitener_at`. A common `noise_std` is not one: it only multiplies."""
        return ()

    def whitener_at(self, data: Array, values: Values) -> Whitener:
        """For Gaussian noise, the `W` with `W (data - predicted) ~ N(0, noise_std² I)`, or `N(0, I)` if it has none."""
        return self.weighting(data)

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
