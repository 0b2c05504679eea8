"""The non-quadratic methods: their conventions, against other solvers and optimality conditions."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from skimage.restoration import denoise_tv_chambolle

import bayesinv as bi
from bayesinv import regularize as reg
from bayesinv._core.linalg import convex
from bayesinv.errors import BayesinvWarning
from tests.checks import assert_close

PROBLEM = bi.gallery.phillips(16, 0.03, rng=0)
A, Y, D = PROBLEM.forward.to_dense(), PROBLEM.data, np.diff(np.eye(16), axis=0)


@pytest.mark.parametrize("upper", [np.inf, 1.2])
def test_bounds_with_weights_a_penalty_and_a_guess(upper):
    bars = np.linspace(1, 3, 32)
    tall, y, W, x0 = np.vstack([A, A]), np.append(Y, Y[::-1]), np.sqrt(np.mean(bars**2)) / bars, np.cos(np.arange(16))
    problem = bi.Problem(tall, y, noise=bi.noise.Gaussian(std=bars))
    best = optimize.lsq_linear(np.vstack([W[:, None] * tall, D / 5]), np.append(W * y, D @ x0 / 5), (0, upper), "bvls")
    assert best.active_mask.any()
    assert_close(reg.tikhonov(problem, 0.2, D, x0, bounds=(0, upper)).x, best.x)


def test_nonnegative_without_a_penalty_is_nnls():
    assert_close(reg.nonnegative(PROBLEM, 0).x, optimize.nnls(A, Y)[0])


def test_l1_meets_its_optimality_conditions():
    x = reg.l1(PROBLEM, 0.8).x
    subgradient, active = 2 * A.T @ (Y - A @ x) / 0.64, np.abs(x) > 1e-6
    assert 0 < active.sum() < 16
    assert_allclose(subgradient[active], np.sign(x[active]), atol=1e-5)
    assert (np.abs(subgradient) < 1 + 1e-5).all()


def test_total_variation_in_one_and_two_dimensions():
    assert_close(reg.total_variation(PROBLEM, 0.5).x, reg.l1(PROBLEM, 0.5, D).x, 1e-6)
    image = np.pad(np.ones((3, 4)), 2) + 0.2 * np.random.default_rng(1).normal(size=(7, 8))
    problem = bi.Problem(np.eye(56), image.ravel(), grid=bi.Grid.uniform(0, 1, 7) * bi.Grid.uniform(0, 1, 8))
    expected = denoise_tv_chambolle(image, 0.18, eps=0, max_num_iter=4000)
    assert_allclose(reg.total_variation(problem, 0.6).x, expected, atol=5e-4)
    each_way = reg.l1(problem, 0.6, bi.operators.Difference(problem.grid))
    assert_close(reg.total_variation(problem, 0.6, isotropic=False).x, each_way.x, 1e-6)


@pytest.mark.parametrize("method", [reg.nonnegative, reg.l1, reg.total_variation, reg.maxent])
def test_the_discrepancy_is_met(method):
    assert method(PROBLEM, reg.Discrepancy(0.6)).residual_norm == pytest.approx(0.6, rel=2e-3)


def test_rules_by_refitting_agree_with_the_formulas_where_no_bound_is_active():
    for rule in ("gcv", "upre", "cv"):
        found = reg.tikhonov(PROBLEM, rule, bounds=(-1e3, None)).parameter
        assert abs(np.log10(found / reg.tikhonov(PROBLEM, rule).parameter)) < 1 / 3  # the spacing of the candidates


def test_a_solver_that_stops_short_is_flagged(monkeypatch):
    monkeypatch.setattr(convex, "minimize", partial(convex.minimize, max_steps=3))
    with pytest.warns(BayesinvWarning, match="stopped short"):
        assert reg.total_variation(PROBLEM, 0.5).flags == ("not converged",)


def test_each_is_the_map_estimate_of_its_prior():
    noise = PROBLEM.known["noise_std"]
    positive = PROBLEM.replace(prior=bi.priors.Positive(bi.priors.Penalty(D, std=0.5)))
    assert_close(reg.nonnegative(positive, noise / 0.5, "prior").x, bi.map_estimate(positive).x, 1e-6)
    for method, prior in ((reg.l1, bi.priors.Laplace), (reg.total_variation, bi.priors.TotalVariation)):
        mode = bi.map_estimate(PROBLEM.replace(prior=prior(std=0.5)))
        assert_close(method(PROBLEM, np.sqrt(2 * np.sqrt(2) / 0.5) * noise).x, mode.x, 1e-6)
