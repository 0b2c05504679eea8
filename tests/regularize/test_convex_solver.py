"""The convex solver against optimality conditions and against other algorithms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from skimage.restoration import denoise_tv_chambolle

from bayesinv._core.linalg import convex
from bayesinv._core.linalg.convex import minimize

N = 40
T = (np.arange(N) + 0.5) / N
A = np.exp(-((T[:, None] - T) ** 2) / 0.003) / 4
B = A @ ((T > 0.3) & (T < 0.6)) + 0.01 * np.random.default_rng(0).normal(size=N)
D = sparse.csr_array(np.diff(np.eye(N), axis=0))
EYE = sparse.eye_array(N, format="csr")


def test_l1_denoising_is_soft_thresholding():
    assert_allclose(minimize(EYE, B, L=0.3 * EYE).x, np.sign(B) * np.maximum(np.abs(B) - 0.3, 0), atol=1e-8)


def test_total_variation_equals_the_solution_of_its_dual():
    R = 0.05 * np.eye(N)
    C = np.linalg.cholesky(A.T @ A + R.T @ R)
    M, c = np.linalg.solve(C, D.T.toarray()), np.linalg.solve(C, A.T @ B)
    z = optimize.lsq_linear(M, c, (-0.02, 0.02), method="bvls", tol=1e-15).x
    assert_allclose(minimize(A, B, R=R, L=0.02 * D).x, np.linalg.solve(C.T, c - M @ z), atol=1e-7)


@pytest.mark.parametrize(("dense_size", "atol"), [(1500, 2e-4), (0, 2e-3)])
def test_isotropic_total_variation_equals_chambolles(monkeypatch, dense_size, atol):
    monkeypatch.setattr(convex, "DENSE_SIZE", dense_size)
    image = np.pad(np.ones((4, 4)), 3) + 0.2 * np.random.default_rng(1).normal(size=(10, 10))
    step, eye = sparse.diags_array([-np.append(np.ones(9), 0), np.ones(9)], offsets=[0, 1]), sparse.eye_array(10)
    L = 0.2 * sparse.vstack([sparse.kron(step, eye), sparse.kron(eye, step)], format="csr")
    result = minimize(sparse.eye_array(100, format="csr"), image.ravel(), L=L, parts=2)
    assert result.converged
    assert_allclose(result.x, denoise_tv_chambolle(image, 0.2, eps=0, max_num_iter=8000).ravel(), atol=atol)


@pytest.mark.parametrize("upper", [np.inf, 0.9])
def test_interior_point_agrees_with_the_active_set_methods(monkeypatch, upper):
    expected = minimize(A, B, R=0.1 * D, lower=0, upper=upper).x
    assert (expected == 0).any()
    monkeypatch.setattr(convex, "ACTIVE_SET_SIZE", 0)
    assert_allclose(minimize(A, B, R=0.1 * D, lower=0, upper=upper).x, expected, atol=1e-6)


def test_inequalities_give_isotonic_regression():
    x = minimize(EYE, B, inequalities=(D, np.zeros(N - 1))).x
    assert_allclose(x, optimize.isotonic_regression(B).x, atol=1e-7)


def test_entropy_is_stationary():
    x = minimize(A, B, entropy=(0.05, 2.0)).x
    assert_allclose(A.T @ (A @ x - B), -0.05 * (np.log(x / 2) + 1), atol=1e-6)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_units_do_not_matter(unit):
    expected = minimize(A, B, L=0.02 * D, lower=0).x
    assert_allclose(minimize(A, B * unit, L=0.02 * unit * D, lower=0).x / unit, expected, atol=1e-7)
    assert_allclose(minimize(A * unit, B, L=0.02 * unit * D, lower=0).x * unit, expected, atol=1e-7)


def test_zero_data_give_zero():
    result = minimize(A, 0 * B, L=EYE)
    assert result.converged
    assert_allclose(result.x, 0, atol=1e-12)


def test_running_out_of_steps_is_reported():
    assert not minimize(A, B, L=0.02 * D, max_steps=3).converged
