"""Independent draws from the closed form: first the unknown scales, then `x` given them.

The first `k` draws are the same whatever the number asked for, and whoever runs the tasks.
"""

from dataclasses import dataclass

import numpy as np

from bayesinv.arrays import Array
from bayesinv.exact.mixture import Mixture
from bayesinv.linalg.lattice import Point
from bayesinv.seeds import stream

_BLOCK = 2**20  # numbers drawn in one task


@dataclass(frozen=True)
class Task:
    """The draws of `x` that fill `slots`, all in one component of the mixture."""

    point: Point
    slots: Array
    u: Array
    v: Array
    seed: int

    def run(self, mixture: Mixture) -> Array:
        component = mixture.conditional(self.point)
        spectrum, first = component.spectrum, int(self.slots[0])
        inverse = 1 / spectrum.damping(np.exp(-self.v))
        coefficients = stream(self.seed, 1, first).standard_normal(inverse.shape)
        coefficients *= np.exp(self.u)[:, None] * np.sqrt(inverse)
        inverse *= spectrum.s * component.beta
        coefficients += inverse
        x = spectrum.expand(coefficients)
        x += np.exp(self.u + self.v)[:, None] * spectrum.unseen_draws(len(x), stream(self.seed, 2, first))
        x += mixture.prior.center
        return x


class Plan:
    """Draws of the unknown scales and parameters in `values`, and the `tasks` that draw `x` to match.

    Each distinct length or operator parameter costs a factorization, so they are drawn on a lattice. For operator
    parameters and noise ratios it is finer than the quadrature's, and its nodes are reported, since `x` may depend
    on them strongly. For the length it is the quadrature's, and a value near the node is reported, so that the
    draws of the length are continuous and have the right distribution.
    """

    def __init__(self, mixture: Mixture, count: int, seed: int) -> None:
        coordinates, steps = mixture.coordinates, mixture.cubature.steps
        uniform = stream(seed, 0).random((count, 3 + len(coordinates)))
        nodes, reported = mixture.cubature.draw(uniform[:, 2:])
        for axis, coordinate in enumerate(coordinates):
            if steps is not None and coordinate.name != "prior_length":
                fine = steps[axis] * len(coordinates) / 8
                nodes[:, axis] = reported[:, axis] = fine * np.rint(reported[:, axis] / fine)
        points, owner = np.unique(nodes, axis=0, return_inverse=True) if coordinates else (nodes[:1], np.zeros(count))
        u, v = np.empty(count), np.empty(count)
        size = max(1, _BLOCK // mixture.problem.grid.size)
        self.tasks: list[Task] = []
        for index, point in enumerate(map(tuple, points.tolist())):
            slots = np.flatnonzero(owner == index)
            u[slots], v[slots] = mixture.conditional(point).scales.draw(uniform[slots, :2])
            blocks = np.split(slots, range(size, len(slots), size))
            self.tasks += [Task(point, block, u[block], v[block], seed) for block in blocks]
        self.values = mixture.named({c.name: c.value(reported[:, i]) for i, c in enumerate(coordinates)}, u, v)
