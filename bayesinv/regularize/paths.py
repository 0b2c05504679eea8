"""Regularization paths: the solutions of one penalty under constraints, and a search along them in few solves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg import admm, convex
from bayesinv.priors.constraints import Constraints
from bayesinv.regularize.penalties import ReducedSystem

INTERIOR_POINT_SIZE = 600  # unknowns up to which a solve to full accuracy is as quick as one to a few digits
_STEP = 10**0.25  # between neighbouring values of λ
_REACH = 12  # steps from the first λ, at most
_FEW_READINGS = 1000  # below this, GCV takes the weight 1.4, since chance too often leads it to fit the noise


def is_unconstrained(region: Constraints) -> bool:
    return region.is_box and not np.isfinite([region.lower, region.upper]).any()


def shifted(region: Constraints, x0: Array) -> Constraints:
    """The constraints on `x - x0`."""
    offset = 0.0 if region.is_box else region.matrix @ x0
    return Constraints(region.lower - x0, region.upper - x0, region.matrix, region.low - offset, region.high - offset)


@dataclass(frozen=True, eq=False)
class Term:
    """The penalty `λ² ‖L d‖²`; or, with `parts`, `λ²` times the summed column norms of `(L d).reshape(parts, -1)`."""

    name: str
    L: Any
    parts: int | None = None

    def size(self, d: Array) -> float:
        if self.parts is None:
            return float(np.linalg.norm(self.L @ d))
        return float(np.linalg.norm((self.L @ d).reshape(self.parts, -1), axis=0).sum())

    def typical_parameter(self, d: Array, variance: float) -> float:
        """The `λ` of the prior under which `d` is typical, for noise of this variance."""
        count = self.L.shape[0] // (self.parts or 1)
        size = self.size(d) or float(abs(self.L).max() * np.linalg.norm(d)) or 1.0
        return float(np.sqrt(variance * count / size**2 if self.parts is None else 2 * variance * count / size))

    def weighted(self, lam: float) -> dict[str, Any]:
        """As arguments of `convex.minimize`."""
        return {"R": lam * self.L} if self.parts is None else {"L": lam**2 / 2 * self.L, "parts": self.parts}


class PenaltyPath:
    """The minima of `‖A d - b‖² + penalty` in a region. Each solve starts from the nearest one made, or from `pilot`.

    `first` is the `λ` from which searches start, and `noise` the rough size of the errors in `b`.
    """

    def __init__(
        self,
        reduced: ReducedSystem,
        term: Term,
        region: Constraints,
        pilot: Array,
        noise: float,
        first: float | None = None,
    ) -> None:
        self.reduced = reduced
        self.term = term
        self.region = region
        self.pilot = pilot
        self.noise = noise
        self.first = first or term.typical_parameter(pilot, noise**2)
        self.solved: dict[float, convex.Minimum] = {}

    def _solve(self, b: Array, lam: float, start: Array) -> convex.Minimum:
        region, options = self.region, self.term.weighted(lam)
        if len(start) > INTERIOR_POINT_SIZE:
            limits = None if region.is_box else (region.matrix, region.low, region.high)
            return admm.minimize(
                self.reduced.A, b, start, lower=region.lower, upper=region.upper, limits=limits, **options
            )
        if not region.is_box:
            options |= {"inequalities": region.inequalities, "equalities": region.equalities}
            found = convex.minimize(self.reduced.A, b, **options)
            return replace(found, x=found.x.clip(region.lower, region.upper))  # it may miss a bound by rounding
        return convex.minimize(self.reduced.A, b, lower=region.lower, upper=region.upper, **options)

    def minimum(self, lam: float) -> convex.Minimum:
        if lam not in self.solved:
            nearest = min(self.solved, key=lambda other: abs(np.log(other / lam)), default=None)
            start = self.pilot if nearest is None else self.solved[nearest].x
            self.solved[lam] = self._solve(self.reduced.b, lam, start)
        return self.solved[lam]

    def gcv(self, lam: float) -> float:
        """The GCV function. Its trace comes from the response to one random change of the data (Girard, 1989)."""
        system, d = self.reduced.system, self.minimum(lam).x
        rows = len(system.b)
        change = 0.5 * self.noise * np.random.default_rng(0).choice([-1.0, 1.0], len(self.reduced.b))
        moved = self._solve(self.reduced.b + change, lam, d).x
        fitted = max(float(change @ (self.reduced.A @ (moved - d))) / (0.5 * self.noise) ** 2, 0.0)
        spare = rows - (1.4 if rows < _FEW_READINGS else 1.0) * fitted
        return float(np.sum(system.residual(d) ** 2) / spare**2) if spare > 0.5 else np.inf


def descend(score: Callable[[float], float], first: float, *, refine: bool = False) -> tuple[float, float, bool]:
    """The local minimum of `score(λ)` that lies downhill of `first`: its `λ`, its score, and whether it was reached.

    With `refine`, the vertex of a parabola through the last three points is tried too.
    """
    seen: dict[float, float] = {}

    def at(step: float) -> float:
        if step not in seen:
            seen[step] = score(first * _STEP**step)
        return seen[step]

    def is_better(step: int, other: int) -> bool:
        # A score that has levelled off ends the walk: no other λ would change the solution.
        return at(step) < (1 - 1e-3) * at(other) or (step > other and at(other) == np.inf)

    step, direction = 0, 1 if is_better(1, 0) else -1
    while abs(step) < _REACH and is_better(step + direction, step):
        step += direction
    reached, best = abs(step) < _REACH, float(step)
    if refine and reached and 0 < (curvature := at(step - 1) - 2 * at(step) + at(step + 1)) < np.inf:
        vertex = step + float(np.clip((at(step - 1) - at(step + 1)) / (2 * curvature), -1, 1))
        best = min(best, vertex, key=at)
    return first * _STEP**best, at(best), reached
