"""Gibbs moves of single cells."""

import math

from numpy.random import Generator

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled

_RELAXATION = -0.6  # Adler's: the draw lands across the conditional mean, which suppresses the random walk


@compiled
def normal_between(a: float, b: float, rng: Generator) -> float:
    """A standard normal draw truncated to `(a, b)`, by Robert's rejection methods."""
    sign, a, b = (-1.0, -b, -a) if b < -a else (1.0, a, b)
    peak = max(a, 0.0)
    while True:
        if (b - a) * max(peak, 1.0) < 2:
            z = a + (b - a) * rng.random()
            cost = (z - peak) * (z + peak) / 2
        elif a < 0:
            z, cost = rng.standard_normal(), 0.0
        else:
            rate = (a + math.sqrt(a * a + 4)) / 2
            z = a + rng.standard_exponential() / rate
            cost = (z - rate) ** 2 / 2
        if a <= z <= b and cost <= rng.standard_exponential():
            return sign * z


@compiled
def sweep(
    v: Array,
    residuals: Array,
    coefficients: Array,
    data: tuple[Array, ...],
    penalty: tuple[Array, ...],
    weights: Array,
    precisions: Array,
    lower: Array,
    upper: Array,
    rng: Generator,
) -> None:
    """A Gibbs move of each entry of `v` in turn, which keeps `residuals = J v - r` and `coefficients = L v` true.

    The matrices come by compressed columns. `J` has one column for each data set and cell, and their squared norms.
    """
    (starts, rows, entries, norms), (firsts, links, slopes), n = data, penalty, len(v)
    for j in range(n):
        curvature = slope = 0.0
        for part in range(len(weights)):
            column, total = part * n + j, 0.0
            for e in range(starts[column], starts[column + 1]):
                total += entries[e] * residuals[rows[e]]
            curvature, slope = curvature + weights[part] * norms[column], slope + weights[part] * total
        for e in range(firsts[j], firsts[j + 1]):
            weighted = precisions[links[e]] * slopes[e]
            curvature, slope = curvature + weighted * slopes[e], slope + weighted * coefficients[links[e]]
        mean, std = v[j] - slope / curvature, 1 / math.sqrt(curvature)
        if lower[j] < mean - std and mean + std < upper[j]:
            new = mean + _RELAXATION * (v[j] - mean) + math.sqrt(1 - _RELAXATION**2) * std * rng.standard_normal()
        else:
            new = mean + std * normal_between((lower[j] - mean) / std, (upper[j] - mean) / std, rng)
        if lower[j] <= new <= upper[j]:  # Metropolis's rule, as the relaxed draw is reversible without the bounds
            change, v[j] = new - v[j], new
            for part in range(len(weights)):
                for e in range(starts[part * n + j], starts[part * n + j + 1]):
                    residuals[rows[e]] += change * entries[e]
            for e in range(firsts[j], firsts[j + 1]):
                coefficients[links[e]] += change * slopes[e]
