"""White noise plus a correlated part, with their sizes and the correlation length inferred."""

import math
from collections.abc import Callable
from datetime import timedelta
from typing import Any, Self

import numpy as np

from bayesinv._core import spread as spreads
from bayesinv._core.arrays import Array, as_array, as_number
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.readings import Readings
from bayesinv._core.scales import Hyperprior, Values, as_scale, describe, weak
from bayesinv._core.units import magnitude, split
from bayesinv.errors import InputError, TooLargeError
from bayesinv.noise.base import Noise
from bayesinv.noise.gaussian import Gaussian, independent_bars
from bayesinv.noise.processes import Places
from bayesinv.noise.whitener import Diagonal, Whitener

_WHITE, _CORRELATED, _LENGTH = _NAMES = "noise_white_std", "noise_correlated_std", "noise_length"
_MOST_SCATTERED = 2048  # readings that lie on no one axis, whose covariance is dense
_UNIT = FrozenMap({"noise_std": 1.0})


class Correlated(Noise):
    """Gaussian noise in two parts: one that is white, and one that is alike in nearby readings.

    The second part stands for drift, for a filter in the instrument, or for what the forward model misses. It is a
    Matérn process; by default its correlation at the distance `d` is `exp(-d / length)`. What is left out is inferred,
    as `noise_white_std`, `noise_correlated_std` and `noise_length`. The two parts of complex data are independent.

    Parameters
    ----------
    at : the place of each reading, in any order: numbers, dates, or rows of coordinates. By default the problem's
        `at`, or else the index. If that default is evenly spaced in its logarithm, as frequencies often are, and
        `length` is left out, distances are those of the natural logarithm. Along one axis the cost is linear in the
        number of readings. With several coordinates, as in an image, it is cubic, and 2,048 readings are the most.
    std, profile : the white part, as for `Gaussian`, with one value a reading at most. The correlated part varies
        between readings in the same proportion.
    correlated_std : the size of the correlated part, in the units of the data, at a reading of median error bar.
    length : its correlation length, in the units of `at`; for dates, a time span or a number of seconds.
    nu : its smoothness: 0.5 for a random walk or a first-order filter, and 1.5 or 2.5 for smoother ones.

    Examples
    --------
    >>> t = np.linspace(0, 1, 50)
    >>> noise = bi.noise.Correlated(t, std=0.01, length=0.1)
    >>> problem = bi.Problem(np.vander(t, 3), np.sin(2 * t), noise=noise, prior=bi.priors.Gaussian(std=3))
    >>> bi.posterior(problem).scales["noise_correlated_std"]
    """

    description = "the sum of a white Gaussian part and a correlated one, a Matérn process"
    is_gaussian = True
    at: Array | None
    nu: float
    spread: spreads.Spread | None
    is_logarithmic: bool = False
    bars: Array
    places: Places
    _typical_bar: float

    def __init__(
        self,
        at: Any = None,
        *,
        std: Any = None,
        profile: Any = None,
        correlated_std: Any = None,
        length: Any = None,
        nu: float = 0.5,
    ) -> None:
        if (nu := as_number(nu, "The noise's nu")) not in (0.5, 1.5, 2.5):
            raise InputError(f"The noise's nu is {nu:g}, and only 0.5, 1.5 and 2.5 can be filtered. Use one of them.")
        white, spread = spreads.read("noise", std, None, None, profile)
        places, length = _read_places(at, length)
        scales = white, as_scale(correlated_std, "The noise's correlated_std"), as_scale(length, "The noise's length")
        self._set(hyperparameters=FrozenMap(dict(zip(_NAMES, scales, strict=True))), spread=spread, at=places, nu=nu)

    def with_places(self, at: Array | None) -> Self:
        if self.at is not None or at is None:
            return self
        if self.scales[_LENGTH] is None and _is_geometric(at):
            return self._with(at=np.log(at), is_logarithmic=True)
        return self._with(at=at)

    def bind(self, readings: Readings, data: Array) -> Self:
        coordinates = _coordinates(self.at, readings)
        if not coordinates.shape[1]:
            raise InputError(
                "All the readings lie at one place, so they cannot tell a correlated part of the noise from an "
                "offset. Give their places as Correlated(at=...), or use noise.Gaussian()."
            )
        if coordinates.shape[1] > 1 and readings.size > _MOST_SCATTERED:
            raise TooLargeError(
                f"Correlated noise at {readings.size} places with {coordinates.shape[1]} coordinates needs a dense "
                f"factorization for each length, and {_MOST_SCATTERED} are the most. If it is correlated in the order "
                "of measurement, give each reading's time, as in Correlated(at=numpy.arange(data.size)). Otherwise "
                "bin the readings, or state the correlation with noise.Gaussian(precision=a sparse matrix)."
            )
        series = np.repeat([0, 1], readings.size // 2) if readings.is_complex else np.zeros(readings.size, dtype=int)
        bars = np.array(independent_bars(self.spread, readings))
        return self._with(bars=bars, _typical_bar=float(np.median(bars)), places=Places(coordinates, series))

    def subset(self, keep: Array, data: Array) -> Self:
        return self._with(bars=self.bars[keep], places=self.places[keep])

    @property
    def levels(self) -> tuple[str, ...]:
        return _WHITE, _CORRELATED

    @property
    def whitener_scales(self) -> tuple[str, ...]:
        return _NAMES

    def whitener_at(self, data: Array, values: Values) -> Whitener:
        white, correlated, length = (float(values[name]) for name in _NAMES)
        return self.places.whitener(self.bars, white, correlated / self._typical_bar, length, self.nu)

    def weighting(self, data: Array) -> Whitener:
        is_known = all(isinstance(scale, float) for scale in self.scales.values())
        return self.whitener_at(data, self.scales) if is_known else Diagonal(self.bars)

    def _given(self, values: Values, method: Callable[..., Array], arrays: tuple[Array, ...], *rest: Any) -> Array:
        """A method of the `Gaussian` noise that this is at `values`; row by row, if those are columns."""

        def at(own: Values, *vectors: Array) -> Array:
            return method(Gaussian.whitened_by(self.whitener_at(vectors[0], own)), *vectors, _UNIT, *rest)

        if not any(np.ndim(values[name]) for name in _NAMES):
            return at(values, *arrays)
        rows = np.broadcast_shapes(*(np.shape(array)[:-1] for array in (*arrays, *(values[name] for name in _NAMES))))
        columns = {name: np.broadcast_to(values[name], (*rows, 1))[..., 0] for name in _NAMES}
        whole = [np.broadcast_to(array, (*rows, len(self.bars))) for array in arrays]
        found = [at({k: v[i] for k, v in columns.items()}, *(a[i] for a in whole)) for i in np.ndindex(rows)]
        return np.reshape(found, rows + found[0].shape)

    def log_likelihood(self, data: Array, predicted: Array, values: Values) -> Array:
        return self._given(values, Gaussian.log_likelihood, (data, predicted))

    def log_density(self, data: Array, predicted: Array, values: Values) -> Array:
        return self._given(values, Gaussian.log_density, (data, predicted))

    def score(self, data: Array, predicted: Array, values: Values) -> Array:
        return self._given(values, Gaussian.score, (data, predicted))

    def simulate(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        return self._given(values, Gaussian.simulate, (predicted,), rng)

    def residuals(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        return self._given(values, Gaussian.residuals, (data, predicted), rng)

    def information(self, predicted: Array, values: Values) -> Whitener:
        return self.whitener_at(predicted, values)

    def error_bars(self, predicted: Array, values: Values) -> Array:
        return np.asarray(np.hypot(values[_WHITE], values[_CORRELATED] / self._typical_bar) * self.bars)

    def default_hyperprior(self, name: str, data: Array, residual: Array) -> Hyperprior:
        # Both lean toward a large, slow part. The data easily rule out a fast one; a slow one can pass for signal, and
        # then only its hyperprior keeps it in the error bars.
        if name == _LENGTH:
            steps = self.places.extent / self.places.spacing
            return weak(self.places.extent / steps ** (1 / 3), max(math.log(steps) / 4, 1.0))
        size = super().default_hyperprior(name, data, residual).median
        return weak(size * (10 * self._typical_bar if name == _CORRELATED else 1.0), 3.0)

    def __repr__(self) -> str:
        white, correlated, length = (self.scales[name] for name in _NAMES)
        at = "" if self.at is None else f"at={'log' * self.is_logarithmic}<{'×'.join(map(str, self.at.shape))}>, "
        sizes = f"{spreads.summary(white, self.spread)}, correlated_std={describe(correlated)}"
        return f"noise.Correlated({at}{sizes}, length={describe(length)}, nu={self.nu:g})"


def _read_places(at: Any, length: Any) -> tuple[Array | None, Any]:
    """The places as bare numbers, and the length in their unit. Dates count in seconds."""
    numbers, unit = split(at)
    if at is not None and (np.asarray(numbers).dtype.kind in "mM" or hasattr(np.ravel(numbers)[0], "isoformat")):
        import pandas

        dates = pandas.Index(np.ravel(numbers))
        numbers, unit = (
            np.reshape(pandas.to_timedelta(dates - dates[0]).total_seconds().to_numpy(), np.shape(numbers)),
            "s",
        )
    if isinstance(length, timedelta | np.timedelta64):
        if unit != "s":
            raise InputError("The noise's length is a time span, which needs dates, as in Correlated(at=dates).")
        length = length / np.timedelta64(1, "s") if isinstance(length, np.timedelta64) else length.total_seconds()
    places = None if at is None else as_array(numbers, "The noise's at")
    return places, magnitude(length, unit, "The noise's length", power=1)


def _is_geometric(at: Array) -> bool:
    """Whether places on one axis span over a decade, and are much more evenly spaced in their logarithm."""
    distinct = np.unique(at)
    if at.ndim > 1 or len(distinct) < 4 or not 0 < 10 * distinct[0] < distinct[-1]:
        return False
    return bool(np.log(np.diff(np.log(distinct))).std() < 0.7 * np.log(np.diff(distinct)).std())


def _coordinates(at: Array | None, readings: Readings) -> Array:
    """A row for each reading, of those coordinates that vary."""
    if at is None:
        at = np.indices(readings.shape, dtype=float).reshape(-1, readings.outputs).T
    if not (readings.fits(at.shape) or readings.fits(at.shape[:-1])):
        raise InputError(
            f"The noise's at has shape {at.shape}, but the data have {readings.shape}. Give one place a reading."
        )
    coordinates = at.reshape(readings.outputs, -1)[readings.source]
    return np.asarray(coordinates[:, np.ptp(coordinates, axis=0) > 0])
