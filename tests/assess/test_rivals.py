"""The default methods of `compare` are as good as a skilled user's, and keep the prior's constraints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import bayesinv as bi
from bayesinv._core.linalg import admm, convex
from bayesinv.priors.constraints import Constraints
from bayesinv.regularize import paths

N = 32
T = (np.arange(N) + 0.5) / N
A = np.exp(-((T[:, None] - T) ** 2) / (2 * 0.06**2))
TRUTHS = {
    "smooth": np.sin(5 * T) + T,
    "peak": np.maximum(1 - abs(T - 0.4) / 0.15, 0),
    "step": 1.0 * (T > 0.4) - 0.5 * (T > 0.7),
}


def problem_of(kind, unit=1.0, **options):
    truth = unit * TRUTHS[kind]
    data = A @ truth + unit * 0.03 * np.random.default_rng(0).standard_normal(N)
    return bi.Problem(A, data, truth=truth, **{"prior": bi.priors.Matern(length=0.3)} | options)


def compared(problem, **options):
    """The band plays no part here, so it comes from a few exact draws under a Gaussian prior."""
    plain = problem.replace(prior=bi.priors.Matern(length=0.3), noise=None)
    return bi.compare(problem, idata=bi.sample(plain, 20, chains=1, rng=0), **options)


def least_error(problem, solve):
    """Over every order and a fine grid of λ."""
    errors = [
        np.linalg.norm(solve(np.vstack([A, lam * L]), np.r_[problem.data, np.zeros(len(L))]) - problem.truth)
        for L in (np.diff(np.eye(N), order, axis=0) for order in range(3))
        for lam in np.logspace(-3, 2, 51)
    ]
    return min(errors) / np.linalg.norm(problem.truth)


def test_the_oracle_is_the_best_order_and_parameter():
    problem = problem_of("smooth")
    result = compared(problem)
    table = result.table.set_index("method")
    best = least_error(problem, lambda M, b: np.linalg.lstsq(M, b)[0])
    assert 0.98 * best < table.error["oracle"] <= best
    assert table.penalty["oracle"] == "2nd derivative"
    assert "order 0, 1, 2; total variation" in result.notes[0]
    again = bi.regularize.tikhonov(problem, table.parameter["oracle"], L=bi.priors.Smooth(2))
    assert_allclose(again.x, result.estimates["oracle"].x)


def test_without_the_truth_the_evidence_finds_the_order():
    problem = problem_of("smooth")
    result = compared(problem.replace(truth=None))
    assert "oracle" not in result.estimates
    errors = [
        np.linalg.norm(estimate.x - problem.truth)
        for estimate in (result.estimates["tikhonov (evidence)"], bi.regularize.tikhonov(problem))
    ]
    assert errors[0] < 0.3 * errors[1]


def test_total_variation_wins_on_steps_in_any_units():
    small, large = (compared(problem_of("step", unit)).table.set_index("method") for unit in (1e-20, 1e20))
    assert small.penalty["oracle"] == "total variation"
    assert small.error["total_variation"] < 0.5 * small.error["tikhonov"].min()
    assert_allclose(small.error[1:], large.error[1:], rtol=1e-3)


class Exponential(bi.priors.Prior):
    def log_density(self, x, values):
        return -x.sum() if (x >= 0).all() else -np.inf


@pytest.mark.parametrize("prior", [bi.priors.Positive(), Exponential()], ids=["stated", "in the density"])
def test_every_method_keeps_a_lower_bound(prior):
    problem = problem_of("peak", prior=prior)
    draws = bi.sample(problem_of("peak"), 20, chains=1, rng=0)
    draws.posterior["x"].values = np.abs(draws.posterior["x"].values)
    result = bi.compare(problem, idata=draws)
    assert list(result.estimates) == ["nonnegative", "total_variation", "oracle"]
    assert min(estimate.x.min() for estimate in result.estimates.values()) >= 0
    assert result.table.error.iloc[-1] < 1.02 * least_error(problem, lambda M, b: optimize.nnls(M, b)[0])


class Rising(bi.priors.Prior):
    """Increasing, with a fixed sum."""

    def log_density(self, x, values):
        return 0.0

    @property
    def constraints(self):
        rows = sparse.csr_array(np.vstack([np.diff(np.eye(N), axis=0) / 2**0.5, np.full(N, N**-0.5)]))
        low, high = np.r_[np.zeros(N - 1), 2.0], np.r_[np.full(N - 1, np.inf), 2.0]
        return Constraints(np.full(N, -np.inf), np.full(N, np.inf), rows, low, high)


@pytest.mark.parametrize(("size", "slack"), [(600, 1e-8), (0, 1e-2)], ids=["interior point", "admm"])
def test_every_method_keeps_linear_constraints(monkeypatch, size, slack):
    monkeypatch.setattr(paths, "INTERIOR_POINT_SIZE", size)
    result = compared(problem_of("step", prior=Rising()))
    assert list(result.estimates) == ["constrained tikhonov", "total_variation", "oracle"]
    for estimate in result.estimates.values():
        assert np.diff(estimate.x).min() > -slack
        assert estimate.x.sum() == pytest.approx(2 * N**0.5, rel=slack)


def test_equalities_against_lagranges_equations():
    b, Q = A @ TRUTHS["smooth"], np.linalg.qr(np.column_stack([T, T**2]))[0].T
    matrix = np.block([[A.T @ A + np.eye(N), Q.T], [Q, np.zeros((2, 2))]])
    found = convex.minimize(A, b, R=np.eye(N), equalities=(Q, np.array([1.0, -2.0])))
    assert found.converged
    assert_allclose(found.x, np.linalg.solve(matrix, np.r_[A.T @ b, 1, -2])[:N], atol=1e-8)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array], ids=["factored", "by products"])
def test_admm_comes_near_the_minimum(form):
    b, L = problem_of("step").data, sparse.csr_array(0.05 * np.diff(np.eye(N), axis=0))
    near, exact = admm.minimize(form(A), b, b / 5, L=L, upper=0.95), convex.minimize(A, b, L=L, upper=0.95)
    assert near.converged
    assert np.linalg.norm(near.x - exact.x) < 0.02 * np.linalg.norm(exact.x)


def test_counts_get_richardson_lucy():
    counts = np.random.default_rng(0).poisson(A @ (50 * TRUTHS["peak"]) + 1)
    problem = bi.Problem(A, counts, noise=bi.noise.Poisson(background=1), prior=bi.priors.Positive())
    found = compared(problem).estimates["richardson_lucy"]
    x = np.full(N, counts.sum() / A.sum())
    for _ in range(found.parameter):
        x *= A.T @ (counts / (A @ x + 1)) / A.sum(axis=0)
    assert_allclose(found.x, x)
    assert np.linalg.norm(x - 50 * TRUTHS["peak"]) < 0.2 * np.linalg.norm(x)


def test_an_unknown_boundary_is_left_free_by_every_method():
    scene, psf = np.sin(0.3 * np.arange(N + 8)), np.hanning(11)[1:-1] / 5
    data = np.convolve(scene, psf, "valid") + 0.003 * np.random.default_rng(0).standard_normal(N)
    forward = bi.operators.Convolution(psf, (N,), boundary="unknown")
    problem = bi.Problem(forward, data, truth=scene[4:-4], prior=bi.priors.Matern(length=0.3))
    result = bi.compare(problem)
    assert (result.table.misfit < 2 * 0.003 * N**0.5).all()
    mirrored = problem.replace(forward=bi.operators.Convolution(psf, (N,), boundary="reflect"))
    with pytest.warns(bi.errors.BayesinvWarning, match="probably false"):
        assert result.table.error[1] < 0.5 * compared(mirrored).table.error.iloc[-1]
    reruns = bi.compare(problem, ["tikhonov"], folds=2, repeats=2, rng=0).table
    assert reruns[["held_out", "error_mean"]].notna().all(axis=None)
    assert bi.regularize.tikhonov(problem, L=bi.priors.Smooth()).x.shape == (N,)


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (4, 1), (2, 3)])
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_tiny_problems_and_zero_data(shape, level):
    forward = 1 + np.arange(np.prod(shape)).reshape(shape) ** 2.0
    known = {"noise": bi.noise.Gaussian(std=0.1), "prior": bi.priors.Gaussian(std=1), "truth": np.ones(shape[1])}
    table = bi.compare(bi.Problem(forward, np.full(shape[0], level), **known)).table
    assert np.isfinite(table.error[table.method.isin(["tikhonov", "oracle"])]).all()
