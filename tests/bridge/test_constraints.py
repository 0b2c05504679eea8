"""The PyMC model of a constrained prior, against formulas written out here."""

import numpy as np
import pytest
from scipy import stats

import bayesinv as bi
from bayesinv import priors
from bayesinv.engines.pymc.density import Density
from bayesinv.engines.pymc.model import translate
from tests.bridge.test_densities import BARS, COV, SCALE, A, Y, assert_density, normal

NOISE = bi.noise.Gaussian(std=BARS)


@pytest.mark.parametrize(
    ("base", "log_prior"),
    [
        (priors.Gaussian(profile=COV, std=SCALE), lambda x, s: normal(x, s**2 * COV)),
        (priors.Laplace(std=SCALE), lambda x, s: stats.laplace.logpdf(x, 0, s / 2**0.5).sum()),
    ],
    ids=["gaussian", "sparse"],
)
def test_every_point_of_the_model_is_positive_and_increasing(base, log_prior):
    def log_posterior(x, prior_std):
        assert 0 < x[0] < x[1]
        return log_prior(x, prior_std) + SCALE.logpdf(prior_std) + stats.norm.logpdf(Y, A @ x, BARS).sum()

    problem = bi.Problem(A, Y, noise=NOISE, prior=priors.Constrained(base, lower=0, monotone="increasing"))
    assert_density(problem, log_posterior)
    assert "x_inside" not in bi.to_pymc(problem).named_vars  # the second bound is implied, and needs no check


def test_an_equality_takes_a_power_of_the_scale_from_a_sparse_prior():
    prior = priors.Constrained(priors.Laplace(std=SCALE), [1, -1], equals=0)
    density, gaps = Density(translate(bi.Problem(A, Y, noise=NOISE, prior=prior))), []

    def unknowns(z):
        x, (std,) = density.draw(z)
        assert x[0] == pytest.approx(x[1])
        return np.array([x[0], std])

    for z in np.random.default_rng(0).standard_normal((4, 2)):
        (t, std), steps = unknowns(z), 1e-6 * np.eye(2)
        jacobian = np.array([unknowns(z + step) - unknowns(z - step) for step in steps])
        exact = stats.laplace.logpdf(2 * t, 0, std / 2**0.5) + stats.norm.logpdf(Y, t * A.sum(axis=1), BARS).sum()
        gaps.append(density(z)[0] - exact - SCALE.logpdf(std) - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-5
