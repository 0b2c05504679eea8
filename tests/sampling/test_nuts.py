"""NUTS against the closed form and quadrature, and how it runs. tests/bridge checks the density of every family."""

import _thread
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal
from scipy import special, stats
from scipy.signal import lfilter

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat, from_groups
from bayesinv.engines.mcmc import nuts
from bayesinv.engines.mcmc.convergence import diagnose, long_tails
from bayesinv.errors import BayesinvWarning, InputError, collect_warnings
from tests.checks import assert_agrees, draws_of

Noise, priors = bi.noise.Gaussian, bi.priors


def blur(n):
    t = (np.arange(n) + 0.5) / n
    matrix = np.exp(-((t[:, None] - t) ** 2) / (2 * 0.03**2)) / (n * 0.03 * np.sqrt(2 * np.pi))
    x = np.exp(-((t - 0.3) ** 2) / 0.005) + 0.6 * np.exp(-((t - 0.7) ** 2) / 0.02)
    return matrix, matrix @ x + 0.01 * np.random.default_rng(0).standard_normal(n)


def hierarchy():
    gamma, jumps = stats.gamma(1, scale=1e4), bi.operators.Difference(128, boundary="zero")
    return bi.Problem(*blur(128), noise=Noise(precision=gamma), prior=priors.Penalty(jumps, precision=gamma))


@pytest.mark.parametrize(
    "make",
    [hierarchy, pytest.param(lambda: bi.Problem(*blur(32)), marks=pytest.mark.slow)],
    ids=["blur-128", "all defaults"],
)
def test_hierarchical_problems_match_the_closed_form(make, capfd):
    problem = make()
    idata = bi.sample(problem, chains=2, method="nuts", rng=0)
    assert capfd.readouterr() == ("", "")
    assert not idata.sample_stats["diverging"].any()
    exact, independent = bi.posterior(problem), bi.sample(problem, 10_000, rng=0)
    assert_agrees(draws_of(idata), exact.mean, exact.std)
    logs, reference = (
        np.log(np.dstack([draws_of(i, name) for name in problem.unknowns])) for i in (idata, independent)
    )
    assert_agrees(logs, reference.mean(axis=(0, 1)), reference.std(axis=(0, 1)))
    assert ess_and_rhat(np.dstack([logs, draws_of(idata)[..., ::8]]))[1].max() < 1.01


def test_counts_with_a_positive_prior_match_quadrature():
    matrix, counts = np.array([[3.0, 1.0], [1.0, 3.0], [2.0, 2.0]]), np.array([7, 0, 3])
    cov = np.array([[1.0, 0.8], [0.8, 1.0]])
    problem = bi.Problem(matrix, counts, noise=bi.noise.Poisson(), prior=priors.Positive(priors.Gaussian(cov=cov)))
    idata = bi.sample(problem, chains=2, rng=0, log_likelihood=True)
    assert idata.posterior.attrs["engine"] == "nuts"
    x = np.stack(np.meshgrid(*[np.arange(0.005, 5, 0.01)] * 2), axis=-1).reshape(-1, 2)
    heights = stats.multivariate_normal(cov=cov).logpdf(x) + stats.poisson.logpmf(counts, x @ matrix.T).sum(axis=1)
    mean = special.softmax(heights) @ x
    assert_agrees(draws_of(idata), mean, np.sqrt(special.softmax(heights) @ (x - mean) ** 2))


def watched(hook=lambda x: None):
    """One unknown whose posterior is N(0.5, 0.5), under a model that calls `hook`."""

    def forward(x):
        hook(x)
        return x

    model = bi.operators.Nonlinear(forward, 1, lambda x: np.eye(1))
    return bi.Problem(model, [1.0], noise=Noise(std=1), prior=priors.Gaussian(std=1))


def quick(problem, draws=40, **options):
    with collect_warnings() as messages:
        return bi.sample(problem, draws, **{"chains": 2, "method": "nuts", "rng": 0, "tune": 30} | options), messages


def test_the_draws_depend_on_the_seed_alone_and_a_longer_run_extends_them():
    problem = bi.Problem(*blur(6), prior=priors.Gaussian())
    draws = draws_of(quick(problem)[0])
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(draws_of(quick(problem, executor=pool)[0]), draws)
    assert_array_equal(draws_of(quick(problem, 20, executor=1)[0]), draws[:, :20])
    assert_array_equal(draws_of(quick(problem, 10, thin=4)[0]), draws[:, 3::4])
    assert not np.array_equal(draws[0], draws[1])


@pytest.mark.slow
def test_a_long_run_moves_to_compiled_code(monkeypatch):
    monkeypatch.setattr(nuts, "_COMPILE_AFTER", 100)
    monkeypatch.setattr(nuts, "_takes_target", lambda _: False)
    assert_agrees(draws_of(bi.sample(watched(), chains=2, rng=0)), 0.5, 0.5**0.5)


