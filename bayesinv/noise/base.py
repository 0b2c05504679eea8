"""What a noise model is."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from inspect import unwrap
from types import MethodType
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from bayesinv._core.arrays import Array, rms
from bayesinv._core.immutable import FrozenMap, is_users
from bayesinv._core.parts import Part
from bayesinv._core.readings import Readings
from bayesinv._core.scales import Hyperprior, Values, weak
from bayesinv.errors import InputError
from bayesinv.noise.whitener import Diagonal, Whitener

_SIMULATIONS = 255  # behind each default that is found by simulation


@dataclass(frozen=True)
class Block:
    """One data set: its name (empty if it is the only one), its bound noise, and its `rows` among all the readings."""

    name: str
    noise: "Noise"
    rows: slice

    def key(self, name: str) -> str:
        """The problem's name for one of this noise model's hyperparameters: `noise_std_a` for `noise_std`."""
        return f"{name}_{self.name}" if self.name else name

    def own(self, values: Values) -> Values:
        """The values under the names that this noise model knows."""
        if not self.name:
            return values
        return {name: values[self.key(name)] for name in self.noise.scales if self.key(name) in values}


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
    """Whether the noise is Gaussian, with the whitener that `whitener_at` gives."""

    _densities = ("log_likelihood", "log_density")
    _derived = (
        *_densities,
        *("simulate", "score", "information", "error_bars", "residuals"),
        *("is_gaussian", "whitener_scales", "whitener_at", "as_pymc", "is_scale_mixture", "outlier_probability"),
    )
    _rowwise = ("log_likelihood", "simulate", "score", "log_density")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in ("log_likelihood", "simulate", "score") if is_users(cls) else ():
            if vars(cls).get(name, vars(Noise)[name]) is not vars(Noise)[name]:
                setattr(cls, name, _one_for_each_reading(vars(cls)[name]))

    @abstractmethod
    def log_likelihood(self, data: Array, predicted: Array, values: Values) -> Array:
        """The log density of each reading, given all the others."""

    @abstractmethod
    def simulate(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        """New readings."""

    def with_places(self, at: Array | None) -> Self:
        """The noise for a problem whose outputs lie at these places, which its own may follow. Comes before `bind`."""
        return self

    def bind(self, readings: Readings, data: Array) -> Self:
        """A copy that is checked against the flat, real `data`, with its arrays aligned to them."""
        return self._with()

    def score(self, data: Array, predicted: Array, values: Values) -> Array:
        """The derivative of `log_density` in the prediction."""
        # A step in proportion to the residual has its units, and never crosses a kink at zero.
        step = 1e-5 * np.abs(data - predicted) + 1e-10 * np.abs(predicted) + 1e-150
        above, below = predicted + step, predicted - step
        if type(self).log_density is Noise.log_density:
            rise = self.log_likelihood(data, above, values) - self.log_likelihood(data, below, values)
        else:  # the readings may depend on one another, so they move one at a time
            rise, index = np.empty(above.shape), np.arange(above.shape[-1])
            for i in index:
                ends = [self.log_density(data, np.where(index == i, end, predicted), values) for end in (above, below)]
                rise[..., i] = ends[0] - ends[1]
        return np.asarray(rise / (above - below))

    def information(self, predicted: Array, values: Values) -> Whitener:
        """For one prediction, the `W` whose `WᵀW` is the Fisher information about it: Gauss-Newton's curvature."""
        scores = (self._vectorized(predicted, values) or self).score(
            self._replicas(predicted, values), predicted, values
        )
        precisions = (scores**2).mean(axis=0)
        if (precisions > 0).all():
            return Diagonal(precisions**-0.5)
        return Diagonal(self.error_bars(predicted, values))  # a flat density has no curvature

    def error_bars(self, predicted: Array, values: Values) -> Array:
        """The typical size of each reading's error, for plots and checks."""
        bars = np.empty(predicted.shape)
        for row in np.ndindex(predicted.shape[:-1]):
            low, high = np.quantile(self._replicas(predicted, values, row), ndtr([-1.0, 1.0]), axis=0)
            bars[row] = (high - low) / 2
        return bars

    def residuals(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        """Residuals that are independent and standard normal if the noise is as stated. `rng` spreads out ties."""
        ranks = rng.random(predicted.shape)
        for row in np.ndindex(predicted.shape[:-1]):
            replicas, own = self._replicas(predicted, values, row, rng), np.broadcast_to(data, predicted.shape)[row]
            ranks[row] = (replicas < own).sum(axis=0) + ((replicas == own).sum(axis=0) + 1) * ranks[row]
        return np.asarray(ndtri(ranks / (_SIMULATIONS + 1)))

    def _replicas(
        self, predicted: Array, values: Values, row: tuple[int, ...] = (), rng: np.random.Generator | None = None
    ) -> Array:
        """Simulated readings for one row of predictions. With no `rng` they repeat, and so vary smoothly."""
        column = (*predicted.shape[:-1], 1)
        own = {name: np.broadcast_to(value, column)[row].item() for name, value in values.items()}
        rng = np.random.default_rng(0) if rng is None else rng
        many = np.tile(predicted[row], (_SIMULATIONS, 1))
        return (self._vectorized(predicted[row], own) or self).simulate(many, own, rng)

    def _vectorized(self, predicted: Array, values: Values) -> Self | None:
        """A copy that gives a user's methods all the replicas of a prediction at once, if they were seen to cope."""
        copy = self._with()
        copy._set(**{name: MethodType(unwrap(getattr(type(self), name)), copy) for name in self._rowwise})

        def trial(noise: Noise) -> Array:
            data = noise.simulate(np.tile(predicted, (3, 1)), values, np.random.default_rng(0))
            return np.array([data, noise.score(data, predicted, values)])

        if "broadcasts" not in self._seen:
            expected = trial(self)
            try:
                self._seen["broadcasts"] = np.allclose(trial(copy), expected, rtol=1e-6, atol=0)
            except Exception:  # they were written for one vector
                self._seen["broadcasts"] = False
        return copy if self._seen["broadcasts"] else None

    @cached_property
    def _seen(self) -> dict[str, bool]:
        return {}

    def log_density(self, data: Array, predicted: Array, values: Values) -> Array:
        """The log density of all the readings together."""
        return np.asarray(self.log_likelihood(data, predicted, values).sum(axis=-1))

    def offset(self, values: Values) -> Array | float:
        """What the noise adds to the readings on average, such as a background count."""
        return 0.0

    # What engines may ask of a noise model.

    def data_sets(self, size: int) -> tuple[Block, ...]:
        """The independent data sets among the `size` readings: one with no name, unless several were joined."""
        return (Block("", self, slice(0, size)),)

    def bounded_readings(self, data: Array) -> Array:
        """The readings whose likelihood is truncated, and does not fade, where `predicted + offset` falls to zero."""
        return np.zeros(0, dtype=int)

    def fixed(self, values: Values) -> Self:
        """The same noise, with its hyperparameters known."""
        return self._with(hyperparameters=FrozenMap({name: float(values[name]) for name in self.scales}))

    def subset(self, keep: Array, data: Array) -> Self:
        """The noise of those of the readings `data` at which `keep` is true."""
        return self.bind(Readings(keep.shape, np.flatnonzero(keep)), data[keep])

    @property
    def is_scale_mixture(self) -> bool:
        """Whether the readings are independent and Gaussian, given the hidden variables of `draw_precisions`."""
        return False

    def draw_precisions(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        """For a scale mixture, each reading's precision at unit `noise_std`, drawn given its residual."""
        raise NotImplementedError(f"{self!r} is no scale mixture.")

    def outlier_probability(self, data: Array, predicted: Array, values: Values) -> Array | None:
        """For noise that allows for outliers, the probability that each reading is one."""
        return None

    def as_pymc(self, name: str, predicted: Any, values: Values, **observed: Any) -> Any:
        """The observed variable, if PyMC has this distribution. Otherwise `to_pymc` wraps `log_density` in an Op."""
        return None

    def weighting(self, data: Array) -> Whitener:
        """Weights that make the errors about equal, at unit scale. Exact if Gaussian, with no `whitener_scales`."""
        return Diagonal(np.ones(len(data)))

    @property
    def levels(self) -> tuple[str, ...]:
        """The hyperparameters that are sizes: multiplying them all by one factor multiplies the noise by it."""
        return ("noise_std",) if "noise_std" in self.scales else ()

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


def _one_for_each_reading(method: Callable[..., Any]) -> Callable[..., Array]:
    """A user's method, with a check of the shape of what it returns."""

    @wraps(method)
    def checked(self: Noise, *arguments: Any, **named: Any) -> Array:
        found = np.asarray(method(self, *arguments, **named), dtype=float)
        shapes = [a.shape for a in (*arguments, *named.values()) if isinstance(a, np.ndarray)]
        if shapes and found.shape != (shape := np.broadcast_shapes(*shapes)):
            raise InputError(
                f"{type(self).__name__}.{method.__name__} returned shape {found.shape[len(shape) - 1 :]} for "
                f"{shape[-1]} readings. Return one value for each reading, and do not sum them."
            )
        return found

    return checked
