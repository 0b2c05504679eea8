"""Scales and other single numbers of a model: known, left to a default hyperprior, or given a distribution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.special import expit, logit, ndtri

from bayesinv._core.adapters.distributions import Distribution, as_distribution, is_distribution
from bayesinv._core.arrays import Array, as_number
from bayesinv.errors import InputError

LOG_2PI = float(np.log(2 * np.pi))
_LOG_RANGE = 700  # within this, exp neither overflows nor underflows


@dataclass(frozen=True)
class LogNormal:
    """The family of the default hyperpriors: `ln(value) ~ N(ln median, width²)`."""

    median: float
    width: float
    support = (0.0, np.inf)

    def logpdf(self, value: Array) -> Array:
        log = np.log(value)
        return np.asarray(self.log_logpdf(log) - log)

    def log_logpdf(self, log_value: Array) -> Array:
        standard = (log_value - math.log(self.median)) / self.width
        return np.asarray(-0.5 * standard**2 - (math.log(self.width) + LOG_2PI / 2))

    def quantile(self, prob: Array) -> Array:
        return np.asarray(self.median * np.exp(self.width * ndtri(prob)))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.median * np.exp(self.width * rng.standard_normal(size))

    def __repr__(self) -> str:
        return f"lognorm({self.width:g}, scale={self.median:.6g})"


@dataclass(frozen=True, eq=False)
class Hyperprior:
    """The distribution of an unknown number. With `on_precision`, `distribution` is that of `value⁻²`.

    The free coordinate maps the support onto the whole line: a logarithm, a logit, or for an unbounded number its
    distance from the median in units of its spread. It does not depend on the value's units, but for a shift.
    """

    distribution: Distribution
    on_precision: bool = False
    positive: bool = True

    @cached_property
    def support(self) -> tuple[float, float]:
        lo, hi = self.distribution.support
        lo = max(lo, 0.0) if self.positive else lo
        if self.on_precision:
            return hi**-0.5, lo**-0.5 if lo else np.inf
        return lo, hi

    @cached_property
    def log_support(self) -> tuple[float, float]:
        lo, hi = self.support
        return math.log(lo) if lo > 0 else -np.inf, math.log(hi)

    @cached_property
    def median(self) -> float:
        """Or, for a scale so vague that its median overflows, the farthest value whose square can be stored."""
        median = float(self.quantile(0.5))
        return min(max(median, 1e-150), 1e150) if self.positive else median

    @cached_property
    def center(self) -> float:
        """The median; or the peak of the free coordinate, where that is far from it and more probable.

        Gamma(0.001, rate 0.001) is meant to say "about 1, or anything", and has the median 1e-298.
        """
        if self._is_unbounded:
            return self.median
        with np.errstate(all="ignore"):
            free, median = np.linspace(-300, 300, 1201), np.nan_to_num(self.to_free(self.median))
            heights = self.free_logpdf(free)
            peak = free[np.argmax(heights)]
            is_far = abs(peak - median) > 10 and heights.max() > self.free_logpdf(median) + 0.1
        return float(self.from_free(peak)) if is_far else self.median

    @cached_property
    def _spread(self) -> float:
        return float(np.ptp(self.quantile([0.16, 0.84]))) / 2

    @property
    def _is_unbounded(self) -> bool:
        return self.support == (-np.inf, np.inf)

    @property
    def _lognormal(self) -> LogNormal | None:
        """The distribution of the value itself, if its logarithm is known to be normal."""
        return self.distribution if isinstance(self.distribution, LogNormal) and not self.on_precision else None

    def logpdf(self, value: Any) -> Array:
        """The log density of the value itself; minus infinity outside the support."""
        value = np.asarray(value, dtype=float)
        with np.errstate(all="ignore"):
            if self.on_precision:
                density = self.distribution.logpdf(value**-2.0) + np.log(2) - 3 * np.log(value)
            else:
                density = self.distribution.logpdf(value)
        return np.where((density < np.inf) & ((value > 0) | (not self.positive)), density, -np.inf)

    def log_logpdf(self, log_value: Any) -> Array:
        """The log density of the value's logarithm."""
        if self._lognormal:
            return self._lognormal.log_logpdf(log_value)
        with np.errstate(over="ignore"):
            return np.asarray(self.logpdf(np.exp(log_value)) + log_value)

    def quantile(self, prob: Any) -> Array:
        prob = np.asarray(prob, dtype=float)
        with np.errstate(divide="ignore"):
            return (
                self.distribution.quantile(1 - prob) ** -0.5 if self.on_precision else self.distribution.quantile(prob)
            )

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        values = self.distribution.draw(size, rng)
        return values**-0.5 if self.on_precision else values

    def to_free(self, value: Any) -> Array:
        value = np.asarray(value, dtype=float)
        if self._is_unbounded:
            return np.asarray((value - self.median) / self._spread)
        return from_interval(value, *self.support)

    def from_free(self, free: Any) -> Array:
        return self._map(free)[0]

    def free_logpdf(self, free: Any) -> Array:
        """The log density of the free coordinate."""
        if self._lognormal and (np.abs(free) < _LOG_RANGE).all():  # the defaults, which chains ask for at every step
            return self._lognormal.log_logpdf(free)
        value, log_slope = self._map(free)
        return np.asarray(self.logpdf(value) + log_slope)

    def _map(self, free: Any) -> tuple[Array, Array]:
        z = np.asarray(free, dtype=float)
        if self._is_unbounded:
            return self.median + self._spread * z, np.full(z.shape, np.log(self._spread))
        if self.support == (0, np.inf) and z.ndim == 0 and z < _LOG_RANGE:
            return np.exp(z), z
        return into_interval(z, *self.support)

    def __repr__(self) -> str:
        return f"{'precision ~ ' if self.on_precision else ''}{self.distribution!r}"


