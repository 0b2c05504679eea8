"""Compiled moves of scales and of a truncated Gaussian.

They call one another, so they share a file: Numba's cache does not notice a change in another.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.random import Generator

from bayesinv.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])

_BOUNCES = 100_000  # a trajectory with more is rejected. So is its reverse, which keeps the move exact.
_LEVEL = 0.5  # the mass follows the log scales in steps of this size
_SLOTS = 5  # masses whose bounces are remembered


def compiled(function: Function) -> Function:
    # Sums may be reordered, which lets them use vector instructions. Infinities keep their meaning.
    return numba.njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")(function)  # type: ignore[no-any-return]


@compiled
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _add(out: Array, factor: float, vector: Array) -> None:
    for i in range(len(out)):
        out[i] += factor * vector[i]


@compiled
def _times(matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = _dot(matrix[i], vector)


@compiled
def hyperprior(knots: Array, densities: Array, log: float) -> float:
    """A log density from its table."""
    low, high = 0, len(knots) - 1
    if not knots[low] < log < knots[high]:
        return -math.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= log else (low, middle)
    share = (log - knots[low]) / (knots[high] - knots[low])
    return float((1 - share) * densities[low] + share * densities[high])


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
    right = left + 1
    while left > low and _log_density(left, terms, log, knots, densities) > level:
        left -= 1
    while right < high and _log_density(right, terms, log, knots, densities) > level:
        right += 1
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
def local_scale(widths: Array, rank: float, log: float, knots: Array, densities: Array, rng: Generator) -> float:
    """A change of the horseshoe's log scale by Metropolis steps, with `std · λ` held. `widths` holds the `λ²`."""
    change, before = 0.0, -math.inf
    for attempt in range(4):
        t = change + (attempt > 0) * 3.5 * rng.standard_normal() / math.sqrt(len(widths))
        after, shrink = hyperprior(knots, densities, log + t) - rank * t, math.exp(-2 * t)
        for width in widths:
            after -= math.log1p(width * shrink)
        if after > before - rng.standard_exponential():
            change, before = t, after
    return change


@compiled
def glide(
    u: Array,
    hessian: Array,
    pull: Array,
    normals: Array,
    distances: Array,
    lightness: Array,
    kicks: Array,
    step: float,
    rng: Generator,
) -> tuple[float, int]:
    """One Hamiltonian move of `u`, for the energy `½ uᵀ hessian u - pull · u` on `normals @ u + distances ≥ 0`.

    Leapfrog steps bounce off the walls, and Metropolis's rule makes the move exact. `lightness` is the inverse mass.
    Row `j` of `kicks` remembers what a bounce off wall `j` does to the speed towards every wall; its diagonal entry is
    zero until that is known. Returns the chance of acceptance and the number of bounces.
    """
    k, count = len(u), len(distances)
    position, velocity, force, slack, speed = u.copy(), np.empty(k), np.empty(k), np.empty(count), np.empty(count)
    _times(normals, u, slack)
    _add(slack, 1.0, distances)
    step *= 0.6 + 0.6 * rng.random()
    steps, bounces, gain = math.ceil((1.2 + 0.8 * rng.random()) / step), 0, 0.0
    _times(hessian, position, force)
    for i in range(k):
        z = rng.standard_normal()
        gain += z * z / 2 + position[i] * (force[i] / 2 - pull[i])
        velocity[i] = z * math.sqrt(lightness[i]) + step / 2 * lightness[i] * (pull[i] - force[i])
    for done in range(1, steps + 1):
        _times(normals, velocity, speed)
        left = step
        while True:
            time, wall = left, -1
            for j in range(count):
                if slack[j] + time * speed[j] < 0 and speed[j] < 0:
                    time, wall = max(-slack[j] / speed[j], 0.0), j
            _add(position, time, velocity)
            _add(slack, time, speed)
            if wall < 0:
                break
            left, bounces = left - time, bounces + 1
            if bounces > _BOUNCES:
                return 0.0, bounces
            for i in range(k):
                force[i] = lightness[i] * normals[wall, i]
            if kicks[wall, wall] == 0:
                _times(normals, force, kicks[wall])
            strength = -2 * speed[wall] / kicks[wall, wall]
            _add(velocity, strength, force)
            _add(speed, strength, kicks[wall])
        _times(hessian, position, force)
        for i in range(k):
            velocity[i] += (step / 2 if done == steps else step) * lightness[i] * (pull[i] - force[i])
    for i in range(k):
        gain -= velocity[i] ** 2 / lightness[i] / 2 + position[i] * (force[i] / 2 - pull[i])
    chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
    if rng.random() < chance:
        for i in range(k):
            u[i] = position[i]
    return chance, bounces