@pytest.mark.slow
def test_where_the_model_fails_is_a_counted_rejection():
    def hook(x):
        if x[0] > 1.5:
            raise ArithmeticError("the solver gave up")

    with pytest.warns(BayesinvWarning, match="trajectories were stopped"):
        idata = bi.sample(watched(hook), 1500, chains=2, rng=0)
    assert idata.posterior.attrs["failures"] == idata.sample_stats["failures"].sum() > 0
    assert not idata.sample_stats["diverging"].any()
    exact = stats.truncnorm(-np.inf, 2**0.5, 0.5, 0.5**0.5)
    assert_agrees(draws_of(idata), exact.mean(), exact.std())


def test_a_trajectory_that_meets_a_failure_is_no_divergence():
    def hook(x):
        if x[0] > 1:
            raise ArithmeticError("the solver gave up")

    idata, messages = quick(watched(hook), chains=1)
    assert "trajectories were stopped" in messages[0]
    assert draws_of(idata).max() <= 1
    assert not idata.sample_stats["diverging"].any()


def counting(action, at=2000):
    calls = iter(range(10**9))
    return watched(lambda x: action() if next(calls) == at else None)


def raising(error):
    def action():
        raise error

    return action


@pytest.mark.parametrize("action", [_thread.interrupt_main, raising(KeyboardInterrupt)], ids=["signal", "in the model"])
def test_an_interrupt_returns_the_draws_so_far(action):
    idata, messages = quick(counting(action), 100_000)
    assert "interrupted" in messages[0]
    assert 40 < idata.posterior.sizes["draw"] < 100_000
    assert_array_equal(draws_of(idata)[:, :40], draws_of(quick(watched())[0]))


def test_an_interrupt_on_workers_returns_the_draws_so_far_and_stops_them(monkeypatch):
    finish, longest = nuts._Recorder.record, []

    def record(recorder, index, z):
        longest.append(index)
        if index == 200 and longest.count(200) == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        finish(recorder, index, z)

    whole = draws_of(quick(watched(), 100)[0])
    monkeypatch.setattr(nuts._Recorder, "record", record)
    with ThreadPoolExecutor(2) as pool:
        idata, messages = quick(watched(), 100_000, chains=3, executor=pool)
    assert "interrupted" in messages[0]
    assert max(longest) < 50_000
    assert all((whole == own[:100]).all(axis=(1, 2)).any() for own in draws_of(idata))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_chains_that_leap_from_side_to_side_are_not_doubted():
    def doubted(seed, spreads=1.0):
        rng = np.random.default_rng(seed)
        x = lfilter([1], [1, 0.85], rng.standard_normal((4, 1100, 20)), axis=1)[:, 100:]
        posterior = xarray.Dataset({"x": (("chain", "draw", "cell"), x * np.reshape(spreads, (-1, 1, 1)))})
        return diagnose(from_groups({"posterior": posterior}))

    assert not any(map(doubted, range(3)))
    assert "not converged" in str(doubted(0, [1, 1, 1, 0.5]))


@pytest.mark.parametrize(("std", "is_long"), [(0.5, False), (8, True)])
def test_check_remarks_on_tails_that_one_draw_decides(std, is_long):
    problem = bi.Problem(np.eye(1, 6), [1.0], noise=Noise(std=0.1), prior=priors.LogNormal(priors.Gaussian(std=std)))
    findings = bi.check(problem, bi.sample(problem, 100, method="laplace", rng=0)).findings
    assert any(finding.kind == "long tails" for finding in findings) == is_long


def test_one_draw_above_a_floor_of_zeros_is_no_long_tail():
    x = np.random.default_rng(0).random((1, 300, 2)) * [0, 1]
    x[0, 0] = 100
    assert long_tails(xarray.Dataset({"x": (("chain", "draw", "cell"), x)})) == ["x[1]"]


def test_bounds_on_a_singular_prior_say_why_trajectories_stop():
    prior = priors.Positive(priors.Gaussian(cov=[[1, 0, 1], [0, 1, -1], [1, -1, 2]]))
    _, messages = quick(bi.Problem(np.eye(3), np.zeros(3), noise=Noise(std=1), prior=prior), chains=1)
    assert "covariance is singular" in messages[0]


def test_a_fault_that_is_not_the_models_ends_the_run(monkeypatch):
    monkeypatch.setattr("bayesinv.operators.faults._FIRST_PAUSE", 0)
    calls, fail = iter(range(10**9)), raising(ConnectionError("the server is gone"))
    with pytest.raises(ConnectionError, match="gone"):
        quick(watched(lambda x: fail() if next(calls) >= 300 else None), 1000)


def test_the_model_is_called_by_one_chain_at_a_time():
    busy, clashes = threading.Lock(), []

    def hook(x):
        if not busy.acquire(blocking=False):
            return clashes.append(x)
        threading.Event().wait(1e-4)
        return busy.release()

    quick(watched(hook), 10, executor=1)
    assert not clashes


@pytest.mark.parametrize(
    ("options", "message"),
    [({"target_accept": 1}, "target_accept"), ({"tune": 0}, "tune"), ({"checkpoint": "run.npz"}, "no option")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        quick(watched(), **options)


def test_a_black_box_is_refused():
    problem = watched().replace(forward=bi.operators.Nonlinear(np.sin, 1))
    with pytest.raises(InputError, match="jacobian or adjoint"):
        bi.sample(problem, method="nuts")
