import json

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import sparse, stats

import bayesinv as bi
from bayesinv._core.adapters.arviz import from_groups, to_groups
from bayesinv._summary import summarize
from bayesinv.engines.gaussian.exact import draws
from bayesinv.engines.mcmc.convergence import diagnose
from bayesinv.errors import BayesinvWarning, InputError, TooLargeError
from tests.cases import GAUSSIAN_CASES
from tests.checks import assert_agrees, assert_close, draws_of

GRID = bi.Grid.uniform(0, 1, 20, name="depth")
FORWARD = bi.operators.Fredholm(lambda s, t: np.exp(-20 * (s - t) ** 2), np.linspace(0, 1, 40), GRID)
TRUTH = np.sin(3 * GRID.points)
DATA = FORWARD @ TRUTH + 0.01 * np.random.default_rng(0).standard_normal(40)
PROBLEM = bi.Problem(FORWARD, DATA, truth=TRUTH, derived={"peak": np.max, "square": np.square})


@pytest.fixture(scope="module")
def idata():
    return bi.sample(PROBLEM, 300, rng=0, predictive=True, log_likelihood=True)


def test_arviz_takes_the_result(idata):
    names = ["noise_std", "prior_std", "prior_length", "peak"]
    assert list(az.summary(idata, var_names=names).index) == names
    loo = az.loo(idata)
    assert 2 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 12
    assert az.plot_trace(idata, var_names=["noise_std"]) is not None
    plt.close("all")


def test_variables_and_record(idata):
    posterior = idata.posterior
    assert posterior["x"].dims == posterior["square"].dims == ("chain", "draw", "depth")
    assert_close(posterior["depth"].values, GRID.points)
    assert_close(posterior["peak"].values, posterior["x"].values.max(axis=-1))
    assert_close(idata.observed_data["y"].values, DATA)
    assert (posterior.attrs["engine"], posterior.attrs["exact"], posterior.attrs["seed"]) == ("exact", 1, "0")
    assert posterior.attrs["prior_boundary"] == "free"
    assert json.loads(posterior.attrs["settings"])["draws"] == 300


def test_log_likelihood_and_replicates(idata):
    noise = stats.norm(draws_of(idata) @ FORWARD.to_dense().T, draws_of(idata, "noise_std"))
    assert_close(idata.log_likelihood["y"].values, noise.logpdf(DATA))
    assert_agrees((idata.posterior_predictive["y"].values - noise.mean()) / noise.std(), np.zeros(40), np.ones(40))


def test_correlated_readings_are_scored_given_the_others():
    case = GAUSSIAN_CASES[2]
    result = bi.sample(case.problem, 1, chains=1, rng=0, log_likelihood=True)
    residual = case.problem.data - case.A @ draws_of(result)[0, 0]
    whole = stats.multivariate_normal(cov=case.noise_cov).logpdf(residual)
    others = stats.multivariate_normal(cov=case.noise_cov[1:, 1:]).logpdf(residual[1:])
    assert result.log_likelihood["y"].values[0, 0, 0] == pytest.approx(whole - others)


def test_a_seed_fixes_the_draws_whoever_makes_them(idata, dask_client):
    for executor in (1, dask_client):
        np.testing.assert_array_equal(draws_of(bi.sample(PROBLEM, 300, rng=0, executor=executor)), draws_of(idata))
    assert_close(draws_of(bi.sample(PROBLEM, 100, rng=0)), draws_of(idata)[:, :100])


def test_the_recorded_seed_repeats_a_run():
    problem = GAUSSIAN_CASES[0].problem
    first = bi.sample(problem, 5, rng=np.random.default_rng())
    np.testing.assert_array_equal(
        draws_of(bi.sample(problem, 5, rng=int(first.posterior.attrs["seed"]))), draws_of(first)
    )


def test_draws_stream_to_disk_in_single_precision(idata, tmp_path):
    stored = bi.sample(PROBLEM, 300, rng=0, dtype="float32", store=tmp_path / "draws.nc")
    np.testing.assert_array_equal(draws_of(stored), draws_of(idata).astype("float32"))
    assert [path.name for path in tmp_path.iterdir()] == ["draws.nc"]
    with pytest.raises(InputError, match="exists"):
        bi.sample(PROBLEM, store=tmp_path / "draws.nc")


