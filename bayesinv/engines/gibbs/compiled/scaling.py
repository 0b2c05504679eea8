"""Moves of the scales, and of the mixing variances of sparse priors."""

import math

import numpy as np
from numpy.random import Generator

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled
from bayesinv.priors.mixing import draw_precision, log_mixing
from bayesinv.priors.sparse import NO_MIXING

_WIDTH = 3  # of a slice, at most. From a poor start a whole slice would reach absurd scales.
_TINY = 1e-140  # a size of exactly zero has no mixing variance, and this is below the rounding of any other


@compiled
def hyperprior(knots: Array, densities: Array, log: float) -> float:
    """A log density from its table."""
    low, high = 0, len(knots) - 1
    if not knots[low] < log < knots[high]:
        return -math.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= log else (low, middle)
    fraction = (log - knots[low]) / (knots[high] - knots[low])
    return float((1 - fraction) * densities[low] + fraction * densities[high])


@compiled
def _log_density(t: float, terms: tuple[float, ...], log: float, knots: Array, densities: Array) -> float:
    up, down = math.expm1(t), math.expm1(-t)
    value = terms[0] * t + down * (terms[1] + down * terms[2]) + up * (terms[3] + up * terms[4])
    return value + hyperprior(knots, densities, log + t)


@compiled
def rescale(
    terms: tuple[float, ...], low: float, high: float, log: float, knots: Array, densities: Array, rng: Generator
) -> float:
    """A change `t` of the log scale `log`, between `low` and `high`, by Neal's slice sampler.

    With `U = eᵗ - 1` and `D = e⁻ᵗ - 1`, its log density is `terms · (t, D, D², U, U²)` plus the hyperprior's.
    """
    level = _log_density(0.0, terms, log, knots, densities) - rng.standard_exponential()
    left = -rng.random()
    right, leftward = left + 1, int(_WIDTH * rng.random())
    for _ in range(leftward):
        left -= _log_density(left, terms, log, knots, densities) > level
    for _ in range(_WIDTH - 1 - leftward):
        right += _log_density(right, terms, log, knots, densities) > level
    left, right = max(left, low), min(right, high)
    while right - left > 1e-15:  # under that, the scale cannot change
        t = left + (right - left) * rng.random()
        if _log_density(t, terms, log, knots, densities) >= level:
            return t
        left, right = (t, right) if t < 0 else (left, t)
    return 0.0


@compiled
def gaussian_scale(count: float, square: float, log: float, knots: Array, densities: Array, rng: Generator) -> float:
    """A change of the log scale of `count` Gaussian numbers whose squares, at the present scale, sum to `square`."""
    return rescale((-count, -square, -square / 2, 0.0, 0.0), -math.inf, math.inf, log, knots, densities, rng)


@compiled
def local_scale(
    mixing: int, precisions: Array, rank: float, log: float, knots: Array, densities: Array, rng: Generator
) -> float:
    """A change of the prior's log scale by Metropolis steps, with each `std · λ = std / √precision` held."""
    change, before = 0.0, -math.inf
    for attempt in range(4):
        t = change + (attempt > 0) * 3.5 * rng.standard_normal() / math.sqrt(len(precisions))
        after, shrink = hyperprior(knots, densities, log + t) - rank * t, math.exp(-2 * t)
        for precision in precisions:
            after += log_mixing(mixing, shrink / precision)
        if after > before - rng.standard_exponential():
            change, before = t, after
    return change


