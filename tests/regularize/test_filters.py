"""Filters against dense formulas, and Tikhonov's method against the MAP estimate."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import bayesinv as bi
from bayesinv import regularize as reg
from bayesinv.errors import BayesinvWarning, ImproperPosteriorError, InputError
from tests.cases import GAUSSIAN_CASES
from tests.checks import assert_close

PROBLEM = bi.gallery.deriv2(16, rng=0, solution=3)
A, Y = PROBLEM.forward.to_dense(), PROBLEM.data
U, S, VT = np.linalg.svd(A)
D2 = np.diff(np.eye(16), 2, axis=0)


def stacked(A, y, R):
    return np.linalg.lstsq(np.vstack([A, R]), np.append(y, np.zeros(len(R))))[0]


@pytest.mark.parametrize("case", GAUSSIAN_CASES, ids=str)
def test_tikhonov_is_the_map_estimate(case):
    level, mode = np.sqrt(np.mean(np.diag(case.noise_cov))), bi.map_estimate(case.problem)
    if case.penalty is not None:
        assert_close(reg.tikhonov(case.problem, level, case.penalty, case.prior_mean).x, case.mean)
    estimate = reg.tikhonov(case.problem, mode.parameter, "prior", case.prior_mean)
    assert_close(estimate.x, case.mean)
    assert_close(estimate.x, mode.x)
    assert estimate.residual_norm == pytest.approx(mode.residual_norm)


def test_the_map_with_unknown_scales_is_tikhonov_at_their_ratio():
    problem = PROBLEM.replace(noise=None, prior=bi.priors.Penalty(D2, mean=0.1))
    mode = bi.map_estimate(problem)
    assert_close(reg.tikhonov(problem, mode.scales["noise_std"] / mode.scales["prior_std"], D2, 0.1).x, mode.x)


@pytest.mark.parametrize("shape", [(20, 50), (50, 20)])
def test_tall_and_wide_kernels_with_second_differences(shape):
    s, t = (np.linspace(0, 1, n) for n in shape)
    kernel, L = np.exp(-30 * (s[:, None] - t) ** 2), np.diff(np.eye(len(t)), 2, axis=0)
    data = kernel @ np.sin(5 * t) + 0.05 * np.random.default_rng(0).normal(size=len(s))
    for rule in ("gcv", "evidence", 0.5):
        estimate = reg.tikhonov(bi.Problem(kernel, data), rule, L)
        assert_close(estimate.x, stacked(kernel, data, estimate.parameter * L))


@pytest.mark.parametrize(
    "solve",
    [
        lambda p, L: reg.tikhonov(p, 1.0, L),
        lambda p, L: reg.tsvd(p, 2, L),
        lambda p, L: reg.total_variation(p, 1.0),
        lambda p, L: reg.l1(p, 1.0, L),
        lambda p, L: reg.lsqr(p.replace(prior=bi.priors.Penalty(L)), 2, preconditioner="prior"),
    ],
)
def test_a_null_vector_shared_with_the_penalty_is_refused(solve):
    with pytest.raises(ImproperPosteriorError, match="improper"):
        solve(bi.Problem(D2, Y[:14]), np.diff(np.eye(16), axis=0))


def test_generalized_inverse_is_the_pseudoinverse():
    deficient = A[:10, :4] @ A[:4] + 0 * A[:10]
    estimate = reg.generalized_inverse(bi.Problem(deficient, Y[:10]))
    assert estimate.parameter == 4
    assert_close(estimate.x, np.linalg.pinv(deficient) @ Y[:10], 1e-6)


def test_iterated_tikhonov_is_tikhonov_about_its_own_result():
    x = None
    for _ in range(3):
        x = reg.tikhonov(PROBLEM, 0.01, D2, x).x
    assert_close(reg.iterated_tikhonov(PROBLEM, 0.01, D2, steps=3).x, x)


def test_selective_svd_skips_the_modes_that_a_symmetric_truth_lacks():
    estimate = reg.selective_svd(PROBLEM)
    kept = np.abs(U.T @ Y) > estimate.parameter
    assert list(kept[:3]) == [True, False, True]
    assert_close(estimate.x, (kept * (U.T @ Y) / S) @ VT)


def test_own_filter_factors():
    assert_close(reg.filtered(PROBLEM, [1, 0.5]).x, ([1, 0.5] * (U.T @ Y / S)[:2]) @ VT[:2])
    own = reg.filtered(PROBLEM, lambda s, lam: s**2 / (s**2 + lam**2), "gcv")
    assert_close(own.x, reg.tikhonov(PROBLEM, "gcv").x, 1e-5)


def test_extra_terms_are_fitted_without_a_penalty():
    both = stacked(np.c_[A, np.ones(16)], Y + 3, np.eye(16, 17) * 0.01)
    estimate = reg.tikhonov(PROBLEM.replace(data=Y + 3, extras={"level": 1}), 0.01)
    assert_close(estimate.x, both[:16])
    assert estimate.scales["level"] == pytest.approx(both[16])


def test_counts_are_weighted_and_their_background_is_taken_off():
    counts = np.round(-4e4 * Y) + 30
    W = np.sqrt(counts.mean() / counts)
    estimate = reg.tikhonov(bi.Problem(-A, counts, noise=bi.noise.Poisson(background=30)), 0.01)
    assert_close(estimate.x, stacked(-W[:, None] * A, W * (counts - 30), 0.01 * np.eye(16)))
    with pytest.raises(InputError, match="cannot infer the noise's background"):
        reg.tikhonov(bi.Problem(-A, counts, noise=bi.noise.Poisson(background=stats.gamma(30))))


def test_both_parts_of_complex_data_count():
    estimate = reg.tikhonov(bi.Problem(A[:8] + 1j * A[8:], Y[:8] + 1j * Y[8:]), 0.01)
    assert_close(estimate.x, stacked(A, Y, 0.01 * np.eye(16)))


def test_going_past_the_numerical_rank_is_flagged():
    with pytest.warns(BayesinvWarning, match="numerical rank"):
        assert reg.tsvd(bi.Problem(linalg.hilbert(16), Y), 16).flags == ("beyond rank",)


class Exponential(bi.operators.base.NonlinearOperator):
    grid = PROBLEM.grid

    def apply(self, x):
        return -A @ np.exp(x)

    def linearize(self, x):
        return bi.operators.base.Matrix(-A * np.exp(x))


def test_nonlinear_tikhonov_minimizes_its_functional_from_any_start():
    model = Exponential()
    data = model.apply(np.sin(5 * model.grid.points)) + 1e-3 * np.random.default_rng(0).normal(size=16)
    problem = bi.Problem(model, data, noise=bi.noise.Gaussian(std=1e-3))
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    best = optimize.least_squares(lambda x: np.append(model.apply(x) - data, 0.003 * (x - 0.2)), np.zeros(16), **tight)
    for start in (None, 3.0, -4.0):
        assert_close(reg.tikhonov(problem, 0.003, x0=0.2, start=start).x, best.x, 1e-6)
    chosen = reg.tikhonov(problem, reg.Discrepancy(5e-3), D2)
    assert np.linalg.norm(model.apply(chosen.x) - data) == pytest.approx(5e-3)
    with pytest.raises(InputError, match="fixed linear operator"):
        reg.tsvd(problem)
