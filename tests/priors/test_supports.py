"""The support of a user's distribution is the one that its definition states."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from bayesinv._core.adapters.distributions import as_distribution

INF = np.inf
SUPPORTS = {
    "VonMises": (lambda: pm.VonMises.dist(0.5, 2), -np.pi, np.pi),
    "shifted Wald": (lambda: pm.Wald.dist(1, 1, alpha=2), 2, INF),
    "Normal": (lambda: pm.Normal.dist(1e-20, 1e-22), -INF, INF),
    "Gumbel, which overflows": (lambda: pm.Gumbel.dist(5, 2), -INF, INF),
    "Rice, which underflows": (lambda: pm.Rice.dist(nu=3, sigma=1), 0, INF),
    "heavy tails": (lambda: pm.StudentT.dist(0.3), -INF, INF),
    "InverseGamma": (lambda: pm.InverseGamma.dist(3, 1e20), 0, INF),
    "LogNormal": (lambda: pm.LogNormal.dist(-40, 1), 0, INF),
    "Beta": (lambda: pm.Beta.dist(50, 50), 0, 1),
    "Pareto": (lambda: pm.Pareto.dist(3, 2.5), 2.5, INF),
    "Triangular": (lambda: pm.Triangular.dist(lower=-1, c=0, upper=4), -1, 4),
    "TruncatedNormal": (lambda: pm.TruncatedNormal.dist(0, 1, upper=0.5), -INF, 0.5),
    "SciPy's vonmises": (lambda: stats.vonmises(2, loc=1), 1 - np.pi, 1 + np.pi),
}


@pytest.mark.parametrize("name", SUPPORTS)
def test_the_support_is_the_stated_one(name):
    make, lower, upper = SUPPORTS[name]
    assert as_distribution(make(), name).support == pytest.approx((lower, upper), rel=1e-14, abs=0)