@compiled
def tuned(step: float, chance: float) -> float:
    """The leapfrog step after one more move of the warm-up."""
    return min(max(step * math.exp(0.05 * (chance - 0.75)), 1e-3), 1.0)


@compiled
def truncated_sweeps(
    u: Array,
    logs: Array,
    step: float,
    adapt: bool,
    sweeps: int,
    model: tuple[Array, ...],
    stretches: tuple[Array, ...],
    tables: tuple[Array, ...],
    out: Array,
    rng: Generator,
) -> float:
    """Fill each row of `out` with `u`, `logs`, the mean acceptance and the mean bounces, after `sweeps` more sweeps.

    `truncated.Truncated` explains the arguments. Returns the leapfrog step.
    """
    grams, pulls, squares, counts, sites, reference, normals, distances = model
    owners, masks, anchors = stretches
    free, knots, densities = tables
    (terms, k), count = pulls.shape, len(distances)
    kicks, masses = np.empty((_SLOTS, count, count)), np.zeros((_SLOTS, k))
    hessian, pull, lightness, direction = np.empty((k, k)), np.empty(k), np.empty(k), np.empty(k)
    slopes, misfits, slack, speed = np.empty((terms, k)), np.empty(terms), np.empty(count), np.empty(count)
    bends, images = np.empty((2, terms)), np.empty((terms, k))
    for row in out:
        for _ in range(sweeps):
            slot = 0
            for i in range(k):
                pull[i], lightness[i] = 0.0, sites[i]
            hessian.fill(0.0)
            for t in range(terms):
                weight, level = math.exp(2 * (reference[t] - logs[t])), round((reference[t] - logs[t]) / _LEVEL)
                slot, rounded = (2 * slot + level) % _SLOTS, math.exp(2 * _LEVEL * level)
                _add(pull, weight, pulls[t])
                for i in range(k):
                    _add(hessian[i], weight, grams[t, i])
                    lightness[i] += rounded * grams[t, i, i]
            stale = False
            for i in range(k):
                stale |= masses[slot, i] != lightness[i]
                masses[slot, i], lightness[i] = lightness[i], 1 / lightness[i]
            for j in range(count if stale else 0):
                kicks[slot, j, j] = 0.0
            chance, bounces = glide(u, hessian, pull, normals, distances, lightness, kicks[slot], step, rng)
            row[-2] += chance / sweeps
            row[-1] += bounces / sweeps
            step = tuned(step, chance) if adapt else step

            _times(normals, u, slack)
            _add(slack, 1.0, distances)
            for t in range(terms):
                _times(grams[t], u, slopes[t])
                _add(slopes[t], -1.0, pulls[t])
                misfits[t] = _dot(u, slopes[t]) - _dot(u, pulls[t]) + squares[t]
            for move in range(len(owners)):
                own = int(owners[move])
                for i in range(k):
                    direction[i] = masks[move, i] * (u[i] - anchors[move, i])
                _times(normals, direction, speed)
                least, most = -1.0, math.inf
                for j in range(count):
                    if speed[j] > 0:
                        least = max(least, -slack[j] / speed[j])
                    elif speed[j] < 0:
                        most = min(most, -slack[j] / speed[j])
                linear = quadratic = inverse = inverse_square = 0.0
                for t in range(terms):
                    _times(grams[t], direction, images[t])
                    a, b = _dot(direction, slopes[t]), _dot(direction, images[t])
                    bends[0, t], bends[1, t], weight = a, b, math.exp(2 * (reference[t] - logs[t]))
                    if t == own:  # the misfit m + 2aU + bU², over e²ᵗ, is a quadratic in D
                        inverse, inverse_square = weight * (a - misfits[t]), weight * (a - (misfits[t] + b) / 2)
                    else:
                        linear, quadratic = linear - weight * a, quadratic - weight * b / 2
                shape = (_dot(masks[move], masks[move]) - counts[own], inverse, inverse_square, linear, quadratic)
                change = rescale(shape, math.log1p(least), math.log1p(most), logs[own], knots[own], densities[own], rng)
                grown = math.expm1(change)
                logs[own] += change
                _add(u, grown, direction)
                _add(slack, grown, speed)
                for t in range(terms):
                    _add(slopes[t], grown, images[t])
                    misfits[t] += grown * (2 * bends[0, t] + grown * bends[1, t])
            for t in range(terms):
                if free[t]:
                    square = misfits[t] * math.exp(2 * (reference[t] - logs[t]))
                    logs[t] += gaussian_scale(counts[t], square, logs[t], knots[t], densities[t], rng)
        _add(row[:k], 1.0, u)
        _add(row[k:-2], 1.0, logs)
    return step
