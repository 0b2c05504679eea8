import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesinv as bi
from bayesinv import plot
from bayesinv.errors import InputError

PLANE = bi.Grid.uniform(0, 4, 4, name="depth") * bi.Grid.uniform(0, 5, 5, name="$cost")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def denoising(grid):
    """The posterior has half the data as its mean, and variance one half."""
    truth = np.arange(grid.size, dtype=float).reshape(grid.shape)
    model = {"noise": bi.noise.Gaussian(std=1), "prior": bi.priors.Gaussian(std=1)}
    return bi.Problem(np.eye(grid.size), truth.ravel(), grid=grid, truth=truth, **model)


def shown(ax):
    return np.asarray((ax.images or ax.collections)[0].get_array())


def test_image_shows_truth_mean_std_and_draws():
    problem = denoising(PLANE)
    axes = bi.posterior(problem).plot(draws=1)
    assert [ax.get_title() for ax in axes] == ["truth", "posterior mean", "posterior std", "draw 1"]
    assert_allclose(shown(axes[1]), problem.truth / 2, atol=1e-12)
    assert_allclose(shown(axes[2]), np.sqrt(0.5))
    assert axes[0].images[0].get_clim() == axes[3].images[0].get_clim()
    assert (axes[0].get_ylabel(), axes[0].get_xlabel(), axes[0].get_ylim()) == ("depth", r"\$cost", (4, 0))


def test_one_axes_gets_the_estimate_alone_and_a_log_axis_runs_upward():
    estimate, ax = bi.map_estimate(denoising(bi.Grid.log(1, 100, 3) * bi.Grid([0, 1, 3]))), plt.subplots()[1]
    assert estimate.plot(ax=ax) is ax
    assert_array_equal(shown(ax), estimate.x)
    assert ax.get_yscale() == "log"
    assert_allclose(ax.get_ylim(), (1, 100))


def test_a_volume_is_cut_where_asked():
    problem = denoising(bi.Grid.uniform(0, 3, 3, name="z") * PLANE)
    axes = plot.image(bi.map_estimate(problem), slices=[2.9])
    assert axes[0].get_title() == "truth, z = 2.5"
    assert_array_equal(shown(axes[0]), problem.truth[2])


def test_a_wild_panel_does_not_set_the_colours():
    x = np.arange(20.0)
    axes = plot.panels({"truth": x, "good": x / 2, "wild": 1e6 * x}, PLANE)
    assert axes[2].images[0].get_clim() == (0, 19)
    assert axes[2].images[0].colorbar.extend == "max"


def test_section_is_a_line_of_cells_with_its_band():
    posterior = bi.posterior(denoising(PLANE))
    ax = plot.section(posterior, 1.2, axis="depth")
    assert_array_equal(ax.lines[0].get_ydata(), posterior.mean[:, 1])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(heights.max(), posterior.interval(0.95)[1][:, 1].max())


def test_the_labels_of_a_short_logarithmic_axis_do_not_overlap():
    ax = bi.map_estimate(denoising(bi.Grid.log(1, 100, 20))).plot(ax=plt.subplots(figsize=(4, 3))[1])
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels(which="both") if label.get_text()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_bad_requests_are_named():
    estimate = bi.map_estimate(denoising(PLANE))
    with pytest.raises(InputError, match="outside the grid"):
        plot.section(estimate, 7)
    with pytest.raises(InputError, match="for volumes"):
        plot.image(estimate, slices=[1])
    with pytest.raises(InputError, match="2 panels"):
        plot.image(estimate, ax=plt.subplots(3)[1])
