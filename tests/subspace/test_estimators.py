"""The estimates of G, c and F are unbiased, and so is their estimate of their own error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesinv as bi
from bayesinv.subspace import PiecewiseConstant, PiecewiseLinear, Sampling
from bayesinv.subspace.densities import to_index
from bayesinv.subspace.estimator import Estimator
from bayesinv.subspace.sampling import as_sampling
from bayesinv.subspace.system import EntrySystem
from bayesinv.subspace.underdetermined import ColumnEstimator
from tests.subspace.systems import constant_basis, cosines, linear_basis, midpoints

M, N, S, RUNS = 37, 52, 5, 150
# It changes sign, and is zero on a whole corner.
A = np.sin(12 * np.outer(midpoints(M), midpoints(N))) * np.tri(M, N, 10)
B, WEIGHTS = np.cos(np.arange(M) / 5), 1 + np.arange(M) / 9
SYSTEM = EntrySystem(lambda i, j: A[i, j], lambda i: B[i], (M, N), lambda i: WEIGHTS[i])
BASES = {"constant": (PiecewiseConstant(S), constant_basis(N, S)), "linear": (PiecewiseLinear(S), linear_basis(N, S))}
BASES["own"] = cosines(N, S)
SCHEMES = [
    {},
    {"stratified": False, "columns": 1},
    {"stratified": False, "indices": "markov"},
    {"density": "constant", "stratified": False, "trial": 7},
    {"density": "linear", "stratified": False, "indices": "conditional", "trial": 7},
    {"density": "linear", "indices": "markov", "trial": 7},
    {"density": "constant", "indices": "conditional", "columns": 3, "trial": 7},
]
CASES = [
    ("constant", {**scheme, "sequences": k}) for scheme in SCHEMES for k in ("shared", "row", "block", "component")
]
CASES += [(basis, scheme) for basis in ("linear", "own") for scheme in ({}, {**SCHEMES[4], "sequences": "block"})]


def worst_score(estimates, exact):
    estimates = np.array(estimates)
    error = np.hypot(estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates)), 1e-12 * np.abs(exact).max())
    return np.abs((estimates.mean(axis=0) - exact) / error).max()


def batches(estimator, count=RUNS):
    rng = np.random.default_rng(0)
    return [estimator.batch(rng) for _ in range(count)]


@pytest.mark.parametrize(("name", "scheme"), CASES, ids=str)
def test_every_scheme_is_unbiased_and_knows_its_error(name, scheme):
    basis, phi = BASES[name]
    G, c = (A @ phi).T * WEIGHTS @ A @ phi, (A @ phi).T * WEIGHTS @ B
    r = np.linalg.solve(G, c)
    runs = batches(Estimator(SYSTEM, basis, Sampling(**scheme), 6000))
    assert worst_score([run.gram() for run in runs], G) < 4.5
    assert worst_score([run.moment() for run in runs], c) < 4.5
    assert worst_score([run.squared_residual(r)[0] for run in runs], WEIGHTS @ (B - A @ phi @ r) ** 2) < 4.5
    rng = np.random.default_rng(1)
    gaps = [np.sum((run.gram() - G) ** 2 - run.gram_errors(1, rng)[0] ** 2) for run in runs]
    assert worst_score(gaps, 0) < 4.5
    errors = [run.moment() - run.gram() @ r for run in runs]
    assert worst_score([e @ e - np.trace(run.covariance(r)) for e, run in zip(errors, runs, strict=True)], 0) < 4.5


def test_using_one_set_of_columns_twice_fails_that_check():
    basis, phi = BASES["constant"]
    runs = batches(Estimator(SYSTEM, basis, Sampling(stratified=False, columns=1), 6000))
    ridged = [np.einsum("ptcs,ptcsv,ptcsw->vw", run.weights, run.left, run.left) for run in runs]
    assert worst_score(ridged, (A @ phi).T * WEIGHTS @ A @ phi) > 20


@pytest.mark.parametrize("density", ["constant", "linear"])
def test_importance_sampling_finds_what_the_trial_grid_misses(density):
    hidden = np.zeros((M, N))
    hidden[12:16, 21:24] = 1
    system = EntrySystem(lambda i, j: hidden[i, j] + (i + j == 0), lambda i: B[i], (M, N))
    sampling = Sampling(density=density, stratified=False, indices="conditional", trial=2)
    runs = batches(Estimator(system, PiecewiseConstant(1), sampling, 40_000))
    assert worst_score([run.gram() for run in runs], 4 * 3**2 + 1) < 4.5


@pytest.mark.parametrize("sampling", ["stratified", "uniform", "importance", Sampling(density="constant")], ids=str)
def test_the_estimates_of_f_and_d_are_unbiased(sampling):
    rows, guess = A[::6], np.sin(np.arange(N))
    system = EntrySystem(lambda i, j: rows[i, j], None, rows.shape)
    roots = batches(ColumnEstimator(system, lambda j: guess[j], as_sampling(sampling), 5000), 600)
    products = np.array([root.T @ root for root in roots])
    assert worst_score(products[:, :-1, :-1], rows @ rows.T) < 4.5
    assert worst_score(products[:, :-1, -1], rows @ guess) < 4.5


def test_strata_beat_importance_which_beats_uniform_on_a_peaked_kernel():
    n = 10**9
    system = EntrySystem(lambda i, j: np.exp(-(((i - j) / n) ** 2) / 0.005), lambda i: np.sin(3 * i / n), (n, n))

    def variance(name):
        runs = batches(Estimator(system, PiecewiseConstant(6), as_sampling(name), 20_000), 40)
        return np.var([run.gram() for run in runs], axis=0).sum()

    assert 4 * variance("stratified") < variance("importance") < variance("uniform")


def test_the_low_bits_of_a_huge_index_are_sampled():
    rng, n = np.random.default_rng(0), 2**63 - 1
    index = to_index(np.append(rng.random(10_000), [0, 1]) * n, n, rng)
    assert index.dtype == np.int64
    assert index.min() >= 0
    assert np.mean(index % 2) == pytest.approx(0.5, abs=0.025)


def test_a_dense_penalty_is_estimated_with_its_null_space():
    n = 600
    L = np.cos(np.pi * np.outer(np.arange(900) % 3 + 1, midpoints(n)))
    R = bi.subspace.reduce_penalty(lambda i, j: L[i, j], shape=L.shape, basis=6, samples=500_000, rng=0)
    exact = (L @ constant_basis(n, 6)).T @ L @ constant_basis(n, 6)
    assert R.shape == (3, 6)
    assert_allclose(R.T @ R, exact, atol=2e-3 * exact.max())


def test_a_banded_penalty_needs_its_offsets():
    n, s = 10**9, 6
    options = {"shape": (n - 1, n), "basis": PiecewiseLinear(s), "samples": 200_000, "rng": 0}

    def difference(i, j):
        return 1.0 * (j == i + 1) - (j == i)

    R = bi.subspace.reduce_penalty(difference, offsets=(0, 1), **options)
    steps = np.diff(np.eye(s), axis=0)
    assert_allclose(R.T @ R * n / (s - 1), steps.T @ steps, atol=0.01)
    assert len(R) == s - 1
    with pytest.raises(bi.errors.InputError, match="give its offsets"):
        bi.subspace.reduce_penalty(difference, **options)
