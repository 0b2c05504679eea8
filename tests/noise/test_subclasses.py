"""Users' noise models: what follows from two methods, and what is refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesinv as bi
from bayesinv.errors import InputError

DATA, PREDICTED = np.array([1.0, -2.0, 0.5, 3.0]), np.array([0.7, -1.0, 0.6, 0.0])


class Logistic(bi.noise.Noise):
    hyperparameters = {"width": 0.5}

    def log_likelihood(self, data, predicted, values):
        return stats.logistic.logpdf(data, predicted, values["width"])

    def simulate(self, predicted, values, rng):
        return rng.logistic(predicted, values["width"])


def bound(noise, data=DATA):
    return bi.Problem(np.eye(len(data)), data, noise=noise, prior=bi.priors.Gaussian(std=1))


def test_two_methods_give_the_rest():
    noise, values = bound(Logistic()).noise, {"width": 0.5}
    assert_allclose(noise.score(DATA, PREDICTED, values), 2 * np.tanh(DATA - PREDICTED), rtol=1e-6)
    assert_allclose(noise.information(PREDICTED, values).diagonal ** 2, 1 / (3 * 0.5**2), rtol=0.2)
    widths = np.array([[0.5], [5.0]])
    bars = noise.error_bars(np.array([PREDICTED] * 2), {"width": widths})
    assert_allclose(bars / widths, stats.logistic.ppf(stats.norm.cdf(1)), rtol=0.25)


def test_simulated_residuals_are_standard_normal_only_for_the_right_noise():
    noise, rng = bound(Logistic()).noise, np.random.default_rng(0)
    predicted = rng.standard_normal(2000)
    data = rng.logistic(predicted, 0.5)
    right, wrong = noise.residuals(data, np.array([predicted] * 2), {"width": np.array([[0.5], [0.7]])}, rng)
    assert stats.kstest(right, "norm").pvalue > 1e-3 > stats.kstest(wrong, "norm").pvalue


@pytest.mark.parametrize("rows", [(), (4,)])
def test_a_summed_likelihood_is_named(rows):
    class Summed(Logistic):
        def log_likelihood(self, data, predicted, values):
            return -np.abs(data - predicted).sum()

        def simulate(self, predicted, values, rng):
            return rng.laplace(size=3)

    noise, predicted = Summed(), np.broadcast_to(PREDICTED, (*rows, 4))
    with pytest.raises(InputError, match=r"Summed.log_likelihood returned shape \(\) for 4 readings"):
        noise.log_density(DATA, predicted, {})
    with pytest.raises(InputError, match=r"Summed.simulate returned shape \(3,\) for 4 readings"):
        noise.simulate(predicted, {}, np.random.default_rng(0))


def test_a_gaussian_with_another_density_is_not_taken_for_gaussian():
    class Heavier(bi.noise.Gaussian):
        def log_likelihood(self, data, predicted, values):
            return stats.laplace.logpdf(data, predicted, values["noise_std"])

        def simulate(self, predicted, values, rng):
            return rng.laplace(predicted, values["noise_std"])

    class Renamed(bi.noise.Gaussian):
        pass

    class Tempered(bi.noise.Gaussian):
        def log_density(self, data, predicted, values):
            return super().log_density(data, predicted, values) / 2

    problem = bound(Heavier(std=2))
    assert not problem.is_linear_gaussian
    assert problem.noise.as_pymc("y", PREDICTED, problem.known) is None
    assert_allclose(problem.noise.score(DATA, PREDICTED, problem.known), np.sign(DATA - PREDICTED) / 2, rtol=1e-6)
    assert bound(Renamed(std=2)).is_linear_gaussian
    with pytest.raises(TypeError, match="log_likelihood"):
        Tempered()


def test_the_score_of_dependent_readings_follows_their_joint_density():
    precision = np.eye(4) + 0.5

    class Dependent(bi.noise.Noise):
        def log_density(self, data, predicted, values):
            return -0.5 * (data - predicted) @ precision @ (data - predicted)

        def log_likelihood(self, data, predicted, values):
            return -0.5 * (precision @ (data - predicted)) ** 2 / 1.5

        def simulate(self, predicted, values, rng):
            return rng.multivariate_normal(predicted, np.linalg.inv(precision))

    assert_allclose(Dependent().score(DATA, PREDICTED, {}), precision @ (DATA - PREDICTED), rtol=1e-6)


def test_joined_data_answer_for_each_of_their_parts():
    counts = bound(bi.noise.Poisson(), np.array([2.0, 0.0, 1.0, 0.0]))
    problem = bi.joint(a=bound(bi.noise.Gaussian()), b=counts)
    assert [(b.name, b.rows) for b in problem.noise.data_sets(8)] == [("a", slice(0, 4)), ("b", slice(4, 8))]
    assert [(b.name, b.key("noise_std")) for b in counts.noise.data_sets(4)] == [("", "noise_std")]
    assert problem.noise.bounded_readings(problem.data).tolist() == [5, 7]
    assert dict(problem.noise.fixed({"noise_std_a": 3}).scales) == {"noise_std_a": 3.0}
    assert problem.noise.subset(np.arange(8) != 1, problem.data).data_sets(7)[1].rows == slice(3, 7)


def test_methods_get_all_the_replicas_at_once_only_if_that_changes_nothing():
    calls = []

    class Counted(Logistic):
        def simulate(self, predicted, values, rng):
            calls.append(predicted.shape)
            return rng.logistic(predicted, values["width"])

    class Coupled(Logistic):
        def simulate(self, predicted, values, rng):
            return predicted + values["width"] * rng.logistic(size=predicted.shape[-1])  # the same in every row

    found = [noise.information(PREDICTED, {"width": 0.5}).diagonal for noise in (Counted(), Coupled())]
    assert len(calls) < 10
    assert_allclose(*found, rtol=1e-6)
