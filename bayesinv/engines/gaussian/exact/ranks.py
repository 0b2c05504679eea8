"""How many modes the data need, where each of many lengths would otherwise cost a large SVD.

Keeping the leading modes is conditioning on fewer combinations of the readings, and taking the rest for noise. Where
too many are needed, all are found from a squared matrix, or by the SVD if squaring would lose too much.
"""

import math
from collections.abc import Callable

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.lattice import DROP, Point
from bayesinv.engines.gaussian.exact.conditional import Conditional
from bayesinv.engines.gaussian.factor.choose import MatrixFactorizer
from bayesinv.engines.gaussian.factor.economy import LeadingSpectrum
from bayesinv.engines.gaussian.factor.spectrum import Spectrum

_ALLOWED = 1e-3  # in posterior stds
_FIRST = 64
_SQUARED, _SVD = 0, -1  # in place of a rank


class Ranks:
    """Chooses a rank for each point of a mixture, and remembers it, so that a factorization can be repeated."""

    def __init__(self) -> None:
        self._best, self._next = -math.inf, _FIRST
        self.chosen: dict[Point, tuple[int, float]] = {}

    def error(self, point: Point) -> float:
        """That of the factorization at a point, in posterior stds."""
        return self.chosen.get(point, (_SVD, 0.0))[1]

    def fit(
        self,
        point: Point,
        log_prior: float,
        factorizer: MatrixFactorizer,
        length: float | None,
        data: Array,
        component: Callable[[Spectrum], Conditional],
    ) -> Conditional:
        """The `component` of the cheapest spectrum that is accurate enough for these data."""

        def at(rank: int) -> Conditional:
            if rank > 0:
                return component(LeadingSpectrum(factorizer.reduced, factorizer.prior.field(length), rank, data))
            return component((factorizer.squared if rank == _SQUARED else factorizer.whole)(length))

        if point in self.chosen:
            return at(self.chosen[point][0])
        most = factorizer.most
        rank = self._next if self._next <= max(most, _FIRST) else _SQUARED
        while True:
            found = at(rank)
            height = log_prior + found.scales.log_evidence
            # A point of little weight may err more, and one of none need only have caught all the signal.
            deficit, spectrum = max(self._best - height, 0), found.spectrum
            excess = found.truncation / min(_ALLOWED * math.exp(min(deficit, DROP) / 2), 0.1)
            if not isinstance(spectrum, LeadingSpectrum):
                error = 5 * math.sqrt(len(spectrum.s)) * found.truncation  # of the log evidence
                if rank == _SVD or excess <= 1 or deficit > 1.5 * DROP + error:
                    break
                rank = _SVD
            elif spectrum.outside <= 2 * spectrum.weak and (
                excess <= 1 or (deficit > 1.5 * DROP and spectrum.weak < 2 * spectrum.outside)
            ):
                break
            elif rank >= most or (rank > _FIRST and rank * min(excess**0.1, 2) > most):
                rank = _SQUARED
            else:
                rank = min(int(rank * np.clip(1.1 * excess**0.2, 1.3, 2.5)), most)
        self.chosen[point] = rank, found.truncation
        if height > self._best:
            self._best, self._next = height, max(_rank_for(found, rank), _FIRST)
        return found


def _rank_for(component: Conditional, rank: int) -> int:
    """About the rank that would just do for this component, which was found at `rank`."""
    if rank > 0:
        return int(rank * np.clip(1.1 * (component.truncation / _ALLOWED) ** 0.2, 0.7, 1.1))
    ratios = np.minimum(component.spectrum.s / component.lam, 1)
    return int(2.2 * (np.cumsum(ratios[::-1] ** 4) > _ALLOWED**2).sum())  # random vectors need about twice as many
