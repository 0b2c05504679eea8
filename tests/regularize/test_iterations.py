"""Iterations against explicit Krylov spaces and closed forms."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import bayesinv as bi
from bayesinv import regularize as reg
from bayesinv.errors import BayesinvWarning, InputError
from bayesinv.regularize import filters, iterations
from tests.checks import assert_close

RNG = np.random.default_rng(0)
A, M, Y, X0 = RNG.normal(size=(12, 12)), RNG.normal(size=(12, 12)), RNG.normal(size=12), RNG.normal(size=12)
SHAW = bi.gallery.shaw(32, rng=0)


def best_in_span(A, y, step, first, k):
    basis = np.linalg.qr(np.array([np.linalg.matrix_power(step, j) @ first for j in range(k)]).T)[0]
    return basis @ np.linalg.lstsq(A @ basis, y)[0]


@pytest.mark.parametrize("shift", [None, 0, 1, 2])
def test_the_iterate_is_the_best_fit_in_its_space(shift):
    problem, B, r = bi.Problem(aslinearoperator(A), Y), A @ M, Y - A @ X0
    if shift is None:
        estimate, z = reg.lsqr(problem, 4, x0=X0, preconditioner=M), best_in_span(B, r, B.T @ B, B.T @ r, 4)
    else:
        estimate = reg.rrgmres(problem, 4, shift, x0=X0, preconditioner=M)
        z = best_in_span(B, r, B, np.linalg.matrix_power(B, shift) @ r, 4)
    assert_close(estimate.x, X0 + M @ z)
    assert_close(estimate.path.iterates[-1], estimate.x)
    assert estimate.path.residual_norms[-1] == pytest.approx(np.linalg.norm(A @ estimate.x - Y))


def test_minres_keeps_its_symmetry_under_error_bars():
    bars = np.linspace(1, 2, 12)
    B = (A + A.T) / np.outer(bars, bars)
    estimate = reg.minres(bi.Problem(A + A.T, Y, noise=bi.noise.Gaussian(std=bars)), 4)
    assert_close(estimate.x, best_in_span(B, Y / bars, B, Y / bars, 4) / bars)


def test_landweber_is_its_filter():
    u, s, vt = np.linalg.svd(A)
    assert_close(reg.landweber(bi.Problem(A, Y), 7).x, ((1 - (1 - (s / s[0]) ** 2) ** 7) * (u.T @ Y) / s) @ vt)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, aslinearoperator])
def test_kaczmarz_projects_on_each_row_in_turn(kind, monkeypatch):
    monkeypatch.setattr(iterations, "KACZMARZ_BLOCK", 5)
    rows, x = np.vstack([A[:-1], 1e-17 * A[-1]]), np.zeros(12)
    for row, y in 2 * list(zip(rows[:-1], Y, strict=False)):
        x += 0.7 * row * (y - row @ x) / (row @ row + 0.1 * (rows**2).sum(axis=1).max())
    assert_close(reg.kaczmarz(bi.Problem(kind(rows), Y), 2, relaxation=0.7, damping=0.1).x, x)


def test_kaczmarz_says_when_a_short_row_has_wrecked_it():
    with pytest.warns(BayesinvWarning, match="damping"):
        assert reg.kaczmarz(bi.Problem(np.vstack([A[:-1], 1e-5 * A[-1]]), Y), 2).flags == ("diverged",)


@pytest.mark.parametrize("method", [reg.lsqr, reg.gmres, reg.rrgmres, reg.minres, reg.rrminres])
def test_breakdown_ends_the_iteration_with_the_solution(method):
    diagonal = np.repeat([1.0, 2.0], 6)
    estimate = method(bi.Problem(np.diag(diagonal), Y), 9)
    assert estimate.parameter == 2
    assert_close(estimate.x, Y / diagonal)


def test_a_method_says_what_operator_it_needs():
    for method in (reg.gmres, reg.rrgmres, reg.minres, reg.hybrid_gmres):
        with pytest.raises(InputError, match="square operator"):
            method(bi.Problem(A[:8], Y[:8]), 2)
    with pytest.raises(InputError, match="symmetric"):
        reg.rrminres(bi.Problem(A, Y), 2)


@pytest.mark.parametrize("method", [reg.lsqr, reg.landweber, reg.hybrid_lsqr])
def test_a_cap_is_flagged_and_a_chosen_stop_is_not(method):
    with pytest.warns(BayesinvWarning, match="max_steps"):
        assert "max_steps" in method(SHAW, "discrepancy", max_steps=2).flags
    assert not method(SHAW, 2).flags


@pytest.mark.parametrize("hybrid", [reg.hybrid_lsqr, reg.hybrid_gmres])
def test_a_hybrid_ends_at_the_direct_solution(hybrid):
    problem = bi.Problem(A, Y)
    assert_close(hybrid(problem, 0.5, 12, x0=X0).x, reg.tikhonov(problem, 0.5, x0=X0).x)
    assert_close(hybrid(problem, 5, 12, inner="tsvd").x, reg.tsvd(problem, 5).x)
    assert_close(hybrid(SHAW, "gcv").x, reg.tikhonov(SHAW, "gcv").x, 1e-3)


def test_weighted_gcv_is_that_of_the_projected_problem():
    K, y, k = SHAW.forward.to_dense(), SHAW.data, 7
    estimate = reg.hybrid_lsqr(SHAW, reg.GCV(weight=0.8), k)
    B = K @ np.linalg.qr(reg.lsqr(SHAW, k).path.iterates.T)[0]

    def score(lam):
        hat = B @ np.linalg.solve(B.T @ B + lam**2 * np.eye(k), B.T)
        return np.sum((y - hat @ y) ** 2) / (k + 1 - 0.8 * np.trace(hat)) ** 2

    assert score(estimate.parameter) < min(score(0.99 * estimate.parameter), score(1.01 * estimate.parameter))


@pytest.mark.parametrize("prior", [bi.priors.Smooth(std=3), bi.priors.Matern(std=1, length=0.5)], ids=repr)
def test_preconditioning_by_the_prior_leads_to_the_map(prior):
    problem = SHAW.replace(prior=prior)
    mode = bi.map_estimate(problem)
    assert_close(reg.hybrid_lsqr(problem, mode.parameter, 30, preconditioner="prior").x, mode.x)


@pytest.mark.parametrize(("rule", "L"), [("gcv", None), ("evidence", None), ("discrepancy", "prior")])
def test_tikhonov_without_a_factorization(monkeypatch, rule, L):
    problem = bi.gallery.tomography(16, 0.03, rng=0, angles=30).replace(noise=None)
    rule = reg.Discrepancy(0.03 * np.linalg.norm(problem.data)) if L else rule
    with monkeypatch.context() as patch:
        patch.setattr(filters, "is_affordable", lambda *_: False)
        found = reg.tikhonov(problem, rule, L)
    # The first two rules estimate a trace from random vectors.
    assert found.parameter == pytest.approx(reg.tikhonov(problem, rule, L).parameter, rel=2e-3 if L else 0.15)
    assert_close(found.x, reg.tikhonov(problem, found.parameter, L).x, 1e-6)
