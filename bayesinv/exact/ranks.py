"""How many modes the data need, where each of many lengths would otherwise cost a dense factorization.

Keeping the leading modes is conditioning on fewer combinations of the readings, and taking the rest for noise. If the
signal left out is `t` times the noise, a mean moves by about `t` posterior standard deviations at the most, and a
variance grows by the share `t²`.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bayesinv.linalg.lattice import DROP, Point

if TYPE_CHECKING:
    from bayesinv.exact.mixture import Conditional

_FIRST = 64


class Ranks:
    """Chooses a rank for each point of a mixture, and remembers it, so that a factorization can be repeated."""

    def __init__(self, size: int) -> None:
        self._allowed = 1e-3 if size <= 2000 else 1e-2  # beyond that size, the dense alternative takes many minutes
        self._best = -math.inf
        self._chosen: dict[Point, tuple[int | None, float]] = {}

    def error(self, point: Point) -> float:
        """The `t` at a point."""
        return self._chosen.get(point, (None, 0.0))[1]

    def fit(
        self, point: Point, log_prior: float, at: Callable[[int | None], "Conditional"], most: int
    ) -> "Conditional":
        """The component `at` a rank that is high enough, or at None, for all modes, if that is more than `most`."""
        if point in self._chosen:
            return at(self._chosen[point][0])
        nearest = min(self._chosen, key=lambda other: math.dist(point, other), default=None)
        rank = _FIRST if nearest is None else max(int(0.8 * (self._chosen[nearest][0] or most)), _FIRST)
        while True:
            found = at(rank)
            # A point of little weight may err more, and one of none need only have caught all the signal.
            deficit = max(self._best - log_prior - found.scales.log_evidence, 0)
            excess = found.truncation / min(self._allowed * math.exp(min(deficit, DROP) / 2), 0.3)
            weak, rest = _noise_levels(found)
            if rest < 2 * weak and (excess <= 1 or (deficit > 1.5 * DROP and weak < 2 * rest)):
                self._chosen[point] = rank, found.truncation
                break
            if rank >= most or (rank > _FIRST and rank * excess**0.1 > most):
                found, self._chosen[point] = at(None), (None, 0.0)
                break
            rank = min(int(rank * np.clip(1.1 * excess**0.3, 1.3, 2.5)), most)
        self._best = max(self._best, log_prior + found.scales.log_evidence)
        return found


def _noise_levels(component: "Conditional") -> tuple[float, float]:
    """The mean square of the data in the weakest modes, and outside all modes. If both are noise, they agree."""
    beta, spectrum = component.beta, component.spectrum
    return float(np.mean(beta[len(beta) // 2 :] ** 2)), component.rest / (spectrum.rows - len(beta))
