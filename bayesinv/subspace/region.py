"""The coefficients that meet the constraints: the nearest of them to a point, and a normal confined to them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from bayesinv._core.arrays import EPS, Array
from bayesinv.errors import InputError
from bayesinv.subspace.terms import errors_of_mean
from bayesinv.subspace.truncated import confined_normal

_CHAINS = 100


@dataclass(frozen=True)
class Region:
    """`M r ≥ floor`, an equality being two rows, both marked `equal`.

    `M` is the mean of the independent `estimates`, which cost `cost` entries.
    """

    estimates: Array
    floor: Array
    equal: Array
    cost: int

    def __post_init__(self) -> None:
        matrix, floor = _unit_rows(self.matrix, self.floor)
        scale = np.abs(floor).max() or 1.0  # The solver's tolerances are absolute.
        if optimize.linprog(np.zeros(matrix.shape[1]), -matrix, -floor / scale, bounds=(None, None)).status == 2:
            raise InputError(
                "The constraints cannot be met: no combination of the basis functions satisfies them all. "
                "Look for bounds that contradict each other, or use a larger basis."
            )

    @cached_property
    def matrix(self) -> Array:
        return np.asarray(self.estimates.mean(axis=0))

    def _floors(self, r: Array, count: int, rng: np.random.Generator) -> Array:
        """Draws of the floor that carry the simulation error of `M r`."""
        return np.asarray(self.floor - errors_of_mean(self.estimates @ r, count, rng))

    def nearest(self, point: Array, root: Array) -> Array:
        """The `point + root @ y` in the region with the least `‖y‖`."""
        return np.asarray(point + root @ _least_distance(self.matrix @ root, self.floor - self.matrix @ point))

    def projected(self, points: Array, root: Array, r: Array, rng: np.random.Generator) -> Array:
        """`nearest` for each row of `points`, spread by the simulation error of `M` at the solution `r`."""
        normals, gaps = self.matrix @ root, self._floors(r, len(points), rng) - points @ self.matrix.T
        return np.asarray(points + np.array([_least_distance(normals, gap) for gap in gaps]) @ root.T)

    def truncated(self, mean: Array, root: Array, r: Array, count: int, rng: np.random.Generator) -> Array | None:
        """Draws of `N(mean, root rootᵀ)` confined to the region, chain after chain; None if they cannot be had."""
        normals, floors = _unit_rows(self.matrix @ root, self._floors(r, _CHAINS, rng) - self.matrix @ mean)
        starts = rng.standard_normal((_CHAINS, root.shape[1]))
        starts += [_least_distance(normals, gap) for gap in floors - starts @ normals.T]
        free = linalg.null_space(normals[self.equal]) if self.equal.any() else np.eye(root.shape[1])
        fixed = starts - starts @ free @ free.T
        binding = np.linalg.norm(normals @ free, axis=1) > np.sqrt(EPS)
        normals, floors = _unit_rows(normals[binding] @ free, (floors - fixed @ normals.T)[:, binding])
        moved = confined_normal(normals, floors, starts @ free, count // _CHAINS, rng)
        return None if moved is None else mean + (fixed[:, None] + moved @ free.T).reshape(count, -1) @ root.T

    def is_met(self, point: Array, size: float) -> bool:
        """Whether `point` is in the region, up to the rounding of a step from coefficients of that `size`."""
        matrix, floor = _unit_rows(self.matrix, self.floor)
        return bool((floor - matrix @ point).max() <= np.sqrt(EPS) * max(size, np.linalg.norm(point)))


def _unit_rows(matrix: Array, floor: Array) -> tuple[Array, Array]:
    norms = np.linalg.norm(matrix, axis=1)
    norms[norms == 0] = 1
    return matrix / norms[:, None], floor / norms


def _least_distance(matrix: Array, floor: Array) -> Array:
    """The shortest `y` with `matrix @ y ≥ floor` (Lawson and Hanson, Solving Least Squares Problems, chapter 23)."""
    matrix, floor = _unit_rows(matrix, floor)
    if floor.max() <= 0:
        return np.zeros(matrix.shape[1])
    target = np.append(np.zeros(matrix.shape[1]), 1.0)
    active = optimize.nnls(np.vstack([matrix.T, floor / floor.max()]), target, maxiter=30 * len(floor))[0] > 0
    # Their formula for y divides by 1 / (1 + ‖y‖²), found by cancellation. Solving on the active rows does not.
    return np.asarray(np.linalg.lstsq(matrix[active], floor[active])[0])
