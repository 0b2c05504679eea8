"""Tests of an unnormalized log density against draws and against its gradient. Vectors are rows."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.special import expit

from bayesinv._core.arrays import Array, rms

LogDensity: TypeAlias = Callable[[Array], Any]

COUNT = 12_000
"""Draws for each test."""

LIMIT = 4.8
"""Monte Carlo errors. Sound draws pass some tens of comparisons at this level 9,999 times in 10,000."""


def _errors(terms: Array) -> Array:
    """How many standard errors the mean of each column lies from zero."""
    spread = terms.std(axis=0)
    return np.asarray(np.abs(terms.mean(axis=0)) * np.sqrt(len(terms)) / np.where(spread > 0, spread, 1))


def drift(log_density: LogDensity, draws: Array, rng: np.random.Generator, *, whole_steps: bool = False) -> float:
    """How far a Metropolis step moves the draws, in Monte Carlo errors. It leaves those of its own density as they are.

    Steps are differences of other draws, so they keep to the span of a singular density. `whole_steps` change one
    entry by a whole difference, and so also keep counts whole.
    """
    others, x = np.split(draws, [len(draws) // 10])
    size = x.shape[1]
    steps = others[rng.integers(len(others), size=len(x))] - others[rng.integers(len(others), size=len(x))]
    if whole_steps:
        steps *= np.arange(size) == rng.integers(size, size=(len(x), 1))
    else:
        steps *= rng.uniform(0, 2, (len(x), 1)) / np.sqrt(size)
    before, after = log_density(x), log_density(x + steps)
    if not (before > -np.inf).all():
        return np.inf
    acceptance = np.exp(np.minimum(np.nan_to_num(after - before, nan=-np.inf), 0))
    center = np.median(others, axis=0)
    spread = np.ptp(np.quantile(others, [0.1, 0.9], axis=0), axis=0)
    cells = np.unique(np.linspace(0, size - 1, 8).astype(int))

    def features(points: Array) -> Array:  # bounded, for the sake of heavy tails
        white = np.tanh((points - center) / np.where(spread > 0, spread, 1))
        return np.column_stack([white[:, cells], white[:, cells] ** 2, (white**2).mean(axis=1)])

    climb = np.where(acceptance > 0, np.clip(after - before, -5, 5), 0)
    return float(_errors(acceptance[:, None] * np.column_stack([features(x + steps) - features(x), climb])).max())


def imbalance(one: LogDensity, other: LogDensity, of_one: Array, of_other: Array) -> float:
    """How far two densities are from equal normalizing constants, in Monte Carlo errors, by Bennett's identity."""
    there, back = expit(other(of_one) - one(of_one)), expit(one(of_other) - other(of_other))
    return float(_errors(np.nan_to_num(there - back)))


def gradient_error(log_density: LogDensity, gradient: Callable[[Array], Array], points: Array) -> float:
    """The relative error of a gradient along the lines between points, less the worst tenth, which may hold kinks."""
    x, directions = points[:-1], np.diff(points, axis=0)
    step = 1e-6
    slopes = (log_density(x + step * directions) - log_density(x - step * directions)) / (2 * step)
    terms = gradient(x) * directions
    sizes = np.maximum(np.abs(terms).sum(axis=1), np.abs(slopes))
    usable = np.isfinite(slopes)
    errors = np.abs(terms.sum(axis=1) - slopes)[usable] / np.where(sizes > 0, sizes, 1)[usable]
    return float(np.quantile(np.nan_to_num(errors, nan=1.0), 0.9)) if usable.any() else 0.0


def lacks_volume(log_density: Callable[[Array, float], Any], points: Array) -> bool:
    """Whether `log_density(x, scale)` depends on `x / scale` alone. A density also has a factor `scale⁻ⁿ`."""
    before, after = log_density(points, 1.0), log_density(2 * points, 2.0)
    return bool(np.ptp(before) > 0 and rms(after - before) < 1e-9 * np.ptp(before))
