"""Integrals of a density in a few dimensions, where each value is expensive."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.trapezoid import Rule, log_sum

Point = tuple[float, ...]

DROP = 14.0
"""Nodes this far below the peak, in the logarithm, are the edge of the lattice. They leave out about 1e-6."""

_MOST_NODES = 5000


@dataclass(frozen=True)
class Cubature:
    """Weighted `points`, as rows. `steps` is the spacing if they lie on a lattice. `tolerance` estimates the error."""

    points: Array
    weights: Array
    log_integral: float
    tolerance: float
    steps: Array | None = None

    def draw(self, uniform: Array) -> tuple[Array, Array]:
        """For each row of `1 + dimension` uniform numbers: a node, and a point near it with the right marginals.

        The point's rank in the interpolated marginal of each axis is that of the node in the lattice's marginal.
        Spreading the draws evenly over each cell would instead add to their variance.
        """
        chosen = np.searchsorted(np.cumsum(self.weights)[:-1], uniform[:, 0])
        nodes = self.points[chosen]
        if self.steps is None:
            return nodes, nodes
        smooth = np.empty_like(nodes)
        for axis, step in enumerate(self.steps):
            start = self.points[:, axis].min()
            level = np.rint((self.points[:, axis] - start) / step).astype(int)
            mass = np.bincount(level, self.weights)
            rank = (np.cumsum(mass) - mass)[level[chosen]] + mass[level[chosen]] * uniform[:, 1 + axis]
            with np.errstate(divide="ignore"):
                marginal = Rule(start + step * np.arange(len(mass))[None], np.log(mass)[None])
            smooth[:, axis] = marginal.quantiles(np.zeros(len(rank), dtype=int), rank)
        return nodes, smooth

    def quartered(self) -> "Cubature":
        """A plane lattice at a quarter of its steps, by quadratic interpolation of the log density about each node.

        Unlike spreading each node over its cell, this does not widen a ridge that runs aslant.
        """
        assert self.steps is not None
        cells = np.rint(self.points / self.steps).astype(int).tolist()
        found = dict(zip(map(tuple, cells), np.log(self.weights).tolist(), strict=True))
        around = np.array(
            [[[found.get((i + a, j + b), np.nan) for b in (-1, 0, 1)] for a in (-1, 0, 1)] for i, j in cells]
        )
        t = np.arange(-1.5, 2) / 4
        lagrange = np.column_stack([t * (t - 1) / 2, 1 - t**2, t * (t + 1) / 2])
        logs = (lagrange @ around @ lagrange.T).reshape(len(cells), -1)
        logs = np.where(np.isnan(logs), around[:, 1, 1, None], logs).reshape(-1)  # the rim, which weighs nothing
        points = (self.points[:, None] + self.steps * list(itertools.product(t, t))).reshape(-1, 2)
        return Cubature(points, np.exp(logs - log_sum(logs)), self.log_integral, self.tolerance)


def on_lattice(log_density: Callable[[Point], float], scan: Sequence[float]) -> Cubature:
    """The trapezoid rule, for a density whose bulk is likely within 3 of the origin along each axis.

    That box is scanned in steps of `scan` (powers of two). The lattice then spreads to wherever the density matters,
    and its steps are halved until they are about one standard deviation. Every local peak that could still prove to
    matter is followed, so a narrow one is found if the scan touches its slopes.
    """
    steps = np.array(scan, dtype=float)
    box = itertools.product(*(np.arange(-3, 3 + step / 2, step).tolist() for step in steps))
    found = {point: log_density(point) for point in box}
    if max(found.values()) == -np.inf:
        raise ArithmeticError("the density is zero wherever it was tried")
    seeds = list(found)
    while True:
        seeds = _spread(log_density, found, seeds, steps)
        points, logs = np.array(list(found)), np.array(list(found.values()))
        weights = np.exp(logs - log_sum(logs))
        bend, disagreement = np.zeros(len(steps)), np.zeros(len(steps))
        for axis, step in enumerate(steps):
            disagreement[axis] = abs(weights @ (-1.0) ** np.rint(points[:, axis] / step))
            for point, weight in zip(found, weights, strict=True):
                if weight > 1e-4:
                    sides = sum(found.get(p, -np.inf) for p in _neighbours(point, steps)[2 * axis : 2 * axis + 2])
                    bend[axis] += weight * min(abs(2 * found[point] - sides), DROP)
        coarse = (bend > 1.2) | (disagreement > 0.01) | (steps > 0.5)
        # A smooth peak is resolved by a few nodes. Weight on many that still disagree is rounding, which no step mends.
        rough = 1 / (weights @ weights) > 16 ** len(steps) and steps.max() <= 0.5
        if not coarse.any() or rough or len(found) > _MOST_NODES / 2 or steps.min() < 1e-9:
            keep = logs > logs.max() - 2 * DROP
            tolerance = max(float(disagreement.max()) ** (1 if coarse.any() else 2), math.exp(-DROP))
            if len(found) >= _MOST_NODES:
                tolerance = 1.0
            log_integral = float(log_sum(logs) + np.log(steps).sum())
            return Cubature(points[keep], weights[keep] / weights[keep].sum(), log_integral, tolerance, steps)
        steps = np.where(coarse, steps / 2, steps)
        seeds += [p for seed in seeds for p in _neighbours(seed, steps)]
        found |= {point: log_density(point) for point in dict.fromkeys(seeds) if point not in found}


def _neighbours(point: Point, steps: Array) -> list[Point]:
    return [(*point[:i], point[i] + sign * float(h), *point[i + 1 :]) for i, h in enumerate(steps) for sign in (-1, 1)]


def _spread(
    log_density: Callable[[Point], float], found: dict[Point, float], seeds: list[Point], steps: Array
) -> list[Point]:
    """Evaluate the neighbours of every node that matters. Returns those nodes, and the peaks worth following."""
    best, inner = max(found.values()), {}
    waiting = list(dict.fromkeys(seeds))
    while waiting and len(found) < _MOST_NODES:
        # Highest first, so that a rising peak spares the work at nodes that it makes negligible.
        point = max(waiting, key=found.__getitem__)
        if found[point] <= best - DROP:
            break
        waiting.remove(point)
        inner[point] = True
        for neighbour in _neighbours(point, steps):
            if neighbour not in found:
                found[neighbour] = log_density(neighbour)
                best = max(best, found[neighbour])
                waiting.append(neighbour)
    for point in waiting:
        around = [found[p] for p in _neighbours(point, steps) if p in found]
        # A parabola rises above its highest node by at most an eighth of its fall to the next. Allow four times that.
        if around and max(around) < found[point] > best - DROP - (found[point] - min(around)) / 2:
            inner[point] = True
    return list(inner)
