"""Hamiltonian moves that reflect at inequalities, and the sweeps of a truncated Gaussian."""

import math

import numpy as np
from numpy.random import Generator

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled
from bayesinv._core.linalg.loops import add, dot, times
from bayesinv._core.linalg.reflecting import travel
from bayesinv.engines.gibbs.compiled.scaling import gaussian_scale, rescale

_BOUNCES = 100_000  # a trajectory with more is rejected. So is its reverse, which keeps the move exact.
_LEVEL = 0.5  # the mass follows the log scales in steps of this size
_SLOTS = 5  # masses whose impulses are stored


@compiled
def leapfrog(
    u: Array,
    hessian: Array,
    linear: Array,
    normals: Array,
    offsets: Array,
    inverse_mass: Array,
    impulses: Array,
    step: float,
    rng: Generator,
) -> tuple[float, int]:
    """One Hamiltonian move of `u`, for the energy `½ uᵀ hessian u - linear · u` on `normals @ u + offsets ≥ 0`.

    Leapfrog steps reflect at the inequalities, as `travel` explains, and Metropolis's rule makes the move exact.
    Returns the chance of acceptance and the number of reflections.
    """
    k, count = len(u), len(offsets)
    position, velocity, force, slack = u.copy(), np.empty(k), np.empty(k), np.empty(count)
    times(normals, u, slack)
    add(slack, 1.0, offsets)
    step *= 0.6 + 0.6 * rng.random()
    steps, bounces, gain = math.ceil((1.2 + 0.8 * rng.random()) / step), 0, 0.0
    times(hessian, position, force)
    for i in range(k):
        z = rng.standard_normal()
        gain += z * z / 2 + position[i] * (force[i] / 2 - linear[i])
        velocity[i] = z * math.sqrt(inverse_mass[i]) + step / 2 * inverse_mass[i] * (linear[i] - force[i])
    for done in range(1, steps + 1):
        most = _BOUNCES - bounces
        bounces += travel(position, velocity, slack, step, normals, offsets, inverse_mass, impulses, False, most)
        if bounces > _BOUNCES:
            return 0.0, bounces
        times(hessian, position, force)
        for i in range(k):
            velocity[i] += (step / 2 if done == steps else step) * inverse_mass[i] * (linear[i] - force[i])
    for i in range(k):
        gain -= velocity[i] ** 2 / inverse_mass[i] / 2 + position[i] * (force[i] / 2 - linear[i])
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
def _trajectory(
    u: Array, logs: Array, step: float, model: tuple[Array, ...], memory: tuple[Array, ...], rng: Generator
) -> tuple[float, int]:
    """`leapfrog` at these scales. The mass is the diagonal of the curvature, at rounded scales so that it recurs."""
    grams, linears, _, _, sites, reference, normals, offsets = model
    (impulses, masses, hessian), k, slot = memory, len(u), 0
    linear, inverse_mass = np.zeros(k), np.zeros(k)
    add(inverse_mass, 1.0, sites)
    hessian.fill(0.0)
    for t in range(len(logs)):
        weight, level = math.exp(2 * (reference[t] - logs[t])), round((reference[t] - logs[t]) / _LEVEL)
        slot, rounded = (2 * slot + level) % len(masses), math.exp(2 * _LEVEL * level)
        add(linear, weight, linears[t])
        for i in range(k):
            add(hessian[i], weight, grams[t, i])
            inverse_mass[i] += rounded * grams[t, i, i]
    stale = False
    for i in range(k):
        stale |= masses[slot, i] != inverse_mass[i]
        masses[slot, i], inverse_mass[i] = inverse_mass[i], 1 / inverse_mass[i]
    for j in range(len(offsets) if stale else 0):
        impulses[slot, j, j] = 0.0
    return leapfrog(u, hessian, linear, normals, offsets, inverse_mass, impulses[slot], step, rng)


@compiled
def _move_scales(
    u: Array,
    logs: Array,
    model: tuple[Array, ...],
    stretches: tuple[Array, ...],
    tables: tuple[Array, ...],
    rng: Generator,
) -> None:
    """Each stretch, as far as the inequalities allow, and then each unknown scale by itself."""
    grams, linears, squares, counts, _, reference, normals, offsets = model
    (owners, masks, anchors), (free, knots, densities) = stretches, tables
    (terms, k), count = linears.shape, len(offsets)
    slopes, images, direction = np.empty((terms, k)), np.empty((terms, k)), np.empty(k)
    misfits, slack, speed = np.empty(terms), np.empty(count), np.empty(count)
    times(normals, u, slack)
    add(slack, 1.0, offsets)
    for t in range(terms):
        times(grams[t], u, slopes[t])
        add(slopes[t], -1.0, linears[t])
        misfits[t] = dot(u, slopes[t]) - dot(u, linears[t]) + squares[t]
    for move, own in enumerate(owners):
        for i in range(k):
            direction[i] = masks[move, i] * (u[i] - anchors[move, i])
        times(normals, direction, speed)
        least, most = -1.0, math.inf
        for j in range(count):
            if speed[j] > 0:
                least = max(least, -slack[j] / speed[j])
            elif speed[j] < 0:
                most = min(most, -slack[j] / speed[j])
        first = quadratic = inverse = inverse_square = 0.0
        for t in range(terms):
            times(grams[t], direction, images[t])
            a, b, weight = dot(direction, slopes[t]), dot(direction, images[t]), math.exp(2 * (reference[t] - logs[t]))
            if t == own:  # in the terms of `rescale`, the misfit m + 2aU + bU², over e²ᵗ, is a quadratic in D
                inverse, inverse_square = weight * (a - misfits[t]), weight * (a - (misfits[t] + b) / 2)
            else:
                first, quadratic = first - weight * a, quadratic - weight * b / 2
        shape = (dot(masks[move], masks[move]) - counts[own], inverse, inverse_square, first, quadratic)
        change = rescale(shape, math.log1p(least), math.log1p(most), logs[own], knots[own], densities[own], rng)
        logs[own], grown = logs[own] + change, math.expm1(change)
        add(u, grown, direction)
        add(slack, grown, speed)
        for t in range(terms):
            misfits[t] += grown * (2 * dot(direction, slopes[t]) + grown * dot(direction, images[t]))
            add(slopes[t], grown, images[t])
    for t in range(terms):
        if free[t]:
            square = misfits[t] * math.exp(2 * (reference[t] - logs[t]))
            logs[t] += gaussian_scale(counts[t], square, logs[t], knots[t], densities[t], rng)


@compiled
def sweep(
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
    k, count = len(u), len(model[-1])
    memory = np.empty((_SLOTS, count, count)), np.zeros((_SLOTS, k)), np.empty((k, k))
    for row in range(len(out)):
        for _ in range(sweeps):
            chance, bounces = _trajectory(u, logs, step, model, memory, rng)
            _move_scales(u, logs, model, stretches, tables, rng)
            out[row, -2] += chance / sweeps
            out[row, -1] += bounces / sweeps
            step = tuned(step, chance) if adapt else step
        add(out[row, :k], 1.0, u)
        add(out[row, k:-2], 1.0, logs)
    return step
