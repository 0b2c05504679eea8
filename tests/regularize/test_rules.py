"""Each rule against its definition, and what it says when it cannot choose."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesinv as bi
from bayesinv import regularize as reg
from bayesinv.errors import BayesinvWarning, InputError
from bayesinv.regularize import modes

PROBLEM = bi.gallery.phillips(24, rng=0)
A, Y, STD = PROBLEM.forward.to_dense(), PROBLEM.data, PROBLEM.known["noise_std"]
UNKNOWN = PROBLEM.replace(noise=None)


def solution(lam, rows=slice(None)):
    return np.linalg.solve(A[rows].T @ A[rows] + lam**2 * np.eye(24), A[rows].T @ Y[rows])


def misfit(lam):
    return np.sum((A @ solution(lam) - Y) ** 2)


def trace(lam):
    return np.trace(A @ np.linalg.solve(A.T @ A + lam**2 * np.eye(24), A.T))


def held_out(lam, folds):
    masks = [np.arange(24) % folds == i for i in range(folds)]
    return sum(np.sum((Y[held] - A[held] @ solution(lam, ~held)) ** 2) for held in masks)


def deviance(lam, std=None):
    shape = np.eye(24) + A @ A.T / lam**2
    variance = Y @ np.linalg.solve(shape, Y) / 24 if std is None else std**2
    return -stats.multivariate_normal(cov=variance * shape).logpdf(Y)


@pytest.mark.parametrize(
    ("problem", "rule", "criterion"),
    [
        (UNKNOWN, "gcv", lambda lam: misfit(lam) / (24 - trace(lam)) ** 2),
        (UNKNOWN, reg.GCV(1.4), lambda lam: misfit(lam) / max(24 - 1.4 * trace(lam), 1e-9) ** 2),
        (PROBLEM, "upre", lambda lam: misfit(lam) + 2 * STD**2 * trace(lam)),
        (UNKNOWN, "loo", lambda lam: held_out(lam, 24)),
        (UNKNOWN, reg.CrossValidation(4), lambda lam: held_out(lam, 4)),
        (UNKNOWN, "evidence", deviance),
        (PROBLEM, "evidence", lambda lam: deviance(lam, STD)),
    ],
)
def test_the_choice_minimizes_the_criterion(problem, rule, criterion):
    estimate = reg.tikhonov(problem, rule)
    others = np.append(np.geomspace(0.01, 5, 30), estimate.parameter * np.array([0.999, 1.001]))
    assert criterion(estimate.parameter) < min(map(criterion, others))
    assert estimate.curve.parameters[np.argmin(estimate.curve.values)] == pytest.approx(estimate.parameter, rel=0.1)


def test_the_choice_meets_the_target():
    safe = stats.chi2.ppf(0.99, 24) * STD**2
    assert misfit(reg.tikhonov(PROBLEM, "discrepancy").parameter) == pytest.approx(safe)
    assert misfit(reg.tikhonov(UNKNOWN, reg.Discrepancy(0.2, 1.5)).parameter) == pytest.approx(0.09)
    lam = reg.tikhonov(PROBLEM, reg.Chi2(1)).parameter
    assert misfit(lam) + lam**2 * np.sum(solution(lam) ** 2) == pytest.approx(24 * STD**2)


@pytest.mark.parametrize("method", [reg.tsvd, reg.lsqr, reg.rrgmres, reg.landweber, reg.kaczmarz])
def test_the_discrepancy_principle_takes_the_smallest_count(method):
    k = method(UNKNOWN, reg.Discrepancy(0.25)).parameter
    assert method(PROBLEM, k).residual_norm <= 0.25 < method(PROBLEM, k - 1).residual_norm


@pytest.mark.parametrize(("method", "smoothness"), [(reg.tikhonov, 0.5), (reg.tikhonov, 1.0), (reg.tsvd, 2.0)])
def test_the_a_priori_bound_holds_and_falls_at_its_rate(method, smoothness):
    s, rng, deltas, bounds = np.geomspace(1, 1e-7, 120), np.random.default_rng(0), [1e-3, 1e-7], []
    for delta in deltas:
        w, noise = (v / np.linalg.norm(v) for v in rng.normal(size=(2, 120)))
        truth = s ** (2 * smoothness) * w
        estimate = method(bi.Problem(np.diag(s), s * truth + delta * noise), reg.APriori(1, smoothness, delta))
        bounds.append(estimate.curve.values.min())
        assert np.linalg.norm(estimate.x - truth) < bounds[-1]
    assert np.diff(np.log(bounds)) / np.diff(np.log(deltas)) == pytest.approx(1 - 1 / (2 * smoothness + 1), abs=0.02)


@pytest.mark.parametrize("rule", ["gcv", "lcurve", "quasi", "ncp", "evidence", "cv", "loo", None])
def test_the_identity_gives_a_rule_nothing_to_choose(rule):
    with pytest.warns(BayesinvWarning):
        estimate = reg.tikhonov(bi.Problem(np.eye(24), Y), rule)
    assert set(estimate.flags) & {"flat", "boundary", "no corner"}


@pytest.mark.parametrize("rule", [reg.Discrepancy(1e3), reg.NormBound(1e9)])
def test_a_target_out_of_reach_is_flagged(rule):
    with pytest.warns(BayesinvWarning, match="does not cross"):
        assert reg.tikhonov(PROBLEM, rule).flags == ("boundary",)


@pytest.mark.parametrize("rule", ["discrepancy", "chi2", "upre", reg.APriori(1)])
def test_a_rule_that_needs_the_noise_says_so(rule):
    with pytest.raises(InputError, match="estimate_noise"):
        reg.tikhonov(UNKNOWN, rule)


@pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")
def test_the_default_survives_the_data_on_which_plain_gcv_fails():
    problems = [bi.gallery.gravity(32, rng=seed).replace(noise=None) for seed in range(30)]
    plain, default = ([np.linalg.norm(reg.tsvd(p, rule).x - p.truth) for p in problems] for rule in ("gcv", None))
    assert np.mean(default) < 0.2 * np.linalg.norm(problems[0].truth) < 0.01 * np.mean(plain)


def test_pooling_many_modes_leaves_the_choice_as_it_is(monkeypatch):
    rules = ["gcv", "evidence", "discrepancy", "lcurve"]
    expected = [reg.tikhonov(PROBLEM, rule).parameter for rule in rules]
    monkeypatch.setattr(modes, "POOL_FROM", 0)
    assert_allclose([reg.tikhonov(PROBLEM, rule).parameter for rule in rules], expected, rtol=2e-3)


def test_the_noise_estimate_is_the_factor_on_the_error_bars():
    clean, bars = bi.gallery.shaw(200, 0), np.linspace(1, 4, 200)
    errors = np.random.default_rng(0).normal(size=200)
    problem = clean.replace(data=clean.data + 0.02 * bars * errors, noise=bi.noise.Gaussian(std=bars))
    assert reg.estimate_noise(problem) == pytest.approx(0.02 * errors.std(), rel=0.03)
    with pytest.warns(BayesinvWarning, match="cannot tell the noise"):
        reg.estimate_noise(bi.Problem(np.eye(24), Y))
