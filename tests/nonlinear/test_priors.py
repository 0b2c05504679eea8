"""`LogNormal` and `Parameters`, apart from the posteriors that they give."""

import re

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesinv as bi
from bayesinv._core.adapters.distributions import as_distribution
from bayesinv.errors import InputError
from bayesinv.operators import Nonlinear
from bayesinv.priors import LogNormal, Parameters
from tests.checks import assert_close
from tests.nonlinear.reference import Y, decay, references


def test_results_show_the_names(tmp_path):
    problem = references()["parameters"].problem
    idata = bi.sample(problem, chains=2, method="smc", rng=0, executor=1)
    bi.save(idata, tmp_path / "draws.nc")
    assert list(az.summary(bi.load(tmp_path / "draws.nc")).index) == ["x[size]", "x[rate]"]
    assert idata.posterior["x"].sel(parameter="size").max() < 2 < idata.posterior["x"].sel(parameter="rate").max()
    assert re.search(r"size=2 ± [\d.]+, rate=", repr(bi.map_estimate(problem)))


def test_pymc_distributions_serve_as_scipy_ones_do():
    import pymc as pm

    problem = references()["parameters"].problem
    prior = Parameters(size=pm.Uniform.dist(0, 2), rate=pm.Exponential.dist(1))
    assert_close(bi.map_estimate(problem.replace(prior=prior), start=[1, 1]).x, bi.map_estimate(problem).x, 1e-6)


def test_start_moves_the_centre_and_not_the_prior():
    prior = Parameters("a", b=stats.norm(3, 1), c=stats.uniform(0, 1), start={"c": 0.9})
    assert prior.center.tolist() == [1, 3, 0.9]
    assert prior.distributions["c"].median == 0.5


@pytest.mark.parametrize("source", [stats.gamma(2, 1, 3), stats.truncnorm(-1, 2, scale=4), stats.beta(a=2, b=0.5)])
def test_single_densities_are_scipys(source):
    for value in (-9.0, 0.0, 0.4, 1.0, 2.5, np.nan):
        assert_allclose(as_distribution(source, "p").logpdf(np.array(value)), source.logpdf(value), rtol=1e-13)


def test_lognormal_draws():
    prior = LogNormal(bi.priors.Gaussian(mean=2, std=0.5)).bind(bi.Grid.uniform(0, 1, 2))
    draws = prior.draw({"prior_std": 0.5}, 2000, np.random.default_rng(0))
    assert stats.kstest(draws.ravel(), stats.lognorm(0.5, scale=np.exp(2)).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Parameters, "a different name"),
        (lambda: Parameters("a", a="flat"), "a different name"),
        (lambda: Parameters(a=3.0), "A known number belongs"),
        (lambda: Parameters(a=stats.poisson(3)), "continuous"),
        (lambda: Parameters(a=stats.expon(), start=[-1]), "inside its prior"),
        (lambda: Parameters("rate", start={"rat": 1}), "Did you mean 'rate'"),
        (lambda: bi.Problem(Nonlinear(decay, 2), Y, prior=Parameters("a")), "names 1 unknowns"),
        (lambda: Parameters("a").draw({}, 1, np.random.default_rng(0)), "improper"),
        (lambda: LogNormal(bi.priors.Laplace()), "Gaussian prior of ln x"),
        (lambda: LogNormal(bi.priors.Matern(mean=5000)), "Pass its log"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
