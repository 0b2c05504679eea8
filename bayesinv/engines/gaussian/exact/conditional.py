"""One component of the mixture: the problem at fixed values of all that changes the factorization."""

from dataclasses import dataclass

import numpy as np

from bayesinv._core.arrays import EPS, Array
from bayesinv.engines.gaussian.exact.scales import ScalePosterior
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator


@dataclass(frozen=True, eq=False)
class Conditional:
    """The problem at fixed `values` of the coordinates."""

    values: dict[str, float]
    operator: Operator
    whitener: Whitener
    spectrum: Spectrum
    beta: Array
    rest: float
    scales: ScalePosterior
    own_bytes: int = 0
    """The memory of a whitener that no other component shares."""

    @property
    def lam(self) -> float:
        """The geometric posterior mean of `σ/τ`."""
        return float(np.exp(-self.scales.nodes.weights @ self.scales.nodes.v))

    @property
    def nbytes(self) -> int:
        return self.spectrum.nbytes + self.beta.nbytes + self.own_bytes

    @property
    def prior_std(self) -> float:
        nodes = self.scales.nodes
        return float(nodes.weights @ (np.sqrt(nodes.noise_variance) * np.exp(nodes.v)))

    @property
    def truncation(self) -> float:
        """Roughly the most by which the factorization moves a linear function's mean, in posterior stds."""
        nodes = self.scales.nodes
        return float(nodes.weights @ self.spectrum.error(np.exp(-nodes.v)))

    @property
    def rounding(self) -> float:
        """The same for the rounding of the singular values, which is that of the largest."""
        s = self.spectrum.s[~self.spectrum.free]
        return float(EPS * s.max() / np.hypot(s.min(), self.lam)) if s.any() else 0.0
