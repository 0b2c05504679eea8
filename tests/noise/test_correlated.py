"""`Correlated` against the dense covariance that it stands for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import bayesinv as bi
from bayesinv.errors import InputError, TooLargeError
from bayesinv.noise import Correlated
from bayesinv.priors.matern import matern

STATED = {"std": 0.3, "correlated_std": 0.8, "length": 0.4}


def state(noise, data, **more):
    return bi.Problem(np.eye(np.size(data)), data, noise=noise, prior=bi.priors.Gaussian(std=1), **more)


def covariance(at, nu=0.5, std=0.3, correlated_std=0.8, length=0.4):
    at = np.reshape(at, (len(at), -1))
    return std**2 * np.eye(len(at)) + correlated_std**2 * matern(cdist(at, at) / length, nu)


def covariance_of(problem):
    root = problem.weighting(problem.known).from_white(np.eye(len(problem.data)))
    return root.T @ root


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("coordinates", [1, 2])
def test_unsorted_repeated_masked_and_complex_readings_have_the_dense_density(nu, coordinates):
    rng = np.random.default_rng(0)
    at, bars, kept = rng.random((14, coordinates)), rng.uniform(0.5, 2, 14), np.arange(14) % 5 != 1
    at[3] = at[7]
    data = np.ma.masked_array(rng.standard_normal((14, 2)) @ [1, 1j], ~kept)
    problem = bi.Problem(np.ones((14, 1)) + 0j, data, noise=Correlated(at, profile=bars, nu=nu, **STATED))
    noise, y, values, bars = problem.noise, problem.data, problem.known, bars[kept]
    dense = np.kron(np.eye(2), np.outer(bars, bars) * covariance(at[kept], nu, correlated_std=0.8 / np.median(bars)))
    predicted, precision = rng.standard_normal((3, len(y))), np.linalg.inv(dense)
    scores = (y - predicted) @ precision
    assert_allclose(covariance_of(problem), dense, atol=1e-12)
    assert_allclose(noise.log_density(y, predicted, values), stats.multivariate_normal(y, dense).logpdf(predicted))
    assert_allclose(noise.score(y, predicted, values), scores)
    assert_allclose(noise.error_bars(predicted, values) ** 2, dense.diagonal())
    given_the_others = stats.norm.logpdf(scores / precision.diagonal(), scale=precision.diagonal() ** -0.5)
    assert_allclose(noise.log_likelihood(y, predicted, values), given_the_others)


def test_each_row_may_have_its_own_hyperparameters():
    at, y, lengths = np.arange(6) / 5, np.arange(6.0) % 4, np.array([[0.1], [2.0]])
    problem = state(Correlated(at, **STATED), y)
    found = problem.noise.log_density(y, np.zeros(6), problem.known | {"noise_length": lengths})
    assert_allclose(found, [stats.multivariate_normal(cov=covariance(at, length=k)).logpdf(y) for k in lengths[:, 0]])


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize(("std", "length"), [(1e-9, 30.0), (1.0, 1e7), (1e-5, 1e5), (1e6, 1e-6)])
def test_whitening_undoes_simulation_at_extreme_values(nu, std, length):
    problem = state(Correlated(std=std, correlated_std=1, length=length, nu=nu), np.ones(500))
    white = np.random.default_rng(0).standard_normal(500)
    whitener = problem.weighting()
    assert_allclose(whitener.apply(whitener.from_white(white)), white, atol=1e-6)
    assert_allclose(covariance_of(problem), covariance(np.arange(500), nu, std, 1, length), atol=1e-9 * (1 + std**2))


def test_places_come_from_the_problem_or_else_the_index():
    at, y = np.array([0.0, 0.5, 0.1, 0.9]), np.ones(4)
    assert_allclose(covariance_of(state(Correlated(**STATED), y, at=at)), covariance(at))
    assert_allclose(covariance_of(state(Correlated(**STATED), y)), covariance(np.arange(4)))
    assert_allclose(covariance_of(state(Correlated(2 * at, **STATED), y, at=at)), covariance(2 * at))
    image = bi.Problem(bi.operators.Convolution(np.ones((1, 1)), (2, 3)), np.ones((2, 3)), noise=Correlated(**STATED))
    assert_allclose(covariance_of(image), covariance(list(np.ndindex(2, 3))))


def test_frequencies_count_by_their_logarithm_unless_a_length_is_stated():
    at, y = np.geomspace(1e4, 0.1, 11), np.ones(11)
    assert_allclose(state(Correlated(), y, at=at).noise.places.coordinates[:, 0], np.log(at))
    assert_allclose(state(Correlated(length=3), y, at=at).noise.places.coordinates[:, 0], at)
    assert not state(Correlated(), y, at=np.arange(1, 12)).noise.is_logarithmic


def test_dates_count_in_seconds():
    dates = pd.date_range("2020-01-01", periods=5, tz="UTC")
    noise = Correlated(dates, **STATED | {"length": pd.Timedelta(days=2)})
    assert_allclose(covariance_of(state(noise, np.ones(5))), covariance(np.arange(5), length=2))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Correlated(nu=1), InputError, "0.5, 1.5 and 2.5"),
        (lambda: Correlated(length=-1), InputError, "positive"),
        (lambda: Correlated([0, np.nan]), InputError, "at"),
        (lambda: Correlated([0, 1], length=pd.Timedelta(days=2)), InputError, "needs dates"),
        (lambda: state(Correlated([0, 1]), np.ones(3)), InputError, "one place a reading"),
        (lambda: state(Correlated([1, 1]), np.ones(2)), InputError, "one place"),
        (lambda: state(Correlated(profile=np.eye(3)), np.ones(3)), InputError, "is a matrix"),
        (
            lambda: bi.Problem(
                bi.operators.Convolution(np.ones((1, 1)), (50, 50)), np.ones((50, 50)), noise=Correlated()
            ),
            TooLargeError,
            "order of measurement",
        ),
    ],
)
def test_bad_input_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
