"""The closed form with known scales, against dense textbook formulas."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse, stats

import bayesinv as bi
from tests.cases import GAUSSIAN_CASES, matern52
from tests.checks import assert_agrees, assert_close, draws_of

each_case = pytest.mark.parametrize("case", GAUSSIAN_CASES, ids=str)
UNIT = {"noise": bi.noise.Gaussian(std=1), "prior": bi.priors.Gaussian(std=1)}


@each_case
def test_posterior_is_the_textbook_one(case):
    posterior = bi.posterior(case.problem)
    assert_close(posterior.mean, case.mean)
    assert_close(posterior.std, case.std)
    assert_close(posterior.covariance(), case.cov)
    assert_close(posterior.resolution(), case.gain @ case.A)
    assert_close(posterior.resolution(3), (case.gain @ case.A)[:, 3])
    assert_close(posterior.interval(0.9), stats.norm(case.mean, case.std).interval(0.9))
    assert posterior.log_evidence == pytest.approx(case.log_evidence, abs=1e-8)
    assert posterior.exact


@each_case
def test_functionals_and_predictions(case):
    posterior, rows = bi.posterior(case.problem), np.random.default_rng(0).standard_normal((3, 12))
    for found, matrix in [(posterior.functional(rows), rows), (posterior.predict(), case.A)]:
        assert_close(found.mean, matrix @ case.mean)
        assert_close(found.std**2, np.diag(matrix @ case.cov @ matrix.T))
    assert posterior.functional(rows[0]).mean.shape == ()


@each_case
def test_modes_rebuild_the_prior_and_the_posterior(case):
    modes = bi.posterior(case.problem).modes()
    assert_close(case.prior_mean + modes.posterior_mean @ modes.vectors, case.mean)
    assert_close(modes.vectors.T * modes.posterior_variance @ modes.vectors, case.cov)
    assert_close(modes.filter_factors, 1 - modes.posterior_variance / modes.prior_variance)
    assert modes.filter_factors.sum() == pytest.approx(np.trace(case.gain @ case.A))
    if case.prior_cov is not None:
        assert_close(modes.vectors.T * modes.prior_variance @ modes.vectors, case.prior_cov)


@each_case
def test_map_is_the_mean_and_is_tikhonov(case):
    estimate, level = bi.map_estimate(case.problem), np.sqrt(np.diag(case.noise_cov).mean())
    assert_close(estimate.x, case.mean)
    misfit = case.A @ case.mean - case.problem.data
    assert estimate.residual_norm == pytest.approx(level * np.sqrt(misfit @ np.linalg.solve(case.noise_cov, misfit)))
    if case.penalty is not None:
        classical = bi.regularize.tikhonov(case.problem, lam=level, L=case.penalty, x0=case.prior_mean * np.ones(12))
        assert_close(estimate.x, classical.x)


@pytest.mark.parametrize("case", GAUSSIAN_CASES[::5], ids=str)
def test_draws(case):
    rows = np.vstack([np.eye(12), np.random.default_rng(0).standard_normal((4, 12))])
    draws = draws_of(bi.sample(case.problem, rng=0)) @ rows.T
    assert_agrees(draws, rows @ case.mean, np.sqrt(np.diag(rows @ case.cov @ rows.T)))


def test_variances_of_a_diagonal_operator():
    assert_close(bi.posterior(bi.Problem(np.diag([1, 10]), [1, 2], **UNIT)).std ** 2, [1 / 2, 1 / 101])


def test_an_unseen_unknown_keeps_its_prior():
    posterior = bi.posterior(bi.Problem(np.diag([1, 0]), [1, 2], **UNIT))
    assert_close(posterior.resolution(), np.diag([0.5, 0]))
    assert_close(posterior.std**2, [0.5, 1])


def test_zero_data_one_reading_and_one_unknown():
    assert_close(bi.posterior(bi.Problem(np.eye(2), [0, 0], **UNIT)).std ** 2, [0.5, 0.5])
    assert_close(bi.posterior(bi.Problem([[1, 1]], [3], **UNIT)).mean, [1, 1])
    assert_close(bi.posterior(bi.Problem([[1], [1]], [3, 3], **UNIT)).mean, [2])
    with pytest.raises(ValueError, match="data are all zero"):
        bi.posterior(bi.Problem(np.eye(2), [0, 0]))
    for problem in [
        bi.Problem([[2.0]], [3.0]),
        bi.Problem([[1, 1]], [3]),
        bi.Problem(np.ones((5, 1)), [1, 2, 1, 2, 1.5]),
    ]:
        lo, hi = bi.posterior(problem).interval()
        assert (lo < 1.5).all()
        assert (hi > 1.5).all()


def test_new_points_follow_the_gaussian_process():
    case = next(case for case in GAUSSIAN_CASES if "wide-matern" in case.name)
    points = np.array([-0.2, 0.31, 0.5, 1.4])
    cross = case.A @ (4 * matern52(case.problem.grid.points, points, 0.3))
    gain = np.linalg.solve(case.A @ case.prior_cov @ case.A.T + case.noise_cov, cross).T
    found = bi.posterior(case.problem).at(points)
    assert_close(found.mean, gain @ case.problem.data)
    assert_close(found.std**2, 4 - np.diag(gain @ cross))


def test_new_points_are_interpolated_under_other_priors():
    case = next(case for case in GAUSSIAN_CASES if "smooth" in case.name)
    posterior = bi.posterior(case.problem)
    assert_close(posterior.at([0.2, 0.7]).mean, np.interp([0.2, 0.7], case.problem.grid.points, case.mean))
    with pytest.raises(ValueError, match="outside the grid"):
        posterior.at([1.5])


def test_new_readings_of_a_kernel():
    grid = bi.Grid.uniform(0, 1, 20)
    forward = bi.operators.Fredholm(lambda s, t: np.exp(-s * t), [0.5, 1, 2], grid)
    posterior = bi.posterior(bi.Problem(forward, [1, 0.7, 0.4], **UNIT))
    assert posterior.predict(at=[3.0]).mean == pytest.approx(np.exp(-3 * grid.points) @ posterior.mean / 20)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("n", [8, 400])
def test_a_shared_null_vector_is_refused(n, scale):
    A = scale * np.diff(np.eye(n), axis=0)
    for prior in (bi.priors.Penalty(np.diff(np.eye(n), 2, axis=0)), bi.priors.Smooth()):
        with pytest.raises(bi.errors.ImproperPosteriorError, match=r"constrains 1 direction\."):
            bi.posterior(bi.Problem(A, np.arange(n - 1), prior=prior))


def test_tall_data_form_no_square_matrix():
    rng, m = np.random.default_rng(0), 25_000
    A = rng.standard_normal((m, 100))
    y = A.sum(axis=1) + rng.standard_normal(m)
    precision = sparse.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(m, m))
    tracemalloc.start()
    posterior = bi.posterior(bi.Problem(A, y, noise=bi.noise.Gaussian(precision=precision), prior=UNIT["prior"]))
    mean, peak = posterior.mean, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * A.nbytes
    assert_close(mean, np.linalg.solve(A.T @ (precision @ A) + np.eye(100), A.T @ (precision @ y)))


def test_extra_terms_are_flat_unknowns():
    case = GAUSSIAN_CASES[2]
    m = len(case.A)
    patterns = np.column_stack([np.ones(m), np.linspace(0, 1, m)])
    problem = case.problem.replace(extras={"level": 1, "drift": patterns[:, 1]})
    both = np.hstack([case.A, patterns])
    precision = both.T @ np.linalg.solve(case.noise_cov, both)
    precision[:12, :12] += np.linalg.inv(case.prior_cov)
    cov = np.linalg.inv(precision)
    mean = np.r_[np.full(12, 0.5), 0, 0] + cov @ both.T @ np.linalg.solve(case.noise_cov, case.residual)
    assert_close(bi.posterior(problem).covariance(), cov[:12, :12])
    estimate = bi.map_estimate(problem)
    assert_close(np.r_[estimate.x, estimate.scales["level"], estimate.scales["drift"]], mean)
    idata = bi.sample(problem, rng=0)
    draws = np.concatenate([draws_of(idata, name) for name in ("x", "level", "drift")], axis=-1)
    assert_agrees(draws, mean, np.sqrt(np.diag(cov)))


def test_predictions_keep_the_variance_that_an_extra_term_hides():
    A = np.random.default_rng(0).standard_normal((5, 9))
    centred = A - A.mean(axis=0)
    cov = A @ np.linalg.solve(centred.T @ centred + np.eye(9), A.T)
    posterior = bi.posterior(bi.Problem(A, np.arange(5), extras={"level": 1}, **UNIT))
    assert_close(posterior.predict().std, np.sqrt(np.diag(cov)))


@pytest.mark.parametrize("form", ["precision", "cov"])
def test_unknowns_may_have_very_different_units(form):
    rng, units = np.random.default_rng(0), np.array([1e-10, 1, 1e10, 1e-3])
    A, L = rng.standard_normal((2, 4)), rng.standard_normal((6, 4))
    cov, squares = np.linalg.inv(A.T @ A + L.T @ L), np.outer(units, units)
    matrix = L.T @ L / squares if form == "precision" else np.linalg.inv(L.T @ L) * squares
    prior = bi.priors.Gaussian(**{form: matrix})
    posterior = bi.posterior(bi.Problem(A / units, [1, 2], noise=UNIT["noise"], prior=prior))
    assert_close(posterior.mean / units, cov @ A.T @ [1, 2])
    assert_close(posterior.std / units, np.sqrt(np.diag(cov)))


def test_a_deficient_rank_is_seen_until_rounding_hides_it():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 5)) @ rng.standard_normal((5, 10))
    problem = bi.Problem(A, A @ rng.standard_normal(10), noise=bi.noise.Gaussian(std=1e-9), prior=UNIT["prior"])
    assert_close(bi.posterior(problem).std, np.linalg.norm(np.linalg.svd(A)[2][5:], axis=0))
    for noise in (bi.noise.Gaussian(std=1e-16), bi.noise.Gaussian()):
        with pytest.warns(bi.errors.BayesinvWarning, match="Rounding spoils"):
            assert not bi.posterior(problem.replace(noise=noise)).exact
    with pytest.warns(bi.errors.BayesinvWarning, match="Rounding spoils"):
        bi.sample(problem.replace(prior=bi.priors.Gaussian(std=1e7)), 5, rng=0)
