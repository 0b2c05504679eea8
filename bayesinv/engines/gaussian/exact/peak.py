"""The MAP estimate of a linear-Gaussian problem."""

import numpy as np

from bayesinv._estimate import Estimate
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.engines.gaussian.factor.choose import factorize


def gaussian_mode(posterior: Posterior) -> Estimate:
    """Tikhonov's solution at the posterior's `.scales`."""
    peak = posterior.mixture.peak
    spectrum, lam = peak.spectrum, float(np.exp(-peak.scales.peak[1]))
    prior, beta = posterior.mixture.prior, peak.beta
    if posterior.mixture.coordinates and peak.truncation > 1e-8:  # the search needed fewer modes than the answer
        spectrum = factorize(peak.operator, peak.whitener, prior, prior.length_in(peak.values))
        beta = spectrum.project(posterior.problem.data - peak.operator.apply(prior.center))[0]
    coefficients = spectrum.coefficients(beta, lam)
    return Estimate.at_mode(
        posterior.problem,
        prior.center + spectrum.expand(coefficients),
        posterior.scales,
        parameter=lam * peak.whitener.level,
        solution_norm=float(np.linalg.norm(coefficients[~spectrum.free])),
    )
