"""Priors and noise that PyMC does not know are one Op, and never inherit the twin of another density."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesinv as bi
from bayesinv.engines import limits
from bayesinv.errors import InputError
from tests.bridge.test_densities import BARS, SCALE, A, Y, assert_density

noise, priors = bi.noise, bi.priors


class Jumps(priors.Prior):
    hyperparameters = {"scale": SCALE, "power": 1.0}

    def log_density(self, x, values):
        return values["power"] * stats.cauchy.logpdf(np.diff(x), scale=values["scale"]).sum()


class Logistic(noise.Noise):
    hyperparameters = {"width": SCALE}

    def log_likelihood(self, data, predicted, values):
        return stats.logistic.logpdf(data, predicted, values["width"])

    def simulate(self, predicted, values, rng):
        return rng.logistic(predicted, values["width"])


class Quartic(priors.Laplace):
    def log_shape(self, size):
        return -(size**4) / 20


class Gumbel(noise.StudentT):
    def log_likelihood(self, data, predicted, values):
        return stats.gumbel_r.logpdf(data, predicted, 2.0)

    def simulate(self, predicted, values, rng):
        return rng.gumbel(predicted, 2.0)


@pytest.mark.parametrize("limit", [limits.DENSE_STEP, 0])
def test_a_users_prior_and_noise_with_their_hyperparameters(limit, monkeypatch):
    monkeypatch.setattr(limits, "DENSE_STEP", limit)

    def log_posterior(x, scale, width):
        own = stats.cauchy.logpdf(x[1], x[0], scale) + stats.logistic.logpdf(Y, A @ x, width).sum()
        return own + SCALE.logpdf([scale, width]).sum()

    assert_density(bi.Problem(A, Y, noise=Logistic(), prior=Jumps()), log_posterior)


def test_subclasses_that_change_a_density_get_their_own():
    def log_posterior(x, prior_std):
        own = -((x / prior_std) ** 4).sum() / 20 - 2 * np.log(prior_std) + SCALE.logpdf(prior_std)
        return own + stats.gumbel_r.logpdf(Y, A @ x, 2.0).sum()

    problem = bi.Problem(A, Y, noise=Gumbel(std=1), prior=Quartic(std=SCALE))
    assert_density(problem, log_posterior)
    assert bi.engines.Structured().unsupported(problem.replace(noise=None))
    with pytest.raises(InputError, match="takes a Gaussian or sparse prior"):
        priors.Positive(Quartic())


def test_the_model_starts_inside_a_support_that_only_the_density_knows():
    prior = priors.Custom(lambda x: stats.gamma.logpdf(x, 2).sum(), center=1)
    model = bi.to_pymc(bi.Problem(A, -Y, noise=noise.Gaussian(std=BARS), prior=prior))
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))


def test_a_field_and_readings_are_simulated_by_the_parts_own_methods():
    class Shifted(priors.Prior):
        def log_density(self, x, values):
            return stats.norm.logpdf(x, 5, 0.1).sum()

        def draw(self, values, count, rng):
            return rng.normal([5, 7], 0.1, (count, 2))

    with pm.Model():
        x = bi.bridge.field("x", Shifted(), bi.Grid([0, 1]))
    assert_allclose(pm.draw(x, 50, random_seed=0, mode="FAST_COMPILE").mean(axis=0), [5, 7], atol=0.06)
    model = bi.to_pymc(bi.Problem(A, Y, noise=Gumbel(std=1), prior=priors.Gaussian(std=1e-3)))
    y = pm.draw(model["y"], 300, random_seed=0, mode="FAST_COMPILE")
    assert y.shape == (300, 3)
    assert stats.kstest(y.ravel(), stats.gumbel_r(0, 2).cdf).pvalue > 1e-4


def test_a_prior_with_no_density_is_refused():
    class Hidden(Jumps):
        has_density = False

    with pytest.raises(InputError, match="no form in PyMC"):
        bi.to_pymc(bi.Problem(A, Y, prior=Hidden()))


@pytest.mark.parametrize(
    "prior", [priors.Laplace(mean=0.3), priors.TotalVariation(), priors.Horseshoe("differences"), Quartic()], ids=repr
)
def test_the_gradient_of_a_sparse_prior(prior):
    prior = prior.bind(bi.Grid([0, 1]) * bi.Grid([0, 1, 2]))
    x, values = np.random.default_rng(0).standard_normal((2, 6)), {"prior_std": np.array([[0.5], [2.0]])}
    assert prior.has_gradient
    assert_allclose(prior.gradient(x, values), priors.Prior.gradient(prior, x, values), rtol=1e-5, atol=1e-7)
