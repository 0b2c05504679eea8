"""The minimax guarantees, by simulation at the worst-case solution."""

import numpy as np
import pytest
import pywt
from scipy import optimize, stats

import bayesinv as bi
from bayesinv import regularize as reg
from bayesinv.errors import InputError

N, STD = 8, 0.05
RNG = np.random.default_rng(0)
S = 1 / np.arange(1, N + 1) ** 1.5
U, VT = (np.linalg.qr(RNG.normal(size=(N, N)))[0] for _ in range(2))
A, C = U * S @ VT, np.linspace(0, 1, N)
PROBLEM = bi.Problem(A, A @ VT[0] / 2 + STD * RNG.normal(size=N), noise=bi.noise.Gaussian(std=STD))


def simulate(x, count, problem=PROBLEM):
    noise = STD * np.random.default_rng(1).normal(size=(count, len(problem.data)))
    return [problem.with_data(data) for data in problem.forward @ x + noise]


def test_pinsker_attains_its_risk_and_no_filter_does_better():
    def worst(f):
        return np.max(((1 - f) * S) ** 2) * 9 + STD**2 * np.sum((f / S) ** 2)

    f = reg.pinsker(PROBLEM, 3).filter_factors
    promised = STD**2 * np.sum(f / S**2)
    assert f[-1] == 0
    assert worst(f) == pytest.approx(promised)
    assert promised < min(worst(S**2 / (S**2 + lam**2)) for lam in np.geomspace(1e-3, 1, 100))
    assert promised < min(worst(f + 0.01 * step) for step in RNG.normal(size=(200, N)))
    x = 3 * S[1] * VT[1]
    errors = [np.sum((reg.pinsker(p, 3).x - x) ** 2) for p in simulate(x, 400)]
    assert abs(np.mean(errors) - promised) < 4 * stats.sem(errors) < 0.2 * promised


def test_the_minimax_interval_covers_exactly_at_the_worst_solution():
    weights = np.array([np.mean(reg.minimax_interval(PROBLEM.with_data(e), C, 1, 0.8)) for e in np.eye(N)])
    half = np.ptp(reg.minimax_interval(PROBLEM, C, 1, 0.8)) / 2
    bias = A.T @ weights - C
    x = bias / np.linalg.norm(bias)
    assert np.ptp(stats.norm(bias @ x, STD * np.linalg.norm(weights)).cdf([-half, half])) == pytest.approx(0.8)
    lo, hi = np.array([reg.minimax_interval(p, C, 1, 0.8) for p in simulate(x, 150)]).T
    assert stats.binomtest(int(np.sum((lo <= C @ x) & (C @ x <= hi))), 150, 0.8).pvalue > 1e-3

    def half_for(w):
        spread = STD * np.linalg.norm(w)
        return stats.foldnorm.ppf(0.8, np.linalg.norm(A.T @ w - C) / spread, scale=spread)

    assert half < min(half_for(weights + 0.05 * step) for step in RNG.normal(size=(20, N)))


def test_strict_bounds_are_the_extremes_of_the_feasible_set():
    allowed = STD**2 * stats.chi2.ppf(0.95, N)
    inside = {"type": "ineq", "fun": lambda x: [1 - x @ x, 1 - np.sum((A @ x - PROBLEM.data) ** 2) / allowed]}
    ends = [optimize.minimize(lambda x, s=s: s * C @ x, VT[0] / 2, constraints=inside, tol=1e-10).x for s in (1, -1)]
    assert reg.strict_bounds(PROBLEM, C, 1) == pytest.approx(ends @ C, rel=1e-5)
    with pytest.raises(InputError, match="No x within the radius"):
        reg.strict_bounds(PROBLEM, C, 0.01)


def test_strict_bounds_hold_together_whenever_the_truth_passes_the_test():
    x, functionals = C / np.linalg.norm(C), np.vstack([C, VT[-1]])
    for problem in simulate(x, 30):
        if np.sum((A @ x - problem.data) ** 2) <= STD**2 * stats.chi2.ppf(0.95, N):
            lo, hi = reg.strict_bounds(problem, functionals, 1)
            assert (lo <= functionals @ x).all()
            assert (functionals @ x <= hi + 1e-12).all()  # x is the extreme point of the first


def test_wavelet_vaguelette_shrinks_unbiased_coefficients_within_its_risk_bound():
    integral = np.tril(np.ones((16, 16)))
    problem = bi.Problem(integral, np.zeros(16), noise=bi.noise.Gaussian(std=STD))
    haar = np.hstack(pywt.wavedec(np.eye(16), "haar")).T
    errors = STD * np.linalg.norm(haar @ np.linalg.inv(integral), axis=1)
    t = np.sqrt(2 * np.log(16 * (errors / errors.min()) ** 2))
    for theta in (np.zeros(16), 10 * np.eye(16)[5], 30 * errors):  # large coefficients are the worst for shrinkage
        x, trials = haar.T @ theta, simulate(haar.T @ theta, 40, problem)
        found = [reg.wavelet_vaguelette(p, wavelet="haar").x for p in trials]
        raw = haar @ np.linalg.solve(integral, trials[0].data)
        np.testing.assert_allclose(haar @ found[0], pywt.threshold(raw / errors / t, 1) * errors * t, atol=1e-10)
        losses = np.sum((found - x) ** 2, axis=1)
        bound = errors.min() ** 2 + np.sum((1 + t**2) * np.minimum(theta**2, errors**2))
        assert losses.mean() < bound + 3 * stats.sem(losses)
    with pytest.raises(InputError, match="no vaguelette"):
        reg.wavelet_vaguelette(bi.gallery.shaw(32, rng=0))
