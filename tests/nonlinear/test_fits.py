"""The standard errors of `map_estimate`, against SciPy's `curve_fit` and dense formulas."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayesinv as bi
from bayesinv.operators import Nonlinear, Parametric
from tests.cases import GAUSSIAN_CASES
from tests.checks import assert_close
from tests.nonlinear.test_mode import disguised

Parameters, Gaussian = bi.priors.Parameters, bi.noise.Gaussian


def decay(s, size, rate):
    return size * np.exp(-rate * s)


def readings(count):
    s = np.linspace(0, 4, count)
    return s, decay(s, 2, 1.3) + 0.01 * np.cos(np.arange(count) ** 2.0)


def fit(count, prior, model=decay, **parts):
    s, y = readings(count)
    return bi.Problem(Nonlinear(lambda p: model(s, *p), 2), y, prior=prior, **parts)


@pytest.mark.parametrize(
    "prior",
    [
        Parameters("size", "rate", start=[2, 1.3]),
        Parameters("size", "rate", start=[100, 0.1]),
        Parameters(size=stats.uniform(0, 1e3), rate=stats.uniform(0, 10)),
    ],
    ids=["near", "far", "bounded"],
)
def test_errors_and_noise_are_those_of_least_squares_from_any_start(prior):
    s, y = readings(8)
    best, cov = optimize.curve_fit(decay, s, y, [2, 1.3])
    estimate = bi.map_estimate(fit(8, prior))
    assert_allclose(estimate.cov, cov, rtol=1e-3)
    assert estimate.scales["noise_std"] == pytest.approx(np.linalg.norm(y - decay(s, *best)) / 6**0.5, rel=5e-4)
    assert f"± {cov[1, 1] ** 0.5:.3g}"[:-1] in repr(estimate)
    assert f"correlation(size, rate) = {cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]):+.3f}" in repr(estimate)
    assert estimate.solves["forward"] > 0


def test_a_start_does_not_move_the_default_hyperprior():
    near, far = (fit(8, Parameters("size", "rate", start=start)) for start in ([2, 1.3], [100, 0.1]))
    assert repr(near.unknowns["noise_std"]) == repr(far.unknowns["noise_std"])


def test_stated_error_bars_are_not_rescaled_and_a_baseline_costs_a_degree_of_freedom():
    (s, y), prior = readings(8), Parameters("size", "rate")
    bars = np.linspace(0.01, 0.05, 8)
    cov = optimize.curve_fit(decay, s, y, [2, 1.3], bars, absolute_sigma=True)[1]
    assert_allclose(bi.map_estimate(fit(8, prior, noise=Gaussian(std=bars))).cov, cov, rtol=1e-4)
    cov = optimize.curve_fit(lambda s, a, b, c: decay(s, a, b) + c, s, y, [2, 1.3, 0])[1]
    assert_allclose(bi.map_estimate(fit(8, prior, extras={"baseline": 1})).cov, cov[:2, :2], rtol=1e-4)


def test_an_operators_parameter_widens_the_errors():
    s, y = readings(8)
    forward = Parametric(lambda rate: decay(s, 1, rate)[:, None], rate=stats.uniform(0.1, 3))
    cov = optimize.curve_fit(decay, s, y, [2, 1.3], np.full(8, 0.01), absolute_sigma=True)[1]
    for prior in (Parameters("size"), bi.priors.LogNormal(bi.priors.Gaussian(std=10)), bi.priors.Gaussian(std=100)):
        estimate = bi.map_estimate(bi.Problem(forward, y, prior=prior, noise=Gaussian(std=0.01)))
        assert estimate.std[0] == pytest.approx(cov[0, 0] ** 0.5, rel=5e-3)


@pytest.mark.parametrize("prior", [Parameters("size", "rate"), Parameters(size=stats.norm(0, 1e3), rate="flat")])
def test_a_model_that_prints_five_digits_converges_as_far_as_they_allow(prior):
    def printed(s, size, rate):
        return [float(f"{value:.5g}") for value in decay(s, size, rate)]

    exact, rough = bi.map_estimate(fit(50, prior)), bi.map_estimate(fit(50, prior, printed))
    assert not rough.flags
    assert (np.abs(rough.x - exact.x) < 0.05 * exact.std).all()
    assert_allclose(rough.std, exact.std, rtol=0.01)


@pytest.mark.parametrize("case", GAUSSIAN_CASES[::4], ids=str)
def test_a_linear_gaussian_estimate_has_the_posteriors_covariance(case):
    for problem in (case.problem, disguised(case.problem)):
        estimate = bi.map_estimate(problem)
        assert_close(estimate.cov, case.cov)
        assert_close(estimate.std, np.sqrt(case.cov.diagonal()))


def test_errors_are_at_the_scales_that_were_found_and_survive_pickling():
    problem = bi.gallery.shaw(16, rng=0).replace(prior=bi.priors.Gaussian(), noise=None)
    estimate, A = pickle.loads(pickle.dumps(bi.map_estimate(problem))), problem.forward.to_dense()
    precision = A.T @ A / estimate.scales["noise_std"] ** 2 + np.eye(16) / estimate.scales["prior_std"] ** 2
    assert_close(estimate.cov, np.linalg.inv(precision))


def test_a_priors_curvature_counts_and_a_kink_has_none():
    def estimate(prior):
        return bi.map_estimate(bi.Problem(np.eye(1), [1.0], noise=Gaussian(std=1), prior=prior))

    quartic = estimate(bi.priors.Custom(lambda x: -(x[0] ** 4)))
    assert quartic.std[0] == pytest.approx((1 + 12 * quartic.x[0] ** 2) ** -0.5, rel=1e-3)
    assert estimate(Parameters(a=stats.norm(0, 0.5))).std[0] == pytest.approx(5**-0.5, rel=1e-5)
    assert estimate(bi.priors.Custom(lambda x: -3 * abs(x[0]))).std is None
    assert estimate(bi.priors.Laplace(std=1)).std is None
    assert bi.regularize.tikhonov(bi.gallery.shaw(16, rng=0), lam=1.0).std is None