Scale: TypeAlias = float | Hyperprior | None
"""Known, given a distribution, or left to its default hyperprior."""

Values: TypeAlias = Mapping[str, Any]
"""Values of a problem's scales and parameters, by name."""


def into_interval(free: Array, lo: Any, hi: Any) -> tuple[Array, Array]:
    """Map the line onto `(lo, hi)`: the value, and the logarithm of its slope. An end is infinite for all or none."""
    has_lo, has_hi = np.isfinite(lo).all(), np.isfinite(hi).all()
    with np.errstate(over="ignore", divide="ignore"):
        if has_lo and has_hi:
            width = np.maximum(hi - lo, 0)
            return lo + width * expit(free), np.log(width) - np.logaddexp(0, free) - np.logaddexp(0, -free)
        if has_lo or has_hi:
            return (lo + np.exp(free), free) if has_lo else (hi - np.exp(-free), -free)
    return free, np.zeros(())


def from_interval(value: Array, lo: float, hi: float) -> Array:
    """The inverse of `into_interval`."""
    if np.isfinite(lo) and np.isfinite(hi):
        return np.asarray(logit((value - lo) / (hi - lo)))
    if np.isfinite(lo) or np.isfinite(hi):
        return np.asarray(np.log(value - lo) if np.isfinite(lo) else -np.log(hi - value))
    return value


def squarable(size: float, name: str) -> float:
    """A size, if floating point has room for the squares and sums that are made of it."""
    if size and not 1e-120 < size < 1e120:
        raise InputError(
            f"{name} is about {size:.0e}, so its square is at the edge of what floating point can hold. "
            "State the problem in other units."
        )
    return size


def weak(median: float, width: float) -> Hyperprior:
    """A default hyperprior."""
    return Hyperprior(LogNormal(median, width))


def as_scale(value: Any, name: str, *, on_precision: bool = False) -> Scale:
    """Read a scale. With `on_precision`, `value` is a precision and the result is the standard deviation's."""
    if value is None or isinstance(value, Hyperprior):
        return value
    if not is_distribution(value):
        number = as_number(value, name, positive=True)
        return squarable(number**-0.5 if on_precision else number, name)
    distribution = as_distribution(value, name)
    if distribution.support[0] < 0 and distribution.quantile(np.asarray(1e-6)) <= 0:
        raise InputError(
            f"{name} is positive, but {distribution!r} gives weight to negative values. "
            "Use a distribution on the positive numbers, such as a lognormal, gamma or half-normal one."
        )
    return Hyperprior(distribution, on_precision)


def describe(scale: Any) -> str:
    """A scale as it appears in a repr."""
    return "unknown" if scale is None else f"{scale:g}" if isinstance(scale, float) else repr(scale)


def as_rows(value: Any) -> Any:
    """One of `values`, which is a number or a column, as a number or as one number for each row."""
    return value[..., 0] if np.ndim(value) else value
