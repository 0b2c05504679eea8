"""Each noise family against SciPy's densities, on masked and joined data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesinv as bi
from bayesinv.errors import InputError

COUNTS = np.array([3.0, 9.0, 1.0, 14.0, 6.0])
PREDICTED = np.array([4.0, 7.5, 2.0, 11.0, 6.5])
BARS = np.array([0.5, 0.2, 0.3, 0.4, 0.1])
FAMILIES = {
    "gaussian": (bi.noise.Gaussian(std=2, profile=BARS), stats.norm(PREDICTED, 2 * BARS)),
    "student": (bi.noise.StudentT(nu=3, std=BARS), stats.t(3, PREDICTED, BARS)),
    "student precision": (bi.noise.StudentT(precision=4), stats.t(4, PREDICTED, 0.5)),
    "poisson": (bi.noise.Poisson(background=BARS), stats.poisson(PREDICTED + BARS)),
    "lognormal": (bi.noise.LogNormal(std=0.5, profile=BARS), stats.lognorm(0.5 * BARS, scale=PREDICTED)),
}


def state(noise, data=COUNTS):
    return bi.Problem(np.eye(len(data)), data, noise=noise, prior=bi.priors.Gaussian(std=1))


def reference(name):
    distribution = FAMILIES[name][1]
    return distribution.logpmf(COUNTS) if name == "poisson" else distribution.logpdf(COUNTS)


@pytest.mark.parametrize("name", FAMILIES)
def test_masked_readings_keep_their_own_error_bars(name):
    kept = np.array([True, False, True, True, False])
    problem = state(FAMILIES[name][0], np.ma.masked_array(np.where(kept, COUNTS, -1), ~kept))
    assert_allclose(problem.noise.log_likelihood(problem.data, PREDICTED[kept], problem.known), reference(name)[kept])


def test_joined_data_add_their_densities_and_the_score_is_the_derivative():
    problem = bi.joint(**{name: state(noise) for name, (noise, _) in FAMILIES.items()})
    predicted = np.tile(PREDICTED, len(FAMILIES))

    def density(predicted):
        return problem.noise.log_density(problem.data, predicted, problem.known)

    assert_allclose(density(predicted), sum(reference(name).sum() for name in FAMILIES))
    steps = 1e-6 * np.eye(len(predicted))
    slopes = (density(predicted + steps) - density(predicted - steps)) / 2e-6
    assert_allclose(problem.noise.score(problem.data, predicted, problem.known), slopes, rtol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_simulated_scores_have_mean_zero_and_the_stated_information(name):
    problem, count = state(FAMILIES[name][0]), 40_000
    data = problem.noise.simulate(np.tile(PREDICTED, (count, 1)), problem.known, np.random.default_rng(0))
    scores = problem.noise.score(data, PREDICTED, problem.known)
    scores /= problem.noise.information(PREDICTED, problem.known).diagonal
    assert (np.abs(scores.mean(axis=0)) < 4 / np.sqrt(count)).all()
    assert (np.abs((scores**2).mean(axis=0) - 1) < 4 * (scores**2).std(axis=0) / np.sqrt(count)).all()


@pytest.mark.parametrize("noise", [bi.noise.Poisson(), bi.noise.LogNormal(std=1)], ids=repr)
def test_a_negative_prediction_has_no_probability(noise):
    problem = state(noise)
    assert problem.noise.log_density(COUNTS, PREDICTED - 3, problem.known) == -np.inf
    with pytest.raises(InputError, match="Positive"):
        problem.noise.simulate(PREDICTED - 3, problem.known, np.random.default_rng(0))


def test_no_counts_are_certain_at_a_rate_of_zero():
    noise = state(bi.noise.Poisson(), np.zeros(2)).noise
    assert noise.log_density(np.zeros(2), np.zeros(2), {}) == 0
    assert_allclose(noise.score(np.zeros(2), np.zeros(2), {}), -1)


def test_unknown_numbers_get_hyperpriors():
    assert set(state(bi.noise.StudentT(nu=None)).unknowns) == {"noise_std", "noise_nu"}
    assert set(state(bi.noise.Poisson(background=stats.expon())).unknowns) == {"noise_background"}
    assert not state(bi.noise.Poisson()).unknowns


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: state(bi.noise.Poisson(), np.array([1, 2.5])), "2.5 at index 1"),
        (lambda: state(bi.noise.Poisson(), np.ma.masked_equal([0, 1, -2], 0)), "-2 at index 2"),
        (lambda: state(bi.noise.Poisson(), COUNTS + 0j), "complex"),
        (lambda: state(bi.noise.Poisson(background=[1, 2])), "one value a reading"),
        (lambda: bi.noise.Poisson(background=-1), "0 or more"),
        (lambda: state(bi.noise.LogNormal(), np.array([1.0, 0.0])), "0 at index 1"),
        (lambda: state(bi.noise.StudentT(precision=np.eye(5))), "only Gaussian noise"),
        (lambda: state(bi.noise.StudentT(std=-BARS)), "positive"),
        (lambda: bi.noise.StudentT(nu=0), "positive"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
