"""The MAP estimate of a linear-Gaussian problem."""

import numpy as np

from bayesinv.estimate import Estimate
from bayesinv.exact.posterior import Posterior


def gaussian_mode(posterior: Posterior) -> Estimate:
    """Tikhonov's solution at the posterior's `.scales`."""
    peak = posterior.mixture.peak
    spectrum, lam = peak.spectrum, float(np.exp(-peak.scales.peak[1]))
    coefficients = spectrum.coefficients(peak.beta, lam)
    return Estimate.at_mode(
        posterior.problem,
        posterior.mixture.prior.center + spectrum.expand(coefficients),
        posterior.scales,
        parameter=lam * peak.whitener.level,
        solution_norm=float(np.linalg.norm(coefficients[~spectrum.free])),
    )
