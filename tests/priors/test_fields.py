import numpy as np
import pytest
from scipy import special

import bayesinv as bi
from bayesinv.priors.matern import matern
from tests.cases import matern52
from tests.checks import assert_close

Matern, Smooth = bi.priors.Matern, bi.priors.Smooth


def uneven(n):
    """Cells whose size doubles halfway along [0, 1]."""
    edges = np.r_[np.linspace(0, 0.5, 2 * n + 1), np.linspace(0.5, 1, n + 1)[1:]]
    return bi.Grid((edges[1:] + edges[:-1]) / 2)


def covariance(prior, grid):
    root = prior.bind(grid).root().matrix
    return root @ root.T


@pytest.mark.parametrize("nu", [0.5, 1, 1.5, 2.5, 3.2])
def test_matern_correlation(nu):
    z = np.sqrt(2 * nu) * np.array([0.1, 1, 3])
    assert_close(matern(z / np.sqrt(2 * nu), nu), 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z))
    assert_close(matern(np.array([0, 1e-300, 1e9]), nu), [1, 1, 0])


def test_matern_on_products_and_log_grids():
    gx, gy = bi.Grid.uniform(0, 1, 4), bi.Grid.log(1, 100, 5)
    points = np.stack([(gx * gy).points[..., 0], np.log((gx * gy).points[..., 1])], axis=-1).reshape(20, 2)
    assert_close(covariance(Matern(length=2), gx * gy), matern52(points, points, 2))
    product = np.kron(matern52(gx.points, gx.points, 1), matern52(np.log(gy.points), np.log(gy.points), 3))
    assert_close(covariance(Matern(length=(1, 3), separable=True), gx * gy), product)


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
@pytest.mark.parametrize("grid", [bi.Grid.uniform(0, 1, 150), uneven(40)], ids=["even", "uneven"])
def test_matern_boundaries_are_sums_of_images(boundary, grid):
    t, (lo, hi) = grid.points, grid.axes[0].edges[[0, -1]]
    period = (hi - lo) * (1 if boundary == "periodic" else 2)
    images = [t + k * period for k in range(-4, 5)]
    images += [2 * lo - image for image in images] if boundary == "reflect" else []
    summed = sum(matern52(t, image, 0.2) for image in images)
    summed /= np.average(np.diag(summed), weights=grid.weights)
    assert_close(covariance(Matern(length=0.2, boundary=boundary), grid), summed, 1e-5)  # the unresolved waves


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    ("boundary", "wave"), [("free", np.sin), ("zero", np.sin), ("reflect", np.cos), ("periodic", np.sin)]
)
def test_smooth_penalizes_the_integral_of_the_derivative(order, boundary, wave):
    grid = bi.Grid.uniform(0, 3, 600)
    penalty = Smooth(order, boundary=boundary).bind(grid).penalty
    assert ((penalty @ wave(2 * np.pi * grid.points / 3)) ** 2).sum() == pytest.approx(
        1.5 * (2 * np.pi / 3) ** (2 * order), rel=0.012
    )


def test_smooth_in_two_dimensions_is_the_thin_plate():
    grid = bi.Grid.uniform(0, 1, 80) * bi.Grid.uniform(0, 2, 90)
    s, t = np.moveaxis(grid.points, -1, 0)
    prior = Smooth().bind(grid)
    assert ((prior.penalty @ (s * t + t**2).ravel()) ** 2).sum() == pytest.approx(2 * (2 + 4), rel=0.03)
    assert np.abs(prior.penalty @ prior.null).max() < 1e-9
    assert prior.null.shape[1] == 3


@pytest.mark.parametrize("prior", [Matern(), Smooth(1), Smooth(2), Smooth(2, boundary="zero")], ids=str)
def test_mean_and_band_converge_on_uneven_grids(prior):
    def kernel(s, t):
        return np.exp(-((s - t) ** 2) / 0.02)

    at, fine = np.linspace(0, 1, 25), bi.Grid.uniform(0, 1, 150)
    data = bi.operators.Fredholm(kernel, at, fine) @ np.sin(np.pi * fine.points) ** 2
    data = data + 0.003 * np.random.default_rng(0).standard_normal(25)
    points = np.linspace(0.1, 0.9, 33)

    def answer(grid):
        posterior = bi.posterior(bi.Problem(bi.operators.Fredholm(kernel, at, grid), data, prior=prior))
        return np.array([np.interp(points, grid.points, values) for values in (posterior.mean, posterior.std)])

    limit = answer(fine)
    coarse, finer = (np.abs((answer(uneven(n)) - limit) / limit[1]).max() for n in (12, 48))
    assert finer < min(coarse / 2, 0.03)
