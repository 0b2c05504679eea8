"""The unknowns that change the factorization, and how many points the integral over them takes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.scales import Hyperprior, weak
from bayesinv.errors import InputError
from bayesinv.problem import Problem

_FARTHEST = 50  # a search may step to a ratio of noise levels whose square would overflow


@dataclass(frozen=True)
class Coordinate:
    """An unknown's free coordinate, shifted and scaled so that its hyperprior lies mostly within ±2.

    A ratio of noise levels has no hyperprior of its own: `hyperprior` then only says where to look.
    """

    name: str
    hyperprior: Hyperprior
    is_ratio: bool = False

    @cached_property
    def _frame(self) -> tuple[float, float]:
        lo, middle, hi = self.hyperprior.to_free(self.hyperprior.quantile([0.16, 0.5, 0.84]))
        if not np.isfinite(hi - lo):
            raise InputError(f"The hyperprior of {self.name} spans more than floating point can hold. Narrow it.")
        return float(middle), float(hi - lo) / 2

    def value(self, place: Any) -> Array:
        middle, unit = self._frame
        return self.hyperprior.from_free(middle + unit * place)

    def log_density(self, place: float) -> float:
        middle, unit = self._frame
        if self.is_ratio and abs(place) > _FARTHEST:
            return -math.inf
        return math.log(unit) + (0.0 if self.is_ratio else float(self.hyperprior.free_logpdf(middle + unit * place)))

    def log_height(self, place: float) -> float:
        """The density whose peak `map_estimate` seeks: of a scale's logarithm, and of any other parameter itself."""
        if self.is_ratio:
            return 0.0
        value = self.value(place)
        return float(
            self.hyperprior.log_logpdf(np.log(value)) if self.hyperprior.positive else self.hyperprior.logpdf(value)
        )


def tied_levels(problem: Problem) -> list[str]:
    """If all noise levels are unknown, the first is `σ` and the others are ratios to it. If not, `σ` is fixed."""
    levels = list(problem.noise.levels)
    return levels if set(levels) <= set(problem.unknowns) else []


def coordinates_of(problem: Problem) -> list[Coordinate]:
    """All the unknowns but the two scales."""
    unknowns, levels = problem.unknowns, tied_levels(problem)
    plain = [Coordinate(name, p) for name, p in unknowns.items() if name != "prior_std" and name not in levels]
    ratios = {name: unknowns[name].median / unknowns[levels[0]].median for name in levels[1:]}
    return plain + [Coordinate(name, weak(ratio, 2.0), is_ratio=True) for name, ratio in ratios.items()]


def has_unknown_correlation(problem: Problem) -> bool:
    """Whether an unknown changes the noise within a data set by more than a common factor."""
    blocks = problem.noise.data_sets(len(problem.data))
    return any(block.key(name) in problem.unknowns for block in blocks for name in block.noise.whitener_scales)


def effective_points(problem: Problem, dimension: int) -> int:
    """The effective size of the importance sample over the coordinates; or zero, where a lattice is affordable.

    The data often bound a part of the noise from one side only, and a lattice would need thousands of nodes for that.
    """
    is_correlated = has_unknown_correlation(problem)
    if dimension <= (1 if is_correlated else 2):
        return 0
    rows, cells = len(problem.data), problem.grid.size
    work = min(rows, cells) ** 2 * cells
    return 64 if work > 600**3 else 128 if work > 200**3 else 256 if is_correlated else 640
