"""`batch` against one posterior at a time."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesinv as bi
from bayesinv.engines.gaussian.exact import batch as batches
from bayesinv.engines.gaussian.exact.stacked import Shared, Stack
from bayesinv.errors import InputError
from bayesinv.noise import Gaussian
from bayesinv.operators import Convolution, Difference, Parametric
from bayesinv.priors import Matern, Penalty, Smooth
from tests.checks import assert_close, draws_of
from tests.cluster import dask_client  # noqa: F401

T = (np.arange(25) + 0.5) / 25
GAMMA = stats.gamma(1, scale=1e4)


def blur(width=0.06):
    return np.exp(-((np.linspace(0, 1, 40)[:, None] - T) ** 2) / (2 * width**2)) / 4


def data_sets(forward, count, spread=1.0):
    """Of different sizes, noise levels and wavelengths."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, forward.shape[1])
    clean = (forward @ np.sin(np.outer(t, rng.uniform(1, 14, count)))).T
    noisy = clean + 10 ** rng.uniform(-2.5, -1, (count, 1)) * rng.standard_normal(clean.shape)
    return noisy * np.geomspace(1 / spread, spread, count)[:, None]


MODELS = {
    "defaults": (blur(), {}, 1e12, True),
    "known": (blur(), {"noise": Gaussian(std=0.1), "prior": Matern(mean=1, std=1, length=0.2)}, 1, True),
    "length alone": (blur(), {"noise": Gaussian(std=0.1), "prior": Matern(std=1)}, 1, True),
    "noise known": (blur(), {"noise": Gaussian(std=np.linspace(0.1, 0.2, 40)), "prior": Smooth()}, 1, True),
    "prior known": (blur(), {"prior": Smooth(1, std=3)}, 1, True),
    "gamma": (blur(), {"noise": Gaussian(precision=GAMMA), "prior": Penalty(Difference(25), precision=GAMMA)}, 1, True),
    "baseline": (blur(), {"prior": Matern(length=0.2), "extras": {"baseline": 1}}, 10, True),
    "image": (Convolution(np.ones((3, 3)) / 9, (12, 11)), {"prior": Smooth(1)}, 10, True),
    "few readings": (blur()[::8], {"prior": Matern(length=0.2)}, 1, False),
    "bounded": (blur(), {"noise": Gaussian(std=stats.uniform(0.01, 0.04)), "prior": Smooth()}, 1, False),
    "narrow": (blur(), {"noise": Gaussian(std=stats.lognorm(0.01, scale=0.03)), "prior": Smooth()}, 1, False),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_data_set_gets_its_own_posterior(name):
    forward, model, spread, together = MODELS[name]
    data = data_sets(forward, 4, spread)
    problem = bi.Problem(forward, np.zeros(data.shape[1]), **model)
    found = bi.batch(problem, data)
    lo, hi = found.interval(0.9)
    assert np.isfinite(Stack(Shared(problem), data, 0).error).all() or not together
    assert found.tolerance < 1e-4
    for i, y in enumerate(data):
        one = bi.posterior(problem.replace(data=y))
        assert np.abs((found.mean[i] - one.mean) / one.std).max() < 2e-5
        np.testing.assert_allclose(found.std[i], one.std, rtol=2e-5)
        assert found.log_evidence[i] == pytest.approx(one.log_evidence, abs=2e-5)
        assert np.abs((np.array([lo[i], hi[i]]) - one.interval(0.9)) / one.std).max() < 1e-3
        assert {k: v[i] for k, v in found.scales.items()} == pytest.approx(batches._typical(one), rel=1e-4, abs=0)
    assert_close(found[-1].std, one.std)


def test_each_data_set_has_its_own_operator_parameter():
    x, rng = np.where(np.abs(T - 0.5) < 0.2, 1.0, 0.0), np.random.default_rng(0)
    data = [blur(width) @ x + 0.003 * rng.standard_normal(40) for width in (0.04, 0.08)]
    prior = bi.priors.Gaussian(mean=x, std=0.01)
    problem = bi.Problem(Parametric(blur, width=stats.uniform(0.02, 0.1)), data[0], prior=prior)
    assert bi.batch(problem, data).scales["width"] == pytest.approx([0.04, 0.08], rel=0.03)


def test_masked_and_complex_readings():
    forward, mask = blur() * np.exp(1j * T), np.arange(40) % 7 == 0
    data = np.ma.masked_array(data_sets(forward, 3), np.tile(mask, (3, 1)))
    problem = bi.Problem(forward, data[0], prior=Smooth())
    assert_close(bi.batch(problem, list(data)).mean[2], bi.posterior(problem.replace(data=data[2])).mean, 1e-6)
    data[1, 3] = np.ma.masked
    with pytest.raises(InputError, match="Data set 1 masks"):
        bi.batch(problem, data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(40), "first axis"),
        (np.ones((40, 3)), "transpose"),
        (np.ones((0, 40)), "one or more"),
        (np.ones((2, 40)) * 1j, "complex"),
        (np.where(np.eye(3, 40, 39), np.nan, 1), r"index \(0, 39\)"),
        (data_sets(blur(), 3) * [[1], [1], [0]], "Data set 2: The data are all zero"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(InputError, match=message):
        bi.batch(bi.Problem(blur(), np.ones(40), prior=Smooth()), data)


@pytest.mark.slow
def test_a_cluster_gives_the_same_batch_and_the_same_draws(dask_client, monkeypatch):  # noqa: F811
    monkeypatch.setattr(batches, "_TASK_SETS", 16)
    data = data_sets(blur(), 50)
    problem = bi.Problem(blur(), data[0])
    here, there = (bi.batch(problem, data, executor=executor) for executor in (1, dask_client))
    np.testing.assert_array_equal([here.mean, here.std], [there.mean, there.std])
    t = np.linspace(0, 1, 450)
    for forward in (Convolution(np.ones(9) / 9, 450), np.exp(-((t[:, None] - t) ** 2) / 0.02) / 100):
        problem = bi.Problem(forward, data_sets(forward, 1)[0], prior=Matern(length=0.1))
        runs = [draws_of(bi.sample(problem, 600, rng=0, executor=executor)) for executor in (1, 3, dask_client)]
        np.testing.assert_array_equal(runs[0], runs[1])
        np.testing.assert_array_equal(runs[0], runs[2])


@pytest.mark.parametrize("unknown", ["std", "length"])
def test_a_narrow_peak_halfway_between_two_nodes_is_resolved(unknown):
    """Among many data sets that differ only in size, the peak falls everywhere between the nodes."""
    n, sizes = 400 if unknown == "std" else 40, np.geomspace(1, 3, 2000)
    prior = Matern(nu=0.5, **{"std": 1, "length": 0.02} | {unknown: stats.lognorm(1, scale=0.1)})
    y = (
        Matern(std=1, length=0.02, nu=0.5)
        .bind(bi.Grid.uniform(0, 1, n))
        .draw({"prior_std": 1}, 1, np.random.default_rng(0))
    )
    problem = bi.Problem(np.eye(n), y[0], noise=Gaussian(std=0.01), prior=prior)
    evidence = bi.batch(problem, sizes[:, None] * y).log_evidence
    assert np.abs(np.diff(evidence, 4)).max() < 1e-4  # it is a smooth function of the size


def test_a_data_set_whose_noise_is_fitted_is_named():
    data = np.array([blur(0.15) @ np.sin(3 * T)] * 3) + 1e-4 * np.random.default_rng(0).normal(size=40)
    problem = bi.Problem(blur(0.15), data[0], noise=Gaussian(std=1e-4), prior=bi.priors.Gaussian())
    data[1] = data[0] + blur(0.15) @ (1e6 * np.linalg.svd(blur(0.15))[2][14])
    with pytest.warns(bi.errors.BayesinvWarning, match="In data set 1, .* fit noise"):
        bi.batch(problem, data)


def test_labelled_data_sets_are_matched_to_the_readings():
    data = xr.DataArray(np.random.default_rng(0).normal(size=(3, 40)), {"run": [7, 8, 9], "time": np.arange(40) / 4})
    problem = bi.Problem(blur(), data[0], prior=Smooth(1))
    shuffled = data.isel(time=np.random.default_rng(1).permutation(40)).T
    assert_close(bi.batch(problem, shuffled).mean, bi.batch(problem, data.values).mean, 1e-12)


def test_data_too_large_to_copy_are_refused():
    with pytest.raises(bi.errors.TooLargeError, match="in parts"):
        bi.batch(bi.Problem(blur(), np.ones(40)), np.broadcast_to(1.0, (10**12, 40)))