@pytest.mark.parametrize(("name", "dim"), [("x", "x_"), ("q (1/Å)", "q (1∕Å)"), ("chain", "chain_")])
def test_any_axis_name_can_be_used(name, dim):
    problem = GAUSSIAN_CASES[0].problem.replace(grid=bi.Grid.uniform(0, 1, 12, name=name))
    result = bi.sample(problem, 10, rng=0)
    assert result.posterior["x"].dims[2] == dim
    assert bi.plot.band(result).get_xlabel() == name
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tune": 5}, "no option 'tune'"),
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"draws": 0}, "draws"),
        ({"rng": 0.5}, "rng"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        bi.sample(PROBLEM, **options)


def test_too_many_draws_are_refused_before_allocating():
    with pytest.raises(TooLargeError, match=r"float32.*store="):
        bi.sample(PROBLEM, 10**12)


def test_a_failing_derived_quantity_does_not_lose_the_draws():
    problem = GAUSSIAN_CASES[0].problem
    with pytest.warns(BayesinvWarning, match="'bad' is left out"):
        assert "x" in bi.sample(problem.replace(derived={"bad": lambda x: x[99]}), 5, rng=0).posterior
    with pytest.warns(BayesinvWarning, match="'typo' is left out"):
        assert "x" in bi.sample(problem.replace(derived={"typo": lambda x: x.summ()}), 5, rng=0).posterior
    with pytest.warns(BayesinvWarning, match="not finite in 20 of 20"):
        bi.sample(problem.replace(derived={"root": lambda x: np.sqrt(-x @ x)}), 5, rng=0)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x: x * (np.arange(4) > 0)[:, None, None], "Chain 0 is stuck"),
        (lambda x: x + np.arange(4)[:, None, None], "not converged"),
        (lambda x: np.repeat(x[:, ::30], 30, axis=1), "effective sample size (ESS) is only"),
    ],
)
def test_faulty_chains_get_a_complaint(idata, fault, message):
    posterior = to_groups(idata)["posterior"][["x"]]
    assert diagnose(from_groups({"posterior": posterior})) == []
    faulty = from_groups({"posterior": posterior.copy(data={"x": fault(posterior["x"].values)})})
    assert message in str(diagnose(faulty))


def test_pictures_show_the_results(idata):
    posterior, estimate = bi.posterior(PROBLEM), bi.map_estimate(PROBLEM)
    lines = {line.get_label(): line.get_ydata() for line in posterior.plot(draws=3).lines}
    assert_close(lines["posterior mean"], posterior.mean)
    assert_close(lines["truth"], TRUTH)
    assert_close(estimate.plot().lines[0].get_ydata(), estimate.x)
    for result in (idata, posterior, estimate):
        residuals = bi.plot.fit(PROBLEM, result)[1].lines[0].get_ydata()
        assert 0.7 < residuals.std() < 1.1
    with pytest.raises(InputError, match="another problem"):
        bi.plot.fit(PROBLEM.replace(data=2 * DATA), idata)
    plt.close("all")


def test_an_interrupt_keeps_the_early_draws_of_every_length(monkeypatch):
    monkeypatch.setattr(draws, "_TASK_DRAWS", 4)  # as for a large problem
    whole, blocks, made = bi.sample(PROBLEM, 200, rng=0), draws.Task.blocks, []

    def interrupted(task, *arguments):
        made.extend(task.slots)
        if len(made) > 400:
            raise KeyboardInterrupt
        return blocks(task, *arguments)

    monkeypatch.setattr(draws.Task, "blocks", interrupted)
    with pytest.warns(BayesinvWarning, match="interrupted"):
        part = draws_of(bi.sample(PROBLEM, 200, rng=0))
    assert part.shape[1] >= 50
    assert np.array_equal(part, draws_of(whole)[:, : part.shape[1]])


def test_a_band_from_few_draws_covers_what_it_says():
    size = 20_000
    problem = bi.Problem(
        sparse.eye_array(size), np.zeros(size), noise=bi.noise.Gaussian(std=1), prior=bi.priors.Gaussian(std=1)
    )
    lo, hi = summarize(bi.sample(problem, 25, rng=0), 0.95).band
    covered = np.diff(stats.norm.cdf([lo, hi], scale=0.5**0.5), axis=0)
    assert abs(covered.mean() - 0.95) < 0.003  # the default quantiles of NumPy give 0.93
