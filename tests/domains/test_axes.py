import datetime

import astropy.units
import numpy as np
import pandas as pd
import pint
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesinv as bi
from bayesinv.errors import InputError
from bayesinv.operators import Interpolation

T = np.linspace(400, 4000, 30) + 30 * np.sin(np.arange(30))
AT = np.linspace(600, 3800, 25)
Y = np.sin(AT / 700) + 0.01 * np.random.default_rng(0).standard_normal(25)
NOISE = bi.noise.Gaussian(std=0.01)
DATES = pd.date_range("2020-01-01", periods=40)


def kernel(s, t):
    return np.exp(-(((s - t - 50) / 200) ** 2)) / 350


@pytest.mark.parametrize(
    "prior",
    [
        bi.priors.Matern(length=500.0),
        bi.priors.Matern(length=500.0, boundary="reflect"),
        bi.priors.Smooth(2),
        bi.priors.Smooth(1, boundary="zero"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("make", [lambda grid: bi.operators.Fredholm(kernel, AT, grid), lambda g: Interpolation(AT, g)])
def test_a_falling_axis_gives_the_mirror_image(prior, make):
    up, down = (bi.posterior(bi.Problem(make(bi.Grid(t)), Y, noise=NOISE, prior=prior)) for t in (T, T[::-1]))
    assert_array_equal(down.grid.points, T[::-1])
    assert_allclose(down.mean[::-1], up.mean, atol=1e-7)
    assert_allclose(down.std[::-1], up.std, rtol=1e-5)
    assert_allclose(down.at([1000.0, 3000.0]).mean, up.at([1000.0, 3000.0]).mean, atol=1e-7)


def test_the_gradient_on_a_falling_axis_is_the_mirror_image():
    x = np.sin(T / 700)
    assert_allclose((bi.Grid(T[::-1]).gradient() @ x[::-1])[::-1], bi.Grid(T).gradient() @ x)


def test_points_that_turn_back_are_refused():
    with pytest.raises(InputError, match="index 2"):
        bi.Grid([4.0, 3.0, 3.5, 1.0])


@pytest.mark.parametrize(
    "dates",
    [DATES, DATES.to_numpy(), list(DATES.date), DATES.tz_localize("UTC"), DATES.to_period("D"), pd.Series(DATES)],
    ids=["index", "numpy", "date", "zone", "period", "series"],
)
def test_dates_make_a_grid_in_days(dates):
    grid = bi.Grid(dates)
    assert_array_equal(grid.points, DATES.to_numpy())
    assert_allclose(grid.weights, 1)
    assert grid.is_uniform
    assert grid.describe(3) == "2020-01-04"
    assert_allclose(Interpolation(["2020-01-03 12:00"], grid) @ np.arange(40.0), 2.5)


@pytest.mark.parametrize("span", [pd.Timedelta(hours=120), datetime.timedelta(days=5), np.timedelta64(5, "D")])
def test_a_length_may_be_a_time_span(span):
    y = np.sin(np.arange(40) / 5)
    dated, plain = (
        bi.posterior(bi.Problem(np.eye(40), y, noise=NOISE, grid=bi.Grid(t), prior=bi.priors.Matern(length=length)))
        for t, length in ((DATES, span), (np.arange(40.0), 5.0))
    )
    assert_allclose(dated.std, plain.std)
    assert_allclose(dated.at(DATES[3:5] + pd.Timedelta(hours=6)).mean, plain.at([3.25, 4.25]).mean)


def test_dates_and_numbers_mix_in_a_table():
    grid = bi.Grid(DATES, "date") * bi.Grid.uniform(0, 10, 5, "depth")
    x = grid.points[..., 0] + 100 * grid.points[..., 1]
    table = pd.DataFrame({"depth": [2.0, 7.5], "well": ["a", "b"], "date": DATES[[4, 9]]})
    assert_allclose(Interpolation(table, grid) @ x, [204, 759])
    assert_allclose(Interpolation([(DATES[4], 2.0)], grid) @ x, [204])
    assert_array_equal(bi.priors.Matern(length=(pd.Timedelta(days=3), 2.0)).bind(grid).lengths, [3, 2])
    assert bi.Grid.uniform(DATES[0], DATES[4], 2) == bi.Grid(DATES[[1, 3]])


@pytest.mark.parametrize("units", [pint.get_application_registry(), astropy.units], ids=["pint", "astropy"])
def test_lengths_and_places_are_converted(units):
    grid = bi.Grid.uniform(0 * units.km, 2000 * units.m, 10, "depth")
    assert grid.axes[0].label == "depth (km)"
    assert bi.Grid(grid.points * units.km).units == ("km",)
    assert bi.priors.Matern(length=300 * units.m).bind(grid).scales["prior_length"] == pytest.approx(0.3)
    assert_allclose(Interpolation(np.array([700.0]) * units.m, grid) @ grid.points, 0.7)
    with pytest.raises(InputError, match="cannot be converted"):
        bi.priors.Matern(length=3 * units.s).bind(grid)
    with pytest.raises(InputError, match="has no unit"):
        bi.priors.Matern(length=3 * units.m).bind(bi.Grid(T))


def test_dates_and_numbers_are_not_taken_for_each_other():
    with pytest.raises(InputError, match="holds numbers"):
        Interpolation([3.0], bi.Grid(DATES))
    with pytest.raises(InputError, match="no dates"):
        bi.priors.Matern(length=pd.Timedelta(days=1)).bind(bi.Grid(T))
    with pytest.raises(InputError, match="index 1 is missing"):
        bi.Grid(pd.to_datetime(["2020-01-01", None]))
