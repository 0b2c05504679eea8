"""Labelled arrays are matched by their labels, and quantities are converted. Bare arrays give the right answers."""

import pickle

import astropy.units
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesinv as bi
from bayesinv.errors import InputError
from bayesinv.noise import Gaussian

RNG = np.random.default_rng(0)
T = (np.arange(40) + 0.5) / 40
A = np.exp(-((T[:, None] - T) ** 2) / 0.005) / 5
Y = A @ np.sin(6 * T) + RNG.normal(0, 0.01, 40)
BARS = np.linspace(0.005, 0.03, 40)
PRIOR = bi.priors.Matern(std=1, length=0.3)
GY, GX = bi.Grid.uniform(0, 1, 12, "y"), bi.Grid.uniform(0, 2, 12, "x")
BLUR = bi.operators.Convolution(np.outer([1, 2, 1], [1, 4, 6, 4, 1]) / 64, GY * GX)
PIXELS, LEVELS = RNG.normal(size=(12, 12)), RNG.uniform(0.1, 0.5, (12, 12))


def mean(forward=A, data=Y, prior=PRIOR, **noise):
    return bi.posterior(bi.Problem(forward, data, prior=prior, noise=Gaussian(**noise))).mean


def image(values):
    return xr.DataArray(values, {"y": GY.points, "x": GX.points})


@pytest.fixture(params=["pint", "astropy"], scope="module")
def u(request):
    return pint.UnitRegistry() if request.param == "pint" else astropy.units


@pytest.mark.parametrize("change", [lambda a: a.T, lambda a: a[::-1], lambda a: a[:, ::-1].T.drop_vars("y")])
def test_an_image_is_matched_with_the_grid_by_name_and_coordinate(change):
    right = mean(BLUR, PIXELS, std=LEVELS)
    assert_allclose(mean(BLUR, change(image(PIXELS)), std=image(LEVELS)), right)
    assert_allclose(mean(BLUR, PIXELS, std=change(image(LEVELS))), right)
    problem = bi.Problem(
        BLUR,
        PIXELS,
        truth=change(image(LEVELS)),
        prior=bi.priors.Positive(bi.priors.Gaussian(mean=change(image(LEVELS)))),
    )
    assert_allclose(problem.truth, LEVELS)
    assert_allclose(problem.prior.center, LEVELS.ravel())


def test_bare_error_bars_beside_reordered_data_are_refused():
    with pytest.raises(InputError, match="order is not known"):
        mean(BLUR, image(PIXELS).T, std=LEVELS)
    assert_allclose(mean(BLUR, image(PIXELS).T, std=np.full((12, 12), 0.2)), mean(BLUR, PIXELS, std=0.2))


@pytest.mark.parametrize("index", [None, T, [f"well {i}" for i in range(40)], pd.date_range("2020", periods=40)])
def test_series_are_matched_by_index(index):
    data, bars, right = pd.Series(Y, index), pd.Series(BARS, index), mean(std=BARS)
    assert_allclose(mean(data=data, std=bars[::-1]), right)
    assert_allclose(mean(pd.DataFrame(A, index), data[::-1], std=bars.sample(frac=1, random_state=0)), right)
    assert_allclose(mean(data=data, cov=pd.DataFrame(np.diag(BARS**2), index, index).iloc[::-1, ::-1]), right)
    problem = bi.Problem(A, data, prior=PRIOR, extras={"ramp": pd.Series(T, index)[::-1]})
    assert_allclose(problem.extras["ramp"], T)
    assert_allclose(bi.posterior(problem.replace(noise=Gaussian(std=bars[::-1]), extras=None)).mean, right)
    assert_allclose(problem.replace(data=2 * data[::-1]).data, 2 * Y)


def test_indexes_that_differ_are_refused():
    with pytest.raises(InputError, match="labels of std of Gaussian and of the data differ"):
        mean(data=pd.Series(Y, T), std=pd.Series(BARS, T + 0.5))


def test_data_are_matched_with_the_places_of_the_operator_but_row_numbers_are_not():
    places = np.arange(40.0)
    forward = bi.operators.Fredholm(lambda s, t: np.exp(-((s - t) ** 2)), places, bi.Grid.uniform(0, 40, 20))
    assert_allclose(bi.Problem(forward, pd.Series(Y, places)[::-1]).data, Y)
    assert_allclose(bi.Problem(forward, pd.Series(Y, np.arange(40)[::-1])).data, Y)


def test_error_bars_are_converted(u):
    assert_allclose(mean(data=Y * u.V, std=10 * u.mV), mean(std=0.01))
    assert_allclose(mean(data=Y * u.V, std=1000 * BARS * u.mV), mean(std=BARS))
    assert_allclose(mean(data=Y * u.V, cov=np.diag(1e6 * BARS**2) * u.mV**2), mean(std=BARS))
    assert_allclose(mean(data=Y * u.V, precision=0.01 / u.mV**2), mean(std=0.01))
    assert_allclose(mean(data=Y * u.V, std=0.01), mean(std=0.01))


@pytest.mark.parametrize("data", ["volts", "bare"])
def test_units_that_cannot_be_converted_are_refused(u, data):
    with pytest.raises(InputError, match="std of Gaussian is in mA"):
        mean(data=Y * u.V if data == "volts" else Y, std=10 * u.mA)


def test_an_error_bar_in_kelvin_is_one_in_degrees():
    u = pint.UnitRegistry()
    assert_allclose(mean(data=u.Quantity(Y, "degC"), std=10 * u.mK), mean(std=0.01))


def test_the_units_attribute_of_xarray_counts():
    data, bars = xr.DataArray(Y, attrs={"units": "V"}), xr.DataArray(1000 * BARS, attrs={"units": "mV"})
    assert_allclose(mean(data=data, std=bars), mean(std=BARS))


def test_the_prior_and_new_data_are_converted(u):
    prior = bi.priors.Matern(mean=200 * u.mA, std=1 * u.A, length=0.3)
    problem = bi.Problem(A * u.V / u.A, Y * u.V, prior=prior, noise=Gaussian(std=10 * u.mV))
    right = mean(prior=bi.priors.Matern(mean=0.2, std=1, length=0.3), std=0.01)
    assert problem.units == {"data": "V", "x": "A"}
    assert_allclose(bi.posterior(pickle.loads(pickle.dumps(problem))).mean, right)
    assert_allclose(bi.posterior(problem.replace(data=1000 * Y * u.mV)).mean, right)


def test_units_reach_results_files_and_plots(u, tmp_path):
    problem = bi.Problem(A * u.V / u.A, Y * u.V, prior=PRIOR, at=T * u.s, labels={"x": "current"})
    bi.save(bi.sample(problem, 20, rng=0), tmp_path / "result.nc")
    idata = bi.load(tmp_path / "result.nc")
    assert idata.posterior["x"].attrs["units"] == "A"
    assert idata.posterior["noise_std"].attrs["units"] == idata.observed_data["y"].attrs["units"] == "V"
    assert bi.plot.band(idata).get_ylabel() == bi.plot.band(bi.posterior(problem)).get_ylabel() == "current (A)"
    top, bottom = bi.plot.fit(problem, idata)
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("data (V)", "at (s)")


def test_masked_quantities_keep_their_mask():
    from astropy.utils.masked import Masked

    mask = np.arange(40) == 3
    for data in (Masked(Y * astropy.units.V, mask), pint.Quantity(np.ma.masked_array(Y, mask), "V")):
        assert_allclose(bi.Problem(A, data).data, Y[~mask])
