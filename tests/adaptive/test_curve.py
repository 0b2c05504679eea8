"""`Adaptive` on a 1-D grid, as a user meets it."""

import numpy as np
import pytest

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat
from tests.checks import draws_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(ESS|R-hat):bayesinv.errors.BayesinvWarning")

AT = np.linspace(0, 1, 50)


def doublet(t):
    return np.exp(-0.5 * ((t - 0.4) / 0.03) ** 2) + 0.6 * np.exp(-0.5 * ((t - 0.55) / 0.03) ** 2)


def blurred(grid=None, **options):
    def operator(cells):
        return bi.operators.Fredholm(lambda s, t: 10 * np.exp(-0.5 * ((s - t) / 0.04) ** 2), at=AT, grid=cells)

    fine, grid = bi.Grid.uniform(0, 1, 1000), grid or bi.Grid.uniform(0, 1, 60)
    data = operator(fine) @ doublet(fine.points) + 0.01 * np.random.default_rng(0).standard_normal(len(AT))
    options = {"prior": bi.priors.Adaptive(lower=0), "truth": doublet(grid.points)} | options
    return bi.Problem(operator(grid), data, **options)


def quick(problem, draws=200, **options):
    return bi.sample(problem, draws, **({"chains": 1, "rng": 0, "executor": 1, "tune": 100} | options))


def error(problem, idata):
    return np.linalg.norm(draws_of(idata).mean(axis=(0, 1)) - problem.truth) / np.linalg.norm(problem.truth)


@pytest.fixture(scope="module")
def fitted():
    problem = blurred()
    return problem, quick(problem, 500, chains=2)


def test_the_floor_is_exactly_zero_and_the_answer_beats_the_default(fitted):
    problem, idata = fitted
    x = draws_of(idata)
    assert idata.posterior.attrs["engine"] == "adaptive"
    assert x.min() == 0
    floor = x[..., problem.truth < 1e-8]
    assert (floor == 0).mean() > 1 / 3
    assert floor.sum() < 0.03 * x.sum()
    assert error(problem, idata) < error(problem, bi.sample(problem.replace(prior=None), 100, rng=0))


def test_it_is_checked_compared_saved_and_drawn(fitted, tmp_path):
    problem, idata = fitted
    assert {finding.kind for finding in bi.check(problem, idata).findings if not finding.is_remark} <= {"convergence"}
    bi.save(idata, tmp_path / "draws.nc")
    np.testing.assert_array_equal(draws_of(bi.load(tmp_path / "draws.nc")), draws_of(idata))
    assert bi.plot.band(idata).collections
    assert len(bi.compare(problem, idata=idata).table) > 1


@pytest.mark.parametrize("function", [bi.map_estimate, bi.posterior, bi.to_pymc])
def test_what_needs_a_density_points_to_sample(function):
    with pytest.raises(bi.errors.InputError, match="sample"):
        function(blurred())


@pytest.mark.parametrize(
    ("data_unit", "operator_unit"), [pytest.param(1e21, 1.0, marks=pytest.mark.slow), (1e-21, 1e12)]
)
def test_the_answer_follows_the_units(fitted, data_unit, operator_unit):
    problem, idata = fitted
    scaled = problem.replace(forward=operator_unit * problem.forward.to_dense(), data=data_unit * problem.data)
    x = draws_of(quick(scaled, 500, chains=2)) * operator_unit / data_unit
    assert_alike(x, draws_of(idata))


def assert_alike(first, second):
    """The two sets of chains have the same means, to within their Monte Carlo errors."""
    variances = [x.var(axis=(0, 1)) / ess_and_rhat(x)[0] for x in (first, second)]
    assert (np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) < 4.5 * np.sqrt(sum(variances))).all()


@pytest.mark.slow
def test_the_answer_converges_on_finer_and_uneven_grids():
    uneven = bi.Grid(np.r_[np.arange(0.5, 250) / 500, 0.5 + np.arange(0.5, 100) / 200])
    found = []
    for grid in (bi.Grid.uniform(0, 1, 240), uneven):
        windows = grid.weights * np.exp(-0.5 * ((grid.points - np.c_[[0.37, 0.4, 0.47, 0.55]]) / 0.015) ** 2)
        found.append(draws_of(quick(blurred(grid), 600, chains=2)) @ windows.T)
    assert_alike(*found)
    np.testing.assert_allclose(*(x.std(axis=(0, 1)) for x in found), rtol=0.35)


