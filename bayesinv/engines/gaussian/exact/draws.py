"""Independent draws from the closed form: first the unknown scales, then `x` given them.

The first `k` draws are the same whatever the number asked for, and whoever runs the tasks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.lattice import Point
from bayesinv._core.seeds import stream
from bayesinv.engines.gaussian.exact.conditional import Conditional
from bayesinv.engines.gaussian.exact.mixture import Mixture
from bayesinv.priors.base import GaussianPrior

_BLOCK = 2**20  # the most numbers drawn in one task, unless one draw has more
_TASK_DRAWS = 1024
_CACHED = 2**15


@dataclass(frozen=True)
class Task:
    """The draws of `x` that fill `slots`, all in one component of the mixture."""

    point: Point
    slots: Array
    u: Array
    v: Array
    seed: int

    def run(self, mixture: Mixture) -> Array:
        blocks = [x for _, x in self.blocks(mixture.conditional(self.point), mixture.prior)]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def blocks(self, component: Conditional, prior: GaussianPrior) -> Iterator[tuple[Array, Array]]:
        """The slots and their draws, a few at a time, so that the work stays in the processor's cache."""
        spectrum, first = component.spectrum, int(self.slots[0])
        seen, unseen = stream(self.seed, 1, first), stream(self.seed, 2, first)
        rows = max(spectrum.block, _CACHED // prior.grid.size)
        for part in (slice(start, start + rows) for start in range(0, len(self.slots), rows)):
            sigma, lam = np.exp(self.u[part, None]), np.exp(-self.v[part])
            coefficients = seen.standard_normal((len(lam), len(spectrum.s)))
            step = max(_CACHED // len(lam), 256)
            for modes in (slice(start, start + step) for start in range(0, len(spectrum.s), step)):
                # c = (σ √d z + s β) / d, for the damping d.
                damping, c = spectrum.damping(lam, modes), coefficients[:, modes]
                c *= sigma
                c *= np.sqrt(damping)
                c += spectrum.s[modes] * component.beta[modes]
                c /= damping
            x = spectrum.expand_over(coefficients)
            if np.ndim(rest := spectrum.unseen_draws(len(x), unseen)):
                rest *= sigma / lam[:, None]
                x += rest
            if prior.mean.any():
                x += prior.center
            yield self.slots[part], x


class Plan:
    """Draws of the unknown scales and parameters in `values`, and the `tasks` that draw `x` to match.

    Each distinct length or operator parameter costs a factorization, so they are drawn on a lattice. For operator
    parameters and noise ratios it is finer than the quadrature's, and its nodes are reported, since `x` may depend
    on them strongly. For the length it is the quadrature's, and a value near the node is reported, so that the
    draws of the length are continuous and have the right distribution. The reported `prior_std` moves with it.
    """

    def __init__(self, mixture: Mixture, count: int, seed: int) -> None:
        coordinates, cubature = mixture.coordinates, mixture.cubature
        names = [coordinate.name for coordinate in coordinates]
        if len(names) == 2 and "prior_length" not in names and cubature.steps is not None:
            cubature = cubature.quartered()
        uniform = stream(seed, 0).random((count, 3 + len(coordinates)))
        steps, (nodes, reported) = cubature.steps, cubature.draw(uniform[:, 2:])
        follows = steps is not None and "prior_length" in names and "prior_std" in mixture.problem.unknowns
        shifts = _along_ridge(mixture, nodes, reported, names.index("prior_length")) if follows else None
        for axis, coordinate in enumerate(coordinates):
            if steps is not None and coordinate.name != "prior_length":
                fine = steps[axis] * len(coordinates) / 8
                nodes[:, axis] = reported[:, axis] = fine * np.rint(reported[:, axis] / fine)
        points, owner = np.unique(nodes, axis=0, return_inverse=True) if coordinates else (nodes[:1], np.zeros(count))
        u, v = np.empty(count), np.empty(count)
        size = min(max(1, _BLOCK // mixture.problem.grid.size), _TASK_DRAWS)
        self.tasks: list[Task] = []
        for index, point in enumerate(map(tuple, points.tolist())):
            slots = np.flatnonzero(owner == index)
            u[slots], v[slots] = mixture.scales(point).draw(uniform[slots, :2])
            blocks = np.split(slots, range(size, len(slots), size))
            self.tasks += [Task(point, block, u[block], v[block], seed) for block in blocks]
        self.values = mixture.named({c.name: c.value(reported[:, i]) for i, c in enumerate(coordinates)}, u, v)
        if shifts is not None:
            hyperprior = mixture.problem.unknowns["prior_std"]
            self.values["prior_std"] = hyperprior.from_free(hyperprior.to_free(self.values["prior_std"]) + shifts)


def _along_ridge(mixture: Mixture, nodes: Array, reported: Array, axis: int) -> Array:
    """How far the free coordinate of `prior_std` moves, on average, as the length goes from node to reported value.

    The data tie the two so closely that the length, moved alone, would leave their joint posterior.
    """
    assert mixture.cubature.steps is not None
    lattice, hyperprior = set(map(tuple, mixture.cubature.points.tolist())), mixture.problem.unknowns["prior_std"]
    step = mixture.cubature.steps * np.eye(nodes.shape[1])[axis]

    @cache
    def center(point: Point) -> float:
        rule = mixture.scales(point).nodes
        return float(hyperprior.to_free(np.exp(rule.weights @ (rule.v + (rule.u_weights * rule.u).sum(axis=1)))))

    def slope(node: Array) -> float:
        line = [point for k in (-1, 0, 1) if (point := tuple((node + k * step).tolist())) in lattice]
        return (center(line[-1]) - center(line[0])) / (line[-1][axis] - line[0][axis]) if line[1:] else 0.0

    used, owner = np.unique(nodes, axis=0, return_inverse=True)
    return np.asarray(np.array([slope(node) for node in used])[owner] * (reported - nodes)[:, axis])
