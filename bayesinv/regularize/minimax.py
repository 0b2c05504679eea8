"""Estimates and intervals that hold at the worst `x` in an ellipsoid, where Bayes averages over a prior.

All need the noise level. A `functional` holds the weights `c` of `cᵀx`, shaped like the grid, or is a stack of such.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from bayesinv._core.arrays import Array, as_array, as_number, as_probability
from bayesinv.engines.margins import with_margins
from bayesinv.errors import InputError
from bayesinv.problem import Problem
from bayesinv.regularize.filters import modes_of
from bayesinv.regularize.modes import Modes, Tikhonov, divided, tikhonov_filter
from bayesinv.regularize.results import FilterEstimate, filtered_by
from bayesinv.regularize.search import Choice


@with_margins
def pinsker(problem: Problem, radius: float, smoothness: float = 0.5, *, x0: Any = None) -> FilterEstimate:
    """The linear estimator of least worst-case risk `E‖x̂ - x‖²` over `x - x0 = (AᵀA)^smoothness w`, `‖w‖ ≤ radius`.

    Pinsker's filter `f = (1 - κ / s^(2·smoothness))₊` truncates and shrinks. The parameter is `κ`, and the worst-case
    risk is `noise² Σ f / s²`.

    Parameters
    ----------
    problem : a linear problem with a known noise level.
    radius : the bound on `‖w‖`.
    smoothness : the power of `AᵀA`.
    x0 : the centre of the ellipsoid; by default zero.

    Returns
    -------
    An `Estimate` with `.singular_values` and `.filter_factors`.

    Examples
    --------
    >>> estimate = bi.regularize.pinsker(bi.gallery.shaw(32, rng=0), radius=5.0)
    """
    radius, smoothness = as_number(radius, "radius", positive=True), as_number(smoothness, "smoothness", positive=True)
    modes = modes_of(problem, None, x0)
    noise, kept = modes.system.known_noise("Pinsker's filter"), modes.order[: modes.rank]
    log_weight, log_variance = -2 * smoothness * np.log(modes.s[kept]), 2 * np.log(noise / modes.s[kept])
    # κ solves Σ variance · weight · (1 - κ · weight)₊ = κ · radius². Each cut-off gives a lower bound, and one gives κ.
    top, bottom = (np.logaddexp.accumulate(log_variance + power * log_weight) for power in (1, 2))
    log_kappa = np.max(top - np.logaddexp(2 * np.log(radius), bottom), initial=-np.inf)
    factors = np.zeros(len(modes.s))
    factors[kept] = -np.expm1(np.minimum(log_kappa + log_weight, 0))
    return filtered_by("pinsker", modes, factors, Choice(float(np.exp(log_kappa))))


class _Functional:
    """One `cᵀx` in the coordinates of the modes, and its Tikhonov estimates."""

    def __init__(self, modes: Modes, weights: Array) -> None:
        assert modes.spectrum is not None
        spectrum, system = modes.spectrum, modes.system
        along = spectrum.analyze(weights)
        self.modes, self.along = modes, along[~spectrum.free]
        self.offset = weights @ (system.x0 + modes.expand(np.zeros(len(modes.s))))
        self.free_gain = np.sum((along / np.where(spectrum.free, system.level * spectrum.s, np.inf)) ** 2)
        self.unseen = max(float(weights @ spectrum.unseen_covariance(weights)), 0.0)

    def estimate(self, lam: float) -> float:
        return float(
            self.offset + self.along @ self.modes.coefficients(tikhonov_filter(self.modes.s, np.array(lam))[0])
        )


def _least(function: Callable[[float], float], modes: Modes, natural: float) -> float:
    """The `λ` that minimizes a function with one valley. Any `λ` gives a valid interval, and this one the shortest."""
    ends = np.log([natural, *Tikhonov(modes).candidates[::199]])
    grid = np.linspace(ends.min() - 16, ends.max() + 16, 60)
    best = int(np.argmin([function(lam) for lam in np.exp(grid)]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(np.exp(optimize.minimize_scalar(lambda t: function(np.exp(t)), bounds=bounds, method="bounded").x))


def _each(modes: Modes, functional: Any, interval: Callable[[_Functional], tuple[float, float]]) -> tuple[Any, Any]:
    weights, grid = as_array(functional, "functional"), modes.system.problem.grid
    single = weights.shape in (grid.shape, (grid.size,))
    if not single and weights.shape[1:] not in (grid.shape, (grid.size,)):
        raise InputError(f"functional has shape {weights.shape}. Give one weight for each cell of {grid.shape}.")
    lo, hi = np.array([interval(_Functional(modes, row)) for row in weights.reshape(-1, grid.size)]).T
    return (float(lo[0]), float(hi[0])) if single else (lo, hi)


def strict_bounds(
    problem: Problem, functional: Any, radius: float, prob: float = 0.95, *, L: Any = None, x0: Any = None
) -> tuple[Any, Any]:
    """The least and greatest `cᵀx` over all `x` with `‖L(x - x0)‖ ≤ radius` whose misfit passes a χ² test.

    If the truth is within the radius, then with probability `prob` the bounds hold for every functional at once.
    The two constraints are summed, with weights 1 and `λ²`, into one ellipsoid. By duality the best `λ` is exact.

    Parameters
    ----------
    problem : a linear problem with a known noise level.
    functional : the weights `c`, shaped like the grid, or a stack of such.
    radius : the bound on `‖L(x - x0)‖`.
    prob : the confidence level.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.

    Returns
    -------
    The lower and the upper end: numbers, or arrays for a stack of functionals.

    Examples
    --------
    >>> lo, hi = bi.regularize.strict_bounds(bi.gallery.shaw(32, rng=0), np.ones(32), radius=8.0)
    """
    radius, modes = as_number(radius, "radius", positive=True), modes_of(problem, L, x0)
    noise = modes.system.known_noise("strict_bounds")
    allowed, natural = noise**2 * special.chdtri(modes.rows, 1 - as_probability(prob)), noise / radius

    def room(lam: float) -> float:
        return float(
            allowed + (lam * radius) ** 2 - modes.rest - tikhonov_filter(modes.s, np.array(lam))[1] @ modes.beta**2
        )

    if room(_least(room, modes, natural)) < 0:
        raise InputError(
            f"No x within the radius {radius:g} fits the data at this level. The radius or the noise level is too "
            f"small, or this is one of the {1 - prob:.0%} of data sets that fail by chance. Raise radius or prob."
        )

    def interval(c: _Functional) -> tuple[float, float]:
        def half(lam: float) -> float:
            gain = c.free_gain + np.sum(c.along**2 / (modes.s**2 + lam**2)) + c.unseen / lam**2
            return float(np.sqrt(max(room(lam), 0) * gain))

        low = _least(lambda lam: half(lam) - c.estimate(lam), modes, natural)
        high = _least(lambda lam: half(lam) + c.estimate(lam), modes, natural)
        return c.estimate(low) - half(low), c.estimate(high) + half(high)

    return _each(modes, functional, interval)


def minimax_interval(
    problem: Problem, functional: Any, radius: float, prob: float = 0.95, *, L: Any = None, x0: Any = None
) -> tuple[Any, Any]:
    """The shortest interval of fixed length, about a linear estimate, that covers `cᵀx` with probability `prob` for
    every `x` with `‖L(x - x0)‖ ≤ radius` (Donoho, 1994). It holds for one functional at a time.

    The best estimate is Tikhonov's at some `λ`, and the half-length is a quantile of `|worst bias + noise|`.

    Parameters
    ----------
    problem : a linear problem with a known noise level.
    functional : the weights `c`, shaped like the grid, or a stack of such.
    radius : the bound on `‖L(x - x0)‖`.
    prob : the confidence level.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.
    x0 : the guess that `x` is kept near. By default zero, or with `"prior"` that prior's mean.

    Returns
    -------
    The lower and the upper end: numbers, or arrays for a stack of functionals.

    Examples
    --------
    >>> lo, hi = bi.regularize.minimax_interval(bi.gallery.shaw(32, rng=0), np.ones(32), radius=8.0)
    """
    radius, prob, modes = as_number(radius, "radius", positive=True), as_probability(prob), modes_of(problem, L, x0)
    noise = modes.system.known_noise("minimax_interval")

    def interval(c: _Functional) -> tuple[float, float]:
        def half(lam: float) -> float:
            passed, stopped = tikhonov_filter(modes.s, np.array(lam))
            bias = radius * np.sqrt(np.sum((c.along * stopped) ** 2) + c.unseen)
            std = noise * np.sqrt(np.sum(divided(c.along * passed, modes.s) ** 2) + c.free_gain)
            if bias >= 8 * std:  # the far tail is below rounding
                return float(bias + std * special.ndtri(prob))
            return float(std * np.sqrt(special.chndtrix(prob, 1, (bias / std) ** 2)))

        lam = _least(half, modes, noise / radius)
        return c.estimate(lam) - half(lam), c.estimate(lam) + half(lam)

    return _each(modes, functional, interval)
