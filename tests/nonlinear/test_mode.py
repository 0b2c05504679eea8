"""`map_estimate` where there is no closed form, and the Laplace approximation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayesinv as bi
from bayesinv.engines.laplace import fit_laplace
from bayesinv.errors import BayesinvWarning, ImproperPosteriorError, InputError
from bayesinv.operators import Nonlinear
from tests.cases import GAUSSIAN_CASES
from tests.checks import assert_close
from tests.nonlinear.reference import COUNTS, T, Y, decay, references

Gaussian = bi.noise.Gaussian


def disguised(problem):
    """The same linear problem, with a forward model that the library cannot see to be linear."""
    A = problem.forward.to_dense()
    return problem.replace(forward=Nonlinear(lambda x: A @ x, problem.grid, lambda x: A))


def peak(log_density, start, bounds=None):
    options = {"xatol": 1e-9, "fatol": 1e-14, "maxfev": 5000}
    return optimize.minimize(
        lambda p: -log_density(*map(np.array, p)), start, method="Nelder-Mead", bounds=bounds, options=options
    ).x


@pytest.mark.parametrize("case", GAUSSIAN_CASES, ids=str)
def test_for_a_linear_model_the_approximation_is_the_posterior(case):
    problem = disguised(case.problem)
    assert_close(bi.map_estimate(problem, start=np.ones(12)).x, case.mean)
    root = fit_laplace(problem, np.ones(12)).root
    assert_close(root @ root.T, case.cov)


@pytest.mark.parametrize("prior", [None, bi.priors.Smooth()], ids=["default", "smooth"])
def test_for_a_linear_model_the_scales_are_those_of_the_closed_form(prior):
    problem = bi.gallery.shaw(24, rng=0).replace(prior=prior, noise=None, extras={"baseline": 1})
    exact, found = bi.map_estimate(problem), bi.map_estimate(disguised(problem))
    assert dict(found.scales) == pytest.approx(dict(exact.scales), rel=5e-3, abs=1e-4)
    assert found.parameter == pytest.approx(exact.parameter, rel=5e-3)
    assert_close(found.x, exact.x, 1e-3)


@pytest.mark.parametrize("start", [None, [5.0, 3.0]])
def test_the_mode_is_nonlinear_tikhonov_about_the_prior_mean(start):
    problem, mean = references()["gaussian"].problem, np.array([2.0, 1.0])
    expected = optimize.least_squares(
        lambda x: np.r_[decay(x) - Y, 0.8 * (x - mean)], mean, xtol=1e-15, ftol=None, gtol=None
    )
    estimate = bi.map_estimate(problem, start=start)
    assert_close(estimate.x, expected.x, 1e-7)
    assert estimate.parameter == pytest.approx(0.8)
    assert estimate.solution_norm == pytest.approx(np.linalg.norm(expected.x - mean))


def test_extra_terms_and_active_bounds():
    baseline, bounded = references()["baseline"], references()["parameters"]
    estimate = bi.map_estimate(baseline.problem)
    assert_close(estimate.x, peak(baseline.log_density, [2, 1]), 1e-6)
    assert estimate.scales["baseline"] == pytest.approx(np.mean(Y - decay(estimate.x)))
    assert_close(
        bi.map_estimate(bounded.problem).x, [2, *peak(lambda b: bounded.log_density(np.array(2), b), [1])], 1e-6
    )


def test_a_bounded_field_has_its_constrained_mode():
    prior = bi.priors.Bounded(bi.priors.Gaussian(mean=[2, 1], std=0.5), lower=[0, 1.5], upper=[9, 9])
    free = references()["gaussian"]
    expected = [*peak(lambda a: free.log_density(a, np.array(1.5)), [2]), 1.5]
    assert_close(bi.map_estimate(free.problem.replace(prior=prior)).x, expected, 1e-6)


def test_a_sparse_prior_holds_a_value_at_its_mean():
    prior = bi.priors.Laplace(mean=[2.1, 0.5], std=0.3)
    estimate = bi.map_estimate(references()["gaussian"].problem.replace(prior=prior))
    expected = peak(lambda b: -((decay([2.1, b]) - Y) ** 2).sum() / 0.32 - np.sqrt(2) * abs(b - 0.5) / 0.3, [1])
    assert_close(estimate.x, [2.1, *expected], 1e-6)


def test_total_variation_with_counts_and_an_extra_term():
    A = np.column_stack([np.exp(-3 * T), np.exp(-T)])
    prior, counts = bi.priors.Positive(bi.priors.TotalVariation(std=100)), np.array([190, 105, 55, 38, 31, 24])
    estimate = bi.map_estimate(bi.Problem(A, counts, noise=bi.noise.Poisson(), prior=prior, extras={"dark": 1}))
    expected = peak(
        lambda a, b, c: stats.poisson.logpmf(counts, A @ [a, b] + c).sum() - np.sqrt(2) * abs(a - b) / 100, [70, 90, 9]
    )
    assert_close([*estimate.x, estimate.scales["dark"]], expected, 1e-5)


def test_lognormal_has_the_mode_of_the_logarithm():
    case = references()["lognormal-poisson"]
    expected = peak(lambda a, b: case.log_density(np.exp(a), np.exp(b)) + a + b, [1, 0])
    assert_close(bi.map_estimate(case.problem).x, np.exp(expected), 1e-6)


def test_gross_outliers_and_a_far_start_under_student_noise():
    t = np.linspace(0, 1, 30)
    y = 500 + 300 * t + np.sin(40 * t) + 1e5 * (np.arange(30) % 10 == 3)
    problem = bi.Problem(
        t[:, None], y, noise=bi.noise.StudentT(std=1), prior=bi.priors.Parameters("slope"), extras={"level": 1}
    )
    estimate = bi.map_estimate(problem)
    expected = peak(lambda a, b: stats.t.logpdf(y - a * t - b, 4).sum(), [300, 500])
    assert_allclose([*estimate.x, estimate.scales["level"]], expected, rtol=1e-7)


def test_a_search_can_begin_where_the_counts_are_impossible():
    A = np.column_stack([np.ones(6), np.exp(-T)])
    problem = bi.Problem(A, COUNTS + 1, noise=bi.noise.Poisson(), prior=bi.priors.Gaussian(std=5))
    expected = peak(lambda a, b: stats.poisson.logpmf(COUNTS + 1, A @ [a, b]).sum() - (a**2 + b**2) / 50, [1, 4])
    assert_close(bi.map_estimate(problem).x, expected, 1e-6)


def test_a_reading_of_no_counts_may_hold_its_rate_at_zero():
    problem = bi.Problem(np.eye(2), [0, 6], noise=bi.noise.Poisson(), prior=bi.priors.Gaussian(std=1))
    assert_close(bi.map_estimate(problem).x, [0, 2], 1e-6)  # 6 / x - 1 - x = 0


def test_wide_uniform_priors_give_the_least_squares_fit_and_its_noise():
    problem = bi.Problem(Nonlinear(decay, 2), Y, prior=bi.priors.Parameters("a", "b"))
    wide = bi.priors.Parameters(a=stats.uniform(0, 1e4), b=stats.uniform(0, 100))
    flat, found = bi.map_estimate(problem), bi.map_estimate(problem.replace(prior=wide))
    assert_close(found.x, flat.x, 1e-6)
    assert found.scales["noise_std"] == pytest.approx(flat.scales["noise_std"], rel=0.2)  # the hyperpriors differ


def test_the_scales_are_at_the_peak_of_the_laplace_marginal():
    case = references()["hierarchy"]

    def marginal(noise_level, prior_level):
        sigma, tau = np.exp([noise_level, prior_level])
        fit = optimize.least_squares(
            lambda x: np.r_[(decay(x) - Y) / sigma, (x - [2, 1]) / tau], [2, 1], "3-point", xtol=1e-13, ftol=None
        )
        return (
            case.log_density(*map(np.array, fit.x), noise_level, prior_level)
            - np.linalg.slogdet(fit.jac.T @ fit.jac)[1] / 2
        )

    expected = optimize.minimize(lambda p: -marginal(*p), [-1.3, -0.8], method="Nelder-Mead", options={"xatol": 1e-4}).x
    scales = bi.map_estimate(case.problem).scales
    assert_allclose(np.log([scales["noise_std"], scales["prior_std"]]), expected, atol=1e-3)


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-20, 1.0), (1e20, 1e-20), (1.0, 1e20)])
def test_the_mode_does_not_depend_on_the_units(x_unit, y_unit):
    def solve(x_unit, y_unit):
        forward = Nonlinear(lambda x: y_unit * decay(x / x_unit + 1), 2)
        return bi.map_estimate(bi.Problem(forward, y_unit * Y, prior=bi.priors.Gaussian()))

    scaled, plain = solve(x_unit, y_unit), solve(1.0, 1.0)
    assert_close(scaled.x / x_unit, plain.x, 1e-4)
    assert scaled.scales["noise_std"] / y_unit == pytest.approx(plain.scales["noise_std"], rel=1e-3)


def test_exact_data_give_the_exact_parameters():
    problem = bi.Problem(
        Nonlinear(decay, 2), decay([3, 0.7]), noise=Gaussian(std=1e-14), prior=bi.priors.Parameters("a", "b")
    )
    assert_close(bi.map_estimate(problem).x, [3, 0.7], 1e-11)


def test_a_saddle_at_the_centre_is_left_and_the_second_mode_is_flagged():
    problem = bi.Problem(Nonlinear(np.square, 1), [4.0], noise=Gaussian(std=0.1), prior=bi.priors.Gaussian(std=2))
    with pytest.warns(BayesinvWarning, match="several modes"):
        estimate = bi.map_estimate(problem)
    assert estimate.flags == ("several modes",)
    assert abs(estimate.x[0]) == pytest.approx(np.sqrt(4 - 0.01 / 8))
    assert bi.map_estimate(problem, start=[-1]).x[0] < 0


def test_parameters_that_the_data_cannot_tell_apart():
    problem = bi.Problem(
        Nonlinear(lambda x: x[0] * x[1] * T, 2), Y, noise=Gaussian(std=1), prior=bi.priors.Parameters("a", "b")
    )
    with pytest.warns(BayesinvWarning, match="leave a flat direction"):
        assert "not converged" in bi.map_estimate(problem).flags
    with pytest.raises(ImproperPosteriorError):
        bi.sample(problem)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"strat": 1}, "no option 'strat'"), ({"start": [1, 2, 3]}, "shape"), ({"start": [-1, 1]}, "zero at start")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        bi.map_estimate(references()["lognormal-poisson"].problem, **options)
