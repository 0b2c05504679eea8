import numpy as np
import pytest
from scipy import stats

from models import poisson_coefficient
from tests.checks import assert_close


@pytest.fixture(scope="module")
def problem(data_dir):
    return poisson_coefficient.build(data_dir / "aristoff_bangerth/z_hat.extracted.txt")


@pytest.mark.parametrize("case", range(10))
def test_the_published_vectors(data_dir, problem, case):
    folder = data_dir / "aristoff_bangerth/testing"
    a = np.loadtxt(folder / f"input.{case}.txt")
    z, log_likelihood, log_prior = (
        np.loadtxt(folder / f"output.{case}.{k}.txt") for k in ("z", "loglikelihood", "logprior")
    )
    predicted, noise, values = problem.predict(a), problem.noise, problem.known
    assert_close(predicted, z, 1e-9)
    # The published densities leave out their constants.
    found = noise.log_density(problem.data, predicted, values) - noise.log_density(problem.data, problem.data, values)
    assert found == pytest.approx(log_likelihood, rel=1e-9)
    prior = stats.lognorm(values["prior_std"], scale=problem.prior.center)
    assert (prior.logpdf(a) - prior.logpdf(1)).sum() == pytest.approx(log_prior, rel=1e-9, abs=1e-9)


def test_the_published_data_come_from_the_simulated_truth(problem):
    truth = poisson_coefficient.build().truth.ravel()
    assert np.abs(problem.predict(truth) - problem.data).max() < 0.02  # they were made on a finer mesh, with no noise


def test_the_adjoint():
    rng = np.random.default_rng(0)
    a, step, weights = rng.lognormal(size=64), 1e-5 * rng.standard_normal(64), rng.standard_normal(169)
    change = (poisson_coefficient.readings(a + step) - poisson_coefficient.readings(a - step)) / 2
    assert poisson_coefficient.adjoint(a, weights) @ step == pytest.approx(weights @ change, rel=1e-6)
