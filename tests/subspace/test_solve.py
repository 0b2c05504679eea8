"""The solver against dense answers, and its result."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesinv as bi
from bayesinv._core.adapters.arviz import to_groups
from bayesinv.gallery import applications
from bayesinv.subspace import PiecewiseLinear, Sampling
from tests.subspace.systems import blur, constant_basis, cosines, linear_basis, midpoints, solve

N, S = 700, 8
A = blur(300, N)
X = np.sin(5 * midpoints(N)) + midpoints(N)
B = A @ X
SQUARE = ["second_derivative", "fox_goodwin", "inverse_heat", "optical_slit"]


def scores(result, exact):
    return np.abs(result.mean - exact[result.indices]) / result.std


@pytest.mark.parametrize(
    ("basis", "phi"),
    [(S, constant_basis(N, S)), (PiecewiseLinear(S), linear_basis(N, S)), cosines(N, S)],
    ids=["constant", "linear", "own"],
)
@pytest.mark.filterwarnings("ignore:.*do not resolve")
def test_each_basis_finds_the_weighted_least_squares_solution(basis, phi):
    weights = np.exp(4 * midpoints(300))
    data = B + 0.01 * np.cos(40 * midpoints(300))
    result = solve(A, data, basis=basis, weights=lambda i: weights[i], noise_std=0)
    root = np.sqrt(weights)
    assert scores(result, phi @ np.linalg.lstsq(root[:, None] * A @ phi, root * data)[0]).max() < 4.5
    assert scores(result, phi @ np.linalg.lstsq(A @ phi, data)[0]).max() > 10


@pytest.mark.parametrize("sampling", ["uniform", "importance", Sampling(sequences="component")], ids=str)
@pytest.mark.parametrize("iterate", [True, False])
def test_other_schemes_find_it_too(sampling, iterate):
    result = solve(A, B, basis=S, sampling=sampling, iterate=iterate, noise_std=0, prior=bi.priors.Smooth(order=1))
    assert scores(result, constant_basis(N, S) @ np.linalg.lstsq(A @ constant_basis(N, S), B)[0]).max() < 4.5
    assert result.std.max() < 0.1


def test_known_noise_gives_the_dense_posterior_about_the_prior_guess():
    rows, guess, L = blur(30, N), np.linspace(2, 3, S), np.diff(np.eye(S), 2, axis=0)
    data = rows @ X + 0.05 * np.random.default_rng(0).standard_normal(30)
    result = solve(rows, data, basis=S, noise_std=0.05, prior=bi.priors.Penalty(L, mean=guess**2, std=0.2))
    image = rows @ constant_basis(N, S)
    covariance = np.linalg.inv(image.T @ image / 0.05**2 + L.T @ L / 0.2**2)
    assert_allclose(
        result.coefficients, guess**2 + covariance @ image.T @ (data - image @ guess**2) / 0.05**2, atol=2e-3
    )
    assert_allclose(result.std, np.sqrt(covariance.diagonal())[result.indices * S // N], rtol=0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Only . of the 30 equations")
def test_the_band_covers_where_the_estimate_of_g_is_mostly_error():
    n, s, prior = 600, 30, bi.priors.Matern(std=1, length=0.2, nu=0.5)
    rows, scores = blur(n, n, width=1.0), []
    for k, r in enumerate(prior.bind(bi.Grid.uniform(0, 1, s)).draw({"prior_std": 1}, 60, np.random.default_rng(0))):
        options = {"prior": prior, "noise_std": 0, "sampling": "uniform", "grid": bi.Grid.uniform(0, 1, s)}
        result = solve(rows, rows @ r.repeat(n // s), basis=s, samples=10**5, rng=k, **options)
        scores.append(np.mean(((result.mean - r) / result.std) ** 2))
    assert 0.7 < np.mean(scores) < 1 + 3 * np.std(scores) / np.sqrt(len(scores))


def test_two_unknowns_have_the_textbook_variances():
    result = solve(np.diag([1.0, 10.0]), np.ones(2), basis=2, noise_std=1, prior=bi.priors.Gaussian(std=1))
    assert_allclose(result.std**2, [1 / 2, 1 / 101], rtol=1e-8)


@pytest.mark.parametrize("m", [40, 2000])
def test_unknown_noise_is_estimated(m):
    rows, noise = blur(m, N), 0.01 * np.random.default_rng(0).standard_normal(m)
    result = solve(rows, rows @ constant_basis(N, S) @ np.arange(S) + noise, basis=S)
    assert result.noise_std == pytest.approx(noise.std(), rel=0.2)


def test_no_basis_gives_tikhonovs_solution_about_the_guess():
    rows, guess = blur(12, N), np.cos(3 * midpoints(N))
    result = solve(
        rows, rows @ X, basis=None, noise_std=0.01, prior=bi.priors.Gaussian(std=0.5), guess=lambda j: guess[j]
    )
    F = rows @ rows.T
    exact = guess + rows.T @ np.linalg.solve(F + 0.01**2 / (N * 0.5**2) * np.eye(12), rows @ (X - guess))
    assert_allclose(result.at(np.arange(N)), exact, atol=5e-3)
    assert_allclose(result.gram, F, atol=2e-3 * F.max())


@pytest.mark.parametrize("name", SQUARE)
def test_the_square_applications_come_near_the_projection(name):
    system, s = getattr(applications, name).system(10**9), 50
    result = bi.subspace.solve(system.entry, system.rhs, shape=system.shape, samples=2 * 10**6, rng=0, executor=1)
    j = (midpoints(100 * s) * 10**9).astype(np.int64)
    truth = system.truth(j)
    projection = truth.reshape(s, -1).mean(axis=1).repeat(100)
    assert np.linalg.norm(result.at(j) - truth) < 1.5 * np.linalg.norm(projection - truth)
    assert result.samples <= 2 * 10**6


@pytest.mark.parametrize("name", [*SQUARE, "contaminant_release", "ring_gravity"])
def test_an_application_is_one_problem_at_every_size(name):
    application = getattr(applications, name)
    problem, system = application(1000, noise=0, m=20), application.system(1000, 20)
    assert_allclose(system.entry(np.arange(20)[:, None], np.arange(1000)), problem.forward.to_dense(), atol=1e-14)
    assert_allclose(system.truth(np.arange(1000)), problem.truth, atol=1e-14)
    assert_allclose(system.rhs(np.arange(20)), problem.data, atol=1e-4 * np.abs(problem.data).max())


def test_the_applications_data_match_closed_forms():
    w, i = midpoints(50), np.arange(50)
    assert_allclose(applications.fox_goodwin.system(50).rhs(i), ((1 + w**2) ** 1.5 - w**3) / 3, atol=1e-12)
    twice_integrated = (1 - np.cos(2 * np.pi * w)) / (2 * np.pi) ** 2 + np.sin(6 * np.pi * w) / (6 * np.pi) ** 2
    assert_allclose(applications.second_derivative.system(50).rhs(i), twice_integrated, atol=1e-13)


@pytest.mark.parametrize("n", [10**12, 2**63 - 1])
@pytest.mark.parametrize("basis", [PiecewiseLinear(S), None], ids=["basis", "none"])
def test_nothing_of_length_n_is_made(n, basis):
    m = n if basis else 6

    def entry(i, j):
        assert i.dtype == j.dtype == np.int64
        assert min(i.min(), j.min()) >= 0
        return (1 + np.cos(np.pi * (i / m - j / n))) / n

    def rhs(i):  # for x = 1, which is in both subspaces
        return 1 + 2 * np.sin(np.pi * (i / m)) / np.pi

    tracemalloc.start()
    result = bi.subspace.solve(entry, rhs, shape=(m, n), basis=basis, noise_std=0, samples=200_000, executor=1, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8
    assert_allclose(result.at([0, n // 2, n - 1]), 1, atol=0.02)


@pytest.mark.parametrize("basis", [S, None])
@pytest.mark.parametrize(("on_a", "on_b"), [(1, 1e-20), (1, 1e20), (1e-20, 1), (1e20, 1e20)])
def test_units_do_not_matter(basis, on_a, on_b):
    rows = slice(None, None, 1 if basis else 25)
    plain, scaled = (solve(a * A[rows], b * B[rows], basis=basis) for a, b in ((1, 1), (on_a, on_b)))
    assert (np.abs(scaled.mean * on_a / on_b - plain.mean) < 0.01 * plain.std).all()
    assert_allclose(scaled.std * on_a / on_b, plain.std, rtol=0.01)


@pytest.mark.parametrize(("rows", "basis", "samples"), [(300, S, 2 * 10**6), (6, None, 10**7)])
def test_extending_equals_one_longer_run_on_any_workers(rows, basis, samples):
    options = {"basis": basis, "noise_std": 0, "prior": bi.priors.Gaussian()}
    first = solve(A[:rows], B[:rows], samples=samples, **options)
    with ThreadPoolExecutor(2) as pool:
        whole = solve(A[:rows], B[:rows], samples=samples + 10**6, executor=pool, **options)
    extended = first.extend(10**6, executor=1)
    assert_array_equal(extended.coefficients, whole.coefficients)
    assert_array_equal(extended.interval(), whole.interval())
    assert first.samples < extended.samples == whole.samples


def test_more_samples_narrow_the_band():
    first = solve(A, B, basis=S, noise_std=0)
    assert np.median(first.extend(15 * 200_000).std / first.std) == pytest.approx(1 / 4, rel=0.2)


def test_progress_is_shown_on_request(capsys):
    solve(A, B, basis=S, progress=True)
    assert "Sampling entries" in capsys.readouterr().err


def test_the_result_goes_to_arviz_and_the_plots():
    import arviz as az

    result = solve(A, B, basis=S, grid=bi.Grid.uniform(0, 5, 16, name="depth"))
    idata = result.to_arviz()
    x = to_groups(idata)["posterior"]["x"]
    assert x.dims == ("chain", "draw", "depth")
    assert_allclose(x.quantile(0.1, ("chain", "draw"), method="weibull"), result.interval(0.8)[0])
    assert len(az.summary(idata, var_names=["coefficients"])) == S
    assert np.isin(result.draw(3, rng=0).round(12), x.values.round(12)).all()
    assert result.plot(draws=3).get_xlabel() == bi.plot.band(idata).get_xlabel() == "depth"
    assert "does not cover the part of x outside the subspace" in repr(result)


def test_indices_of_any_shape_and_immutability():
    system, prior = applications.fox_goodwin.system(10**9), bi.priors.Matern(nu=1.5, length=0.3)
    result = bi.subspace.solve(system.entry, system.rhs, shape=(1e9, 1e9), basis=S, samples=1e5, rng=0, prior=prior)
    assert result.at(0) == result.coefficients[0]
    assert result.at(np.zeros((2, 3), dtype=np.int32)).shape == result.interval(at=[[1] * 3] * 2)[0].shape == (2, 3)
    assert result.at([]).shape == result.interval(at=[])[1].shape == (0,)
    assert_array_equal(pickle.loads(pickle.dumps(result)).mean, result.mean)
    assert not result.coefficients.flags.writeable
    with pytest.raises(AttributeError, match="immutable"):
        result.samples = 0
