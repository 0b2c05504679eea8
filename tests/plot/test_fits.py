import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesinv as bi
from bayesinv import plot

KNOWN = {"noise": bi.noise.Gaussian(std=1), "prior": bi.priors.Gaussian(std=1)}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_an_image_has_gaps_where_it_is_masked():
    grid = bi.Grid.uniform(0, 1, 8) * bi.Grid.uniform(0, 1, 9)
    data = np.ma.masked_equal(np.arange(72.0).reshape(8, 9), 10)
    problem = bi.Problem(bi.operators.Convolution(np.ones((1, 1)), grid), data, **KNOWN)
    residuals = plot.fit(bi.map_estimate(problem))[1].images[0].get_array()
    assert_allclose(residuals.filled(np.nan), data.filled(np.nan) / 2, atol=1e-9)


def test_a_sinogram_is_shown_against_angle_and_offset():
    side = bi.Grid.uniform(-1, 1, 8)
    radon = bi.operators.Radon(np.arange(0, 180, 20), side * side, bi.Grid.uniform(-2, 2, 10, name="offset"))
    data, _ = plot.fit(bi.map_estimate(bi.Problem(radon, radon @ np.ones((8, 8)), **KNOWN)))
    assert (data.get_ylabel(), data.get_xlabel()) == ("angle (°)", "offset")
    assert_allclose([*data.get_ylim(), *data.get_xlim()], [170, -10, -2, 2])


def test_joined_data_sets_have_their_own_axes_and_places():
    first = bi.Problem(np.eye(2), [2, 4], at=[10, 20], labels={"at": "time"}, **KNOWN)
    axes = plot.fit(bi.map_estimate(bi.joint(a=first, b=first.replace(data=[1, 2], at=[5, 7]))))
    assert [ax.get_title() for ax in axes[0]] == ["a", "b"]
    assert axes[1, 1].get_xlabel() == "time"
    assert_allclose(axes[1, 1].lines[0].get_xydata(), [[5, 0], [7, 0]], atol=1e-9)


def test_complex_data_need_a_column_for_each_part():
    estimate = bi.map_estimate(bi.Problem([[1 + 0j], [1j]], [3, 3j], **KNOWN))
    assert_allclose(plot.fit(estimate)[1, 1].lines[0].get_ydata(), [0, 1], atol=1e-9)
    with pytest.raises(bi.errors.InputError, match="4 axes"):
        plot.fit(estimate, ax=plt.subplots(2)[1])


def test_an_estimate_far_off_the_scale_is_named_and_not_drawn():
    problem = bi.Problem(np.eye(20), np.ones(20), **KNOWN)
    ax = bi.compare(problem, {"wild": lambda _: 1e6 * (-1.0) ** np.arange(20)}).plot()
    assert (ax.lines[-1].get_label(), len(ax.lines[-1].get_xdata())) == ("wild (off the scale)", 0)