@compiled
def remix(
    prior: tuple[int, int, float],
    coefficients: Array,
    misfits: Array,
    precisions: Array,
    logs: Array,
    counts: Array,
    tables: tuple[Array, ...],
    rng: Generator,
) -> None:
    """Given `x`, through its coefficients and misfits, move the log scales and then the coefficients' precisions.

    `prior` holds its `mixing`, its `parts`, and its `rate` or else zero.
    """
    mixing, parts, rate = prior
    free, knots, densities = tables
    for t in range(len(misfits)):
        if free[t]:
            logs[t] += gaussian_scale(
                counts[t], misfits[t] * math.exp(-2 * logs[t]), logs[t], knots[t], densities[t], rng
            )
    groups = len(coefficients) // parts
    sizes, total, square, shrink = np.zeros(groups), 0.0, 0.0, math.exp(-logs[-1])
    for g in range(groups):
        for part in range(parts):
            sizes[g] += (coefficients[part * groups + g] * shrink) ** 2
        square, sizes[g] = square + sizes[g], math.sqrt(sizes[g])
        total += sizes[g]
    if not free[-1]:
        change = 0.0
    elif rate:  # with the precisions integrated out
        shape = (-counts[-1], -rate * total, 0.0, 0.0, 0.0)
        change = rescale(shape, -math.inf, math.inf, logs[-1], knots[-1], densities[-1], rng)
    elif mixing != NO_MIXING:
        change = local_scale(mixing, precisions, counts[-1], logs[-1], knots[-1], densities[-1], rng)
    else:
        change = gaussian_scale(counts[-1], square, logs[-1], knots[-1], densities[-1], rng)
    logs[-1], shrink = logs[-1] + change, math.exp(-change)
    for g in range(0 if mixing == NO_MIXING else groups):
        size = max(sizes[g] * shrink, _TINY)
        drawn = draw_precision(mixing, size, rng)
        for part in range(parts):
            precisions[part * groups + g] = drawn


@compiled
def marginal(
    misfits: Array, coefficients: Array, precisions: Array, log_det: float, logs: Array, counts: Array
) -> tuple[float, Array]:
    """The log density of the data with `x` integrated out, from the misfits and coefficients at its mean.

    Also each scale's sum of squares there, in its own units. Less a count that changes little, that is the slope of
    the density in the log scale.
    """
    total, squares = -log_det / 2, np.zeros(len(logs))
    for i in range(len(precisions)):
        squares[-1] += precisions[i] * coefficients[i] ** 2
    for t in range(len(logs)):
        squares[t] = (misfits[t] if t < len(misfits) else squares[t]) * math.exp(-2 * logs[t])
        total -= squares[t] / 2 + counts[t] * logs[t]
    return float(total), squares


@compiled
def _heading(change: float, square: float, usual: float) -> float:
    """The chance that a jump of this length takes this direction: mostly uphill, as in Barker's proposal."""
    return 1 / (1 + math.exp(min(max(change * (usual - square), -4.0), 4.0))) if usual else 0.5


@compiled
def propose(
    logs: Array, squares: Array, tuning: Array, counts: Array, tables: tuple[Array, ...], rng: Generator
) -> tuple[int, Array, float]:
    """For a Metropolis step with `x` integrated out: which scale, the new log scales, and the gain known so far.

    The rows of `tuning` are each scale's length of jump and its usual `squares`, which is zero until it is learnt.
    """
    (free, knots, densities), jumps, index, total = tables, tuning[0], -1, 0.0
    for t in range(len(logs)):  # A scale needs this step by as much as it outreaches the one with x held.
        need = (jumps[t] ** 2 * counts[t] + 1) * free[t]
        total += need
        if rng.random() * total < need:
            index = t
    if index < 0:
        return index, logs, -math.inf
    # Jumps of about one length, to either side, waste fewer factorizations than Gaussian ones.
    trial, change = logs.copy(), jumps[index] * (1 + 0.3 * rng.standard_normal())
    if rng.random() >= _heading(change, squares[index], tuning[1, index]):
        change = -change
    trial[index] += change
    before = hyperprior(knots[index], densities[index], logs[index])
    before += math.log(_heading(change, squares[index], tuning[1, index]))
    return index, trial, hyperprior(knots[index], densities[index], trial[index]) - before


@compiled
def accepts(
    index: int, trial: Array, gain: float, squares: Array, logs: Array, tuning: Array, adapt: bool, rng: Generator
) -> bool:
    """Whether the step that `propose` gave is taken, for a `gain` that now holds the data's. If so, `logs` is changed.

    `squares` are those at the `trial`.
    """
    if index < 0:
        return False
    gain += math.log(_heading(logs[index] - trial[index], squares[index], tuning[1, index]))
    chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
    if adapt:
        tuning[0, index] *= math.exp(0.1 * (chance - 0.5))
    if rng.random() >= chance:
        return False
    logs[index] = trial[index]
    return True


@compiled
def learn(squares: Array, tuning: Array) -> None:
    """Follow the usual `squares` in the warm-up, by a geometric mean, which soon forgets a poor start."""
    for t in range(len(squares)):
        tuning[1, t] = tuning[1, t] ** 0.95 * squares[t] ** 0.05 if tuning[1, t] else squares[t]