def test_an_upper_bound_mirrors_a_lower_one():
    problem = blurred()
    ceiling = problem.forward @ np.full(60, 2.0)
    problem = problem.replace(data=ceiling - problem.data, truth=2 - problem.truth, prior=bi.priors.Adaptive(upper=2))
    x = draws_of(quick(problem))
    assert x.max() == 2
    assert (x[..., :10] == 2).mean() > 1 / 3
    assert np.abs(x.mean(axis=(0, 1)) - problem.truth).max() < 0.15


@pytest.mark.parametrize("upper", [1.05, 1e6, np.where(np.arange(60) < 30, np.inf, 0.7)])
def test_a_second_bound_costs_no_accuracy(fitted, upper):
    problem = blurred(prior=bi.priors.Adaptive(0, upper))
    idata = quick(problem)
    assert (draws_of(idata) <= upper).all()
    assert error(problem, idata) < 1.5 * error(*fitted)


def test_steps_are_sharp():
    truth = np.repeat([-1.0, 0.5, 0.0], [20, 15, 25])
    forward = blurred().forward
    data = forward @ truth + 0.01 * np.random.default_rng(0).standard_normal(len(AT))
    problem = bi.Problem(forward, data, prior=bi.priors.Adaptive(), truth=truth)
    assert error(problem, quick(problem)) < 0.04


def test_complex_data_with_extras_on_a_log_grid():
    grid, rates = bi.Grid.log(1e-3, 1e3, 50), np.geomspace(1e-3, 1e3, 40)
    forward = bi.operators.Fredholm(lambda w, tau: 1 / (1 + 1j * w * tau), at=rates, grid=grid)
    truth = np.exp(-(np.log(grid.points) ** 2))
    data = 3 + forward @ truth + 0.005 * np.random.default_rng(0).standard_normal((40, 2)) @ [1, 1j]
    problem = bi.Problem(forward, data, prior=bi.priors.Adaptive(lower=0), extras={"series": 1}, truth=truth)
    idata = quick(problem)
    assert error(problem, idata) < 0.1
    assert draws_of(idata, "series").mean() == pytest.approx(3, abs=0.01)


def test_joined_data_sets_keep_their_own_noise(fitted):
    first = blurred()
    second = first.replace(data=first.data + 0.1 * np.random.default_rng(1).standard_normal(len(AT)))
    idata = quick(bi.joint(fine=first, rough=second))
    assert np.median(draws_of(idata, "noise_std_fine")) == pytest.approx(0.01, rel=0.3)
    assert np.median(draws_of(idata, "noise_std_rough")) == pytest.approx(0.1, rel=0.3)
    assert error(first, idata) < 1.5 * error(*fitted)


def test_pure_noise_gives_a_band_that_reaches_zero():
    problem = blurred().replace(data=np.random.default_rng(0).standard_normal(len(AT)))
    assert (np.quantile(draws_of(quick(problem)), 0.025, axis=(0, 1)) == 0).mean() > 0.9


def test_one_cell_and_one_reading():
    problem = bi.Problem([[1.0]], [5.0], noise=bi.noise.Gaussian(std=0.1), prior=bi.priors.Adaptive(lower=0))
    x = draws_of(quick(problem))
    assert x.mean() == pytest.approx(5, abs=0.05)
    assert x.std() == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("noise", [None, bi.noise.StudentT(nu=4)])
def test_a_run_resumes_to_the_same_draws_on_any_number_of_cores(noise, tmp_path):
    problem, options = blurred(noise=noise), {"chains": 2, "tune": 20, "moves": 30}
    with pytest.warns(bi.errors.BayesinvWarning):
        whole = quick(problem, 70, **options)
    with pytest.warns(bi.errors.BayesinvWarning):
        quick(problem, 30, checkpoint=tmp_path / "run", **options)
    with pytest.warns(bi.errors.BayesinvWarning):
        resumed = quick(problem, 70, checkpoint=tmp_path / "run", executor=1 if noise else 2, **options)
    np.testing.assert_array_equal(draws_of(resumed), draws_of(whole))


def test_draws_from_the_prior_keep_their_bounds_and_touch_them():
    x = blurred(prior=bi.priors.Adaptive(-1, 2)).prior.draw({}, 200, np.random.default_rng(0))
    assert x.shape == (200, 60)
    assert x.min() == -1 < x.max() <= 2


def test_the_advice_for_data_that_are_all_zero_can_be_followed():
    with pytest.raises(bi.errors.InputError, match="state the std of the noise"):
        quick(blurred().replace(data=np.zeros(len(AT))))
    problem = blurred(noise=bi.noise.Gaussian(std=0.01)).replace(data=np.zeros(len(AT)))
    assert np.median(draws_of(quick(problem))) < 0.01
