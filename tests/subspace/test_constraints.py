"""Constrained solutions against a dense quadratic program."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayesinv as bi
from bayesinv.errors import InputError
from bayesinv.subspace import Constraint
from tests.checks import assert_agrees, draws_of
from tests.subspace.systems import blur, constant_basis, midpoints, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*do not resolve")  # The reference has the same small basis.

N, S = 800, 8
A, PHI, T = blur(200, N), constant_basis(N, S), midpoints(N)
B = A @ np.sin(7 * T)
MOMENTS = np.array([np.ones(N), T**2]) / N
RISES = np.diff(np.eye(S), axis=0)


def moments(i, j):
    return MOMENTS[i, j]


# Each case is our constraints, and the same as rows (matrix on the coefficients, lower, upper).
CASES = {
    "positive": (Constraint(lower=0), [(np.eye(S), 0, np.inf)]),
    "box": (Constraint(lower=-0.5, upper=0.7), [(np.eye(S), -0.5, 0.7)]),
    "some": (Constraint(lower=[-np.inf] * 5 + [0] * 3, upper=np.inf), [(np.eye(S)[5:], 0, np.inf)]),
    "falling": (Constraint(RISES, upper=0), [(RISES, -np.inf, 0)]),
    "moments": (Constraint(moments, equals=[0.3, 0.1]), [(MOMENTS @ PHI, [0.3, 0.1], [0.3, 0.1])]),
    "inequality": (Constraint(moments, upper=[-0.1, 5]), [(MOMENTS @ PHI, -np.inf, [-0.1, 5])]),
    "mixed": (
        [Constraint(at=[0, N - 1], equals=0.2), Constraint(moments, equals=0.4), Constraint(lower=0)],
        [(PHI[[0, -1]], 0.2, 0.2), (MOMENTS[:1] @ PHI, 0.4, 0.4), (np.eye(S), 0, np.inf)],
    ),
}


def quadratic_program(matrix, data, rows):
    found = optimize.minimize(
        lambda r: np.sum((matrix @ r - data) ** 2) / 2,
        np.zeros(S),
        jac=lambda r: matrix.T @ (matrix @ r - data),
        constraints=[optimize.LinearConstraint(*row) for row in rows],
        method="SLSQP",
        options={"ftol": 1e-13},
    )
    assert found.success
    return found.x


QUICK = ("inequality", "mixed")  # Each case solves a thousand programs.


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_constraints_give_the_dense_quadratic_program(name):
    constraints, rows = CASES[name]
    result = solve(A, B, basis=S, constraints=constraints, noise_std=0, samples=10**6, grid=bi.Grid.uniform(0, 1, S))
    exact = quadratic_program(A @ PHI, B, rows)
    assert result.band == "projected"
    assert np.abs(exact - np.linalg.lstsq(A @ PHI, B)[0]).max() > 0.1
    assert_allclose(result.coefficients, exact, atol=1e-3)
    assert (np.abs(result.coefficients - exact) < 4.5 * result.std + 1e-6).all()


def test_with_noise_the_program_is_regularized_and_the_band_obeys_it():
    prior = bi.priors.Penalty(RISES, std=0.1)
    result = solve(A, B, basis=S, constraints=Constraint(lower=0), noise_std=0.1, prior=prior)
    stacked = np.vstack([A @ PHI / 0.1, RISES / 0.1])
    assert_allclose(result.coefficients, optimize.nnls(stacked, np.r_[B / 0.1, np.zeros(S - 1)])[0], atol=2e-3)
    assert result.interval(0.999)[0].min() > -1e-12


@pytest.mark.parametrize("y", [-1, -30])
def test_a_bound_truncates_the_posterior_and_does_not_clip_it(y):
    options = {"noise_std": 1, "prior": bi.priors.Gaussian(std=1), "constraints": Constraint(lower=0), "samples": 1000}
    result = solve(np.ones((1, 1)), np.array([y]), basis=1, **options)
    exact = stats.truncnorm(-y / 2 / 0.5**0.5, np.inf, y / 2, 0.5**0.5)
    assert result.band == "truncated"
    assert result.at(0) == pytest.approx(0, abs=1e-12)
    assert stats.kstest(result.draw(400, rng=0)[:, 0], exact.cdf).pvalue > 1e-3
    assert_allclose([result.mean[0], result.std[0]], [exact.mean(), exact.std()], rtol=0.15)


def test_inequalities_with_an_equality_match_rejection_sampling():
    rng, matrix, data = np.random.default_rng(0), np.tri(4), np.array([0.3, 0.1, 1.0, 0.8])
    constraints = [Constraint(lower=0, upper=0.8), Constraint([1, 1, 0, 1], equals=1)]
    result = solve(matrix, data, basis=4, noise_std=0.5, prior=bi.priors.Gaussian(std=1), constraints=constraints)
    covariance, row = np.linalg.inv(matrix.T @ matrix / 0.25 + np.eye(4)), np.array([1, 1, 0, 1])
    x = rng.multivariate_normal(covariance @ matrix.T @ data / 0.25, covariance, 10**6)
    x += np.outer(1 - x @ row, covariance @ row / (row @ covariance @ row))
    x = x[((x >= 0) & (x <= 0.8)).all(axis=1)]
    assert_agrees(draws_of(result.to_arviz()), x.mean(axis=0), x.std(axis=0))


def test_an_equality_with_many_rows():
    def mirror(i, j):  # Odd about the middle, so that Lx = 0 leaves the even functions.
        return np.sin(2 * np.pi * (i % 4 + 1) * (T[j] - 0.5))

    R = bi.subspace.reduce_penalty(mirror, shape=(10**6, N), basis=S, samples=10**6, rng=0)
    result = solve(A, B + 0.1, basis=S, constraints=Constraint(R, equals=0), noise_std=0)
    rows = [((np.eye(S) - np.eye(S)[::-1])[: S // 2], 0, 0)]
    assert_allclose(result.coefficients, quadratic_program(A @ PHI, B + 0.1, rows), atol=5e-3)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_constraints_that_cannot_be_met_are_refused_in_any_units(unit):
    with pytest.raises(InputError, match="cannot be met"):
        solve(A, unit * B, basis=S, constraints=[Constraint(lower=unit), Constraint(moments, upper=unit / 2)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Constraint(at=[0, 1], equals=[0, 1]), "cannot be met"),
        (lambda: Constraint(lower=1, upper=0), "cannot be met"),
        (lambda: Constraint(), "needs either"),
        (lambda: Constraint(equals=0, lower=0), "needs either"),
        (lambda: Constraint(RISES, at=0, equals=0), "not both"),
        (lambda: Constraint(MOMENTS, equals=0), "acts on the coefficients"),
        (lambda: Constraint(lower=[0, 1]), "8 rows and 2 bounds"),
        (lambda: Constraint(lambda i, j: j == N, equals=0), "sparse row"),
        (lambda: Constraint(lambda i, j: j * np.nan, equals=0), "constraint's L.* returned NaN"),
        (lambda: (RISES, 0), "Constraint objects"),
    ],
)
def test_bad_constraints(make, message):
    with pytest.raises(InputError, match=message):
        solve(A, B, basis=S, constraints=make())
