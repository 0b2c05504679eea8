"""A band that may be wrong is widened or flagged, and a sound one is left alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesinv as bi
from bayesinv.errors import BayesinvWarning, ImproperPosteriorError, InputError
from tests.subspace.systems import blur, constant_basis, linear_basis, midpoints, solve

N = 10**9


def application(name, **options):
    system = getattr(bi.gallery, name).system(N)
    return bi.subspace.solve(
        system.entry, system.rhs, shape=system.shape, samples=500_000, rng=0, executor=1, **options
    )


@pytest.mark.filterwarnings("ignore:.*sampled rows carry")
@pytest.mark.slow
def test_the_band_covers_with_a_singular_kernel():
    s, edges = 6, np.linspace(0, 1, 7)
    r = 1 + midpoints(s)

    def entry(i, j):
        return (j < i) / np.sqrt(np.maximum(i - j, 1) * float(N))

    def rhs(i):
        return -2 * np.diff(np.sqrt(np.maximum(i[:, None] / N - edges, 0))) @ r

    options = {"basis": s, "noise_std": 0, "prior": bi.priors.Gaussian(std=2), "grid": bi.Grid.uniform(0, 1, s)}
    runs = (
        bi.subspace.solve(entry, rhs, shape=(N, N), samples=30_000, rng=k, executor=1, **options) for k in range(200)
    )
    covered = [np.mean(np.abs(run.mean - r) < 1.96 * run.std) for run in runs]
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * np.std(covered) / np.sqrt(len(covered)))


@pytest.mark.parametrize(
    ("name", "basis"), [("second_derivative", 10), ("inverse_heat", bi.subspace.PiecewiseLinear(20))]
)
def test_a_basis_that_leaks_is_flagged(name, basis):
    with pytest.warns(BayesinvWarning, match="larger basis"):
        result = application(name, basis=basis)
    assert result.flags == ("coarse basis",)
    assert "larger basis" in repr(result)


def test_a_rough_truth_within_the_basis_is_not():
    A, r = blur(300, 800), (-1.0) ** np.arange(8)
    assert not solve(A, A @ constant_basis(800, 8) @ r, basis=8).flags


def test_modes_hidden_by_unstratified_sampling_are_flagged():
    with pytest.warns(BayesinvWarning) as caught:
        assert "undersampled" in application("second_derivative", basis=10, sampling="uniform").flags
    assert any("stratified" in str(warning.message) for warning in caught)


def test_a_diagonal_that_sampling_cannot_meet_is_flagged():
    def entry(i, j):
        return (i == j) + np.exp(-np.abs(i - j) / N) / N

    def rhs(i):
        return 2 - np.exp(-i / N) - np.exp(i / N - 1)

    with pytest.warns(BayesinvWarning, match="without its diagonal"):
        bi.subspace.solve(entry, rhs, shape=(N, N), basis=4, samples=20_000, rng=0)


@pytest.mark.parametrize("basis", [2, None])
def test_zero_data_have_a_posterior_where_the_scales_are_known(basis):
    A, prior = np.diag([1.0, 10.0]), bi.priors.Gaussian(std=1 if basis else 0.5**0.5)
    result = solve(A, np.zeros(2), basis=basis, noise_std=1, prior=prior)
    assert not result.mean.any()
    assert_allclose(result.std**2, [1 / 2, 1 / 101], rtol=1e-3)
    with pytest.raises(InputError, match="rhs was zero"):
        solve(A, np.zeros(2), basis=basis, noise_std=1)


def test_the_prior_on_hats_has_its_length_in_the_grids_units():
    A, knots = blur(5, 600), np.linspace(0, 1, 4)
    options = {"basis": bi.subspace.PiecewiseLinear(4), "noise_std": 0.3, "grid": bi.Grid.uniform(0, 1, 600)}
    result = solve(A, A.sum(axis=1), prior=bi.priors.Matern(std=1, length=0.4, nu=0.5), **options)
    image, prior = A @ linear_basis(600, 4) / 0.3, np.exp(-np.abs(knots[:, None] - knots) / 0.4)
    covariance = linear_basis(600, 4) @ np.linalg.inv(image.T @ image + np.linalg.inv(prior)) @ linear_basis(600, 4).T
    assert_allclose(result.std, np.sqrt(covariance.diagonal()), rtol=0.005)


def test_a_level_that_neither_the_kernel_nor_the_prior_sees_is_refused():
    A = blur(100, 400)
    A = A - A.mean(axis=1, keepdims=True)
    with pytest.raises(ImproperPosteriorError):
        solve(A, A @ midpoints(400), basis=8, noise_std=0, prior=bi.priors.Smooth(order=1))


def test_a_system_with_no_simulation_error_is_solved_without_a_doubt():
    A = blur(100, 4)
    result = solve(A, A.sum(axis=1), basis=4, noise_std=0)
    assert not result.flags
    assert_allclose(result.mean, 1, atol=1e-6)


@pytest.mark.slow
def test_the_default_prior_allows_for_kinks():
    n, s = 1000, 50
    problem = bi.gallery.ring_gravity(n, 0, m=n)
    A, r = problem.forward.to_dense(), problem.truth.reshape(s, -1).mean(axis=1)
    result = solve(A, A @ r.repeat(n // s), basis=s, samples=10**6, grid=bi.Grid.uniform(0, 1, s))
    lo, hi = result.interval(0.95)
    assert np.mean((lo < r) & (r < hi)) >= 0.95
