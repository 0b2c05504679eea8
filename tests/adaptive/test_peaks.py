"""`assess.peaks`, and the remark of `check` that the data favour peaks or steps."""

import numpy as np
import pytest

import bayesinv as bi
from bayesinv._core.adapters.arviz import from_groups
from bayesinv.assess.structure import of_shape

FWHM = np.sqrt(8 * np.log(2))


def line(t, place, std):
    return np.exp(-0.5 * ((t - place) / std) ** 2)


def of_curves(grid, x, **options):
    """The peaks of made-up draws, shaped `(chain, draw, cell)`."""
    import xarray

    noise, prior = bi.noise.Gaussian(std=1), bi.priors.Gaussian(std=1)
    problem = bi.Problem(np.ones((1, grid.size)), [1.0], grid=grid, noise=noise, prior=prior)
    posterior = xarray.Dataset({"x": (("chain", "draw", "t"), np.array(x))})
    return bi.assess.peaks(problem, from_groups({"posterior": posterior}, {}), **options)


@pytest.mark.parametrize("points", [np.linspace(0, 10, 200), np.linspace(10, 0, 200), np.linspace(1, 3.3, 200) ** 2])
def test_gaussian_lines_have_their_known_measures(points):
    places = np.linspace(2.9, 3.1, 41)
    found = of_curves(bi.Grid(points), [[2 * line(points, p, 0.3) + line(points, 7, 0.5) for p in places]], prob=0.5)
    table = found.table.sort_values("place")
    assert found.count == 2
    assert found.probability[2] == 1
    np.testing.assert_allclose(table["place"], [3, 7], atol=0.005)
    np.testing.assert_allclose(table[["place_low", "place_high"]].iloc[0], [2.95, 3.05], atol=0.005)
    np.testing.assert_allclose(table["width"], FWHM * np.array([0.3, 0.5]), rtol=0.01)
    np.testing.assert_allclose(table["area"], np.sqrt(2 * np.pi) * np.array([0.6, 0.5]), rtol=0.001)


def test_on_a_log_grid_widths_and_areas_are_in_the_logarithm():
    grid = bi.Grid.log(0.01, 100, 200)
    row = of_curves(grid, [[line(np.log(grid.points), np.log(3), 0.5)]]).table.iloc[0]
    np.testing.assert_allclose(row[["place", "width", "area"]], [3, FWHM / 2, np.sqrt(np.pi / 2)], rtol=0.005)


def test_ripples_ends_and_dips_in_a_flat_top_are_not_peaks():
    grid = bi.Grid.uniform(0, 1, 100)
    t = grid.points
    curve = (abs(t - 0.5) < 0.1) - 0.01 * (abs(t - 0.5) < 0.01) + 0.02 * line(t, 0.8, 0.02) + (t < 0.1)
    found = of_curves(grid, [[curve]])
    assert found.count == 1
    np.testing.assert_allclose(found.table.iloc[0][["place", "width"]], [0.5, 0.2], atol=1e-3)
    assert of_curves(grid, [[curve]], prominence=0.015).count == 2


def test_the_number_of_peaks_has_a_distribution_and_each_number_a_table():
    grid = bi.Grid.uniform(0, 1, 50)
    one = 1.0 * (abs(grid.points - 0.3) < 0.1)
    two = one + (abs(grid.points - 0.7) < 0.1)
    found = of_curves(grid, [[one, one, one, two]], count=2)
    assert found.probability.tolist() == [0, 0.75, 0.25, 0]
    assert found.draws["area"].shape == (1, 2)
    assert found.above[[0, 15, 35]].tolist() == [0, 1, 0.25]
    assert "1: 75%" in repr(found)
    with pytest.raises(bi.errors.InputError, match=r"No draw has 3 peaks.*\[1, 2\]"):
        of_curves(grid, [[one, two]], count=3)
    with pytest.warns(bi.errors.BayesinvWarning, match="disagree on the number of peaks"):
        of_curves(grid, [[one] * 100, [two] * 100])


def test_a_flat_curve_has_no_peak():
    found = of_curves(bi.Grid.uniform(0, 1, 10), np.zeros((1, 5, 10)))
    assert found.count == len(found.table) == 0


def test_an_image_and_an_estimate_are_refused():
    problem = bi.gallery.shaw(16, rng=0)
    with pytest.raises(bi.errors.InputError, match="needs draws"):
        bi.assess.peaks(problem, bi.map_estimate(problem))
    axis = bi.Grid.uniform(0, 1, 4)
    with pytest.raises(bi.errors.InputError, match="1-D Grid"):
        bi.assess.peaks(bi.Problem(np.eye(16), problem.data, grid=axis * axis), None)


T = (np.arange(64) + 0.5) / 64


@pytest.mark.parametrize(
    ("truth", "is_favoured"),
    [(1.0 * (T > 0.4), True), (line(T, 0.3, 0.03), True), (np.sin(7 * T), False), (np.exp(T) + np.cos(4 * T), False)],
)
def test_the_data_tell_peaks_and_steps_from_smooth_curves(truth, is_favoured):
    forward = line(T[:, None], T, 0.04) / 6
    problem = bi.Problem(forward, forward @ truth + 0.005 * np.random.default_rng(0).standard_normal(64))
    assert bool(list(of_shape(problem, bi.posterior(problem).mean, {"noise_std": 0.005}))) == is_favoured
