"""Hamiltonian trajectories that reflect at linear inequalities (Pakman and Paninski, 2014). Importing it loads Numba.

The region is `normals @ u + offsets ≥ 0`, with rows of unit length. The motion is reversible and keeps volume. A
trajectory with too many reflections is rejected; its reverse has as many, so the target stays invariant.
"""

import math

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled
from bayesinv._core.linalg.loops import add, times


@compiled
def _first_hit(slack: Array, speed: Array, offsets: Array, time: float, curved: bool) -> tuple[float, int]:
    """When the first inequality is reached, and which; or `time` and -1."""
    hit = -1
    for j in range(len(slack)):
        if not curved:
            if slack[j] + time * speed[j] < 0 and speed[j] < 0:
                time, hit = max(-slack[j] / speed[j], 0.0), j
            continue
        height = slack[j] - offsets[j]
        if slack[j] <= time * abs(speed[j]) + time * time / 2 * abs(height):  # else it cannot fall so far in time
            # The height is a cosine of time. It falls through its floor as long after its peak as the second angle.
            swing = height**2 + speed[j] ** 2 - offsets[j] ** 2
            if swing > 0 or offsets[j] < 0:
                when = math.atan2(speed[j], height) + math.atan2(math.sqrt(max(swing, 0.0)), -offsets[j])
                if when < time:
                    time, hit = max(when, 0.0), j
    return time, hit


@compiled
def _rotate(position: Array, velocity: Array, center: Array, time: float) -> None:
    cos, sin = math.cos(time), math.sin(time)
    for i in range(len(position)):
        height = position[i] - center[i]
        position[i] = center[i] + height * cos + velocity[i] * sin
        velocity[i] = velocity[i] * cos - height * sin


@compiled
def travel(
    position: Array,
    velocity: Array,
    slack: Array,
    time: float,
    normals: Array,
    offsets: Array,
    inverse_mass: Array,
    impulses: Array,
    curved: bool,
    most: int,
) -> int:
    """Move for `time` along a line or, if `curved`, the ellipse `position cos t + velocity sin t`.

    It updates `position`, `velocity` and `slack = normals @ position + offsets`, and returns the number of reflections,
    which exceeds `most` if it gave up. Row `j` of a square `impulses` stores what a reflection at inequality `j` does
    to the speed towards each, once its diagonal entry is not zero. With a single row, nothing is stored.
    """
    speed, push, zero = np.empty(len(slack)), np.empty(len(position)), np.zeros(len(position))
    times(normals, velocity, speed)
    for count in range(most + 1):
        spent, hit = _first_hit(slack, speed, offsets, time, curved)
        if curved:
            _rotate(position, velocity, zero, spent)
            _rotate(slack, speed, offsets, spent)
        else:
            add(position, spent, velocity)
            add(slack, spent, speed)
        if hit < 0:
            return count
        time -= spent
        for i in range(len(push)):
            push[i] = inverse_mass[i] * normals[hit, i]
        row = hit if len(impulses) > 1 else 0
        if len(impulses) == 1 or impulses[hit, hit] == 0:
            times(normals, push, impulses[row])
        strength = -2 * min(speed[hit], 0.0) / impulses[row, hit]
        add(velocity, strength, push)
        add(speed, strength, impulses[row])
    return most + 1


def reflect(
    u: Array, velocity: Array, time: float, normals: Array, offsets: Array, *, curved: bool, most: int = 5000
) -> Array:
    """The end of one trajectory of unit mass; or `u` itself, if that takes more than `most` reflections."""
    normals, offsets = np.array(normals, order="C"), np.array(offsets, dtype=float)
    end, slack, impulses = np.array(u), normals @ u + offsets, np.zeros((1, len(offsets)))
    count = travel(end, np.array(velocity), slack, time, normals, offsets, np.ones(len(u)), impulses, curved, most)
    return u if count > most else end


def truncated_normal(
    normals: Array, offsets: Array, starts: Array, count: int, rng: np.random.Generator, *, tune: int, most: int
) -> Array | None:
    """`count` draws of a standard normal vector in the region, from each chain `k` at `starts[k]` with `offsets[k]`.

    Each draw is a quarter turn after the last, and the first `tune` are dropped. None means that over a tenth of the
    trajectories of one round needed more than `most` reflections: the region is too thin, or too far out.
    """
    normals, offsets, u = (np.array(array, dtype=float, order="C") for array in (normals, offsets, starts))
    impulses, mass = normals @ normals.T, np.ones(u.shape[1])
    kept = []
    for _ in range(tune + count):
        ends, velocities, slacks = u.copy(), rng.standard_normal(u.shape), u @ normals.T + offsets
        counts = [
            travel(end, velocity, slack, math.pi / 2, normals, own, mass, impulses, True, most)
            for end, velocity, slack, own in zip(ends, velocities, slacks, offsets, strict=True)
        ]
        arrived = np.array(counts) <= most
        if arrived.mean() < 0.9:
            return None
        u = np.where(arrived[:, None], ends, u)
        kept.append(u)
    return np.stack(kept[tune:], axis=1)
