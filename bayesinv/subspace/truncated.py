"""A standard normal vector confined by linear walls, by exact Hamiltonian Monte Carlo (Pakman and Paninski, 2014)."""

import numpy as np

from bayesinv._core.arrays import Array

# A chain that starts against a wall forgets a third of that with each path, so 12 leave less than 1%.
_WARM_UP = 12
# A path with more bounces is rejected. Its reverse has as many, so the target is still invariant.
_BOUNCES = 2000


def confined_normal(walls: Array, floors: Array, starts: Array, count: int, rng: np.random.Generator) -> Array | None:
    """`count` draws for each chain `k`, which begins at `starts[k]` and keeps `walls @ y ≥ floors[k]`.

    The rows of `walls` have unit length. None means that the region is too thin, or too far out, to move in.
    """
    y, kept = starts, []
    for _ in range(_WARM_UP + count):
        ends, arrived = _travel(walls, floors, y, rng.standard_normal(y.shape))
        if arrived.mean() < 0.9:
            return None
        y = np.where(arrived[:, None], ends, y)
        kept.append(y)
    return np.stack(kept[_WARM_UP:], axis=1)


def _travel(walls: Array, floors: Array, y: Array, v: Array) -> tuple[Array, Array]:
    """Follow `y cos t + v sin t` for a quarter turn, reflecting at the walls. Gives the ends, and who got there."""
    ends, arrived = y.copy(), np.zeros(len(y), dtype=bool)
    moving, left = np.arange(len(y)), np.full(len(y), np.pi / 2)
    for _ in range(_BOUNCES):
        height, speed = y @ walls.T, v @ walls.T
        swing = height**2 + speed**2 - floors**2
        # A height is a cosine of time. It falls through its floor as long after its peak as the second angle says.
        times = np.arctan2(speed, height) + np.arctan2(np.sqrt(np.maximum(swing, 0)), floors)
        times[(swing <= 0) & (floors <= 0)] = np.inf
        t = np.clip(times.min(axis=1, initial=np.inf), 0, left)
        cos, sin = np.cos(t)[:, None], np.sin(t)[:, None]
        y, v, going = y * cos + v * sin, v * cos - y * sin, t < left
        ends[moving], arrived[moving] = y, ~going
        if not going.any():
            break
        moving, left, y, v, floors, times = (a[going] for a in (moving, left - t, y, v, floors, times))
        normal = walls[times.argmin(axis=1)]
        v -= 2 * np.minimum(np.sum(v * normal, axis=1, keepdims=True), 0) * normal
    return ends, arrived
