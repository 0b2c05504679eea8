"""How ill-posed a problem is, and how much its data can say."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from bayesinv._core.arrays import Array, frozen
from bayesinv._estimate import Estimate
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.engines.margins import with_margins
from bayesinv.errors import InputError, warn
from bayesinv.problem import Problem
from bayesinv.regularize.filters import modes_of, noise_ceiling
from bayesinv.regularize.modes import ROUNDING, Modes, Tikhonov, divided
from bayesinv.regularize.rules import GCV, Evidence
from bayesinv.regularize.system import LeastSquares


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The singular values of the weighted operator, and the data along its singular vectors.

    Attributes
    ----------
    singular_values : falling. With an `L`, the finite generalized ones.
    coefficients : the data's `β_i = u_iᵀ W y`.
    rank : how many singular values stand above rounding error.
    noise : the noise level of a coefficient: the problem's, or else an estimate.
    ill_posedness : `"severe"` if the singular values fall like `exp(-decay · i)` or faster. If they fall like
        `i^-decay`, it is `"moderate"`, or `"mild"` for a decay up to about 1, or `"none"` for one about 0.
    informative : how many coefficients stand out from the noise.
    picard_slope : the slope of `ln |β|` against `ln s` over those; NaN if there are too few to give one.
    """

    singular_values: Array
    coefficients: Array
    rank: int
    noise: float
    ill_posedness: str
    decay: float
    informative: int
    picard_slope: float
    _system: LeastSquares
    _spectrum: Spectrum

    @property
    def satisfies_picard(self) -> bool:
        """Whether the coefficients fall faster than the singular values, until they sink into the noise."""
        return self.picard_slope > 1

    def null_space(self) -> Array:
        """Orthonormal columns that span what the operator maps to zero, up to rounding."""
        return np.asarray(linalg.null_space(self._system.A.to_dense(), rcond=ROUNDING))

    def filter_factors(self, estimate: Estimate) -> Array:
        """The fraction of each coefficient that any estimate, linear or not, has fitted."""
        spectrum = self._spectrum
        fitted = spectrum.project(self._system.operator.apply(estimate.x.reshape(-1)))[0][~spectrum.free]
        order = np.argsort(-self._system.level * spectrum.s[~spectrum.free], kind="stable")
        return divided(self._system.level * fitted[order], self.coefficients)

    def plot(self, **options: Any) -> Any:
        """The Picard plot; see `plot.picard`."""
        from bayesinv.plot.regularizers import picard

        return picard(self, **options)

    def __repr__(self) -> str:
        return (
            f"Analysis(ill_posedness={self.ill_posedness!r}, decay={self.decay:.2g}, rank={self.rank}, "
            f"informative={self.informative}, satisfies_picard={self.satisfies_picard})"
        )


def _line(x: Array, y: Array) -> tuple[float, float]:
    """The slope of the least-squares line, and its squared error."""
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    return slope, float(np.sum((y - slope * x) ** 2))


def _classify(s: Array, rank: int) -> tuple[str, float]:
    # The first few singular values do not yet follow the law, and the grid bends the last half of a full set.
    last = min(rank, max(len(s) // 2, 4))
    if last < 2 or s[rank - 1] > 0.5 * s[0]:
        return "none", 0.0
    index = np.arange(last // 8 + 1, last + 1)
    (power, power_error), (rate, rate_error) = (_line(x, -np.log(s[index - 1])) for x in (np.log(index), index))
    # Slow decay can look exponential over a short range, so severe also means steep by the end of it.
    if rate_error < power_error and rate * last > 3:
        return "severe", rate
    return "moderate" if power > 1.15 else "mild", power


def _noise(modes: Modes) -> tuple[float, bool]:
    """The noise level by maximum evidence, or failing that by GCV, and whether either could tell it from the signal."""
    family, unknown = Tikhonov(modes), modes.rows - modes.free
    if unknown < 1:
        raise InputError(
            "The null space of L fits all the readings, so none is left to show the noise. Lower its order."
        )
    if not modes.rank:
        return float(np.sqrt((modes.rest + modes.beta @ modes.beta) / unknown)), True
    for rule in (Evidence(), GCV()):
        choice = rule.choose(family)
        lam = np.array([choice.parameter])
        spare = float(family.spare(lam, 0)[0])
        if found := "flat" not in choice.flags and spare >= 3:
            break
    return float(np.sqrt(family.misfit(lam)[0] / spare)), found


@with_margins
def estimate_noise(problem: Problem, L: Any = None) -> float:
    """The noise's standard deviation, from the residual of Tikhonov's method: `‖r‖² / (m - Σf)`.

    Where the problem has error bars or a profile, it is the factor that they should be multiplied by. A noise level
    that the problem states plays no part. `posterior` gives the same quantity with its uncertainty.

    Parameters
    ----------
    problem : a linear problem.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.

    Returns
    -------
    The noise level.

    Examples
    --------
    >>> bi.regularize.estimate_noise(bi.gallery.shaw(32, rng=0))
    """
    modes = modes_of(problem, L)
    level, found = _noise(replace(modes, system=replace(modes.system, noise=None)))
    if not found:
        warn(
            "These data cannot tell the noise from the signal, since the operator can fit nearly all of them. "
            "The estimate is arbitrary. Pass a smoothing L, or measure the noise."
        )
    return level / modes.system.level


@with_margins
def analyze(problem: Problem, L: Any = None) -> Analysis:
    """The numerical rank, the degree of ill-posedness and the discrete Picard condition.

    Parameters
    ----------
    problem : a linear problem.
    L : a matrix, an operator, a Gaussian prior such as `Smooth(2)`, or `"prior"`. By default the identity.

    Returns
    -------
    An `Analysis`, which has a `.plot()`.

    Examples
    --------
    >>> bi.regularize.analyze(bi.gallery.shaw(32, rng=0)).ill_posedness
    """
    modes = modes_of(problem, L)
    assert modes.spectrum is not None
    s, beta, noise = modes.s[modes.order], modes.beta[modes.order], modes.system.noise or _noise(modes)[0]
    clear = np.flatnonzero(
        np.abs(beta[: modes.rank]) > max(noise_ceiling(noise, modes.rank), ROUNDING * np.abs(beta).max(initial=0))
    )
    has_slope = len(clear) > 1 and s[clear[-1]] < 0.99 * s[clear[0]]
    slope = _line(np.log(s[clear]), np.log(np.abs(beta[clear])))[0] if has_slope else np.nan
    kind, decay = _classify(s, modes.rank)
    return Analysis(
        frozen(s), frozen(beta), modes.rank, noise, kind, decay, len(clear), slope, modes.system, modes.spectrum
    )
