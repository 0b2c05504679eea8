"""Priors known by their products, against their dense roots."""

import numpy as np
import pytest
from scipy import sparse

import bayesinv as bi
from bayesinv.domains.grid import mesh, unit_grid
from bayesinv.operators import Difference
from bayesinv.priors import Gaussian, Matern, Penalty, Smooth
from tests.checks import assert_close

LINE, PLANE, SOLID = unit_grid((301,)), bi.Grid.uniform(0, 2, 9) * bi.Grid.log(1, 3, 14), unit_grid((4, 5, 3))
UNEVEN = bi.Grid(np.linspace(1, 2, 200) ** 2)


def differences(shape, order, boundary):
    return 3e-7 * Difference(shape, order, boundary).matrix


FIELDS = [
    *[(Matern(length=0.2, boundary=b), g) for b in ("reflect", "periodic") for g in (LINE, PLANE, SOLID)],
    (Matern(length=[0.2, 3], separable=True), PLANE),
    (Matern(length=0.3, nu=np.inf), UNEVEN * unit_grid((2,))),
    *[(Smooth(k, boundary=b), PLANE) for k in (1, 2, 3) for b in ("reflect", "periodic", "zero")],
    *[(Smooth(k, boundary=b), UNEVEN) for k in (1, 2) for b in ("free", "periodic", "zero")],
    (Smooth(1), SOLID),
    (Smooth(2), unit_grid((70, 4))),
    *[(Penalty(Difference(301, k, b)), LINE) for k in (1, 2) for b in ("free", "zero", "reflect", "periodic")],
    *[(Penalty(differences(PLANE, k, b)), PLANE) for k in (1, 2) for b in ("reflect", "periodic")],
    (Penalty(np.diff(np.eye(301), 3, axis=0)), LINE),
    (Penalty(Difference(301, 1, "periodic"), std=np.linspace(1, 9, 301)), LINE),
    (Penalty(sparse.vstack([Difference(301).matrix, 1e-8 * sparse.eye_array(301)])), LINE),
    (Gaussian(precision=differences(PLANE, 1, "reflect").T @ differences(PLANE, 1, "reflect")), PLANE),
    (Gaussian(std=np.linspace(1, 2, 301)), LINE),
]


@pytest.mark.parametrize(("prior", "grid"), FIELDS, ids=lambda value: repr(value)[:70])
def test_a_field_is_the_dense_prior(prior, grid):
    prior, unit = prior.bind(grid), np.eye(grid.size)
    field, root = prior.fast_field(), prior.root()
    basis, away = field.loads(unit), unit - root.null @ root.null.T
    assert_close(field.from_white(np.eye(field.width)), basis.T)
    assert_close(field.variance, (basis**2).sum(axis=1))
    assert_close(unit - field.null @ field.null.T, away)
    assert_close(field.times(away) @ away, away @ root.matrix @ root.matrix.T @ away, 1e-7)


@pytest.mark.parametrize("nu", [0.02, 0.5, 2.5, 7.3, 30, np.inf])
@pytest.mark.parametrize("shape", [(500,), (5000,), (90, 61), (300, 1, 4)], ids=str)
def test_the_free_matern_field_is_exact_at_any_length(shape, nu):
    grid = unit_grid(shape)
    points, cells = mesh([axis.centers for axis in grid.axes]), np.array([0, grid.size // 3, grid.size - 1])
    spikes = 1.0 * (cells[:, None] == np.arange(grid.size))
    prior = Matern(nu=nu).bind(grid)
    for length in (1e-5, 0.01, 0.1, 1, 300):
        field, expected = prior.fast_field(length), prior.correlation(points[cells], points, length)
        assert_close(field.from_white(field.loads(spikes)), expected, 1e-12)
        assert_close(field.times(spikes), expected, 1e-12)
        assert field.width < 12 * grid.size


def test_draws_on_a_grid_too_large_for_a_matrix():
    prior = Matern().bind(unit_grid((300, 400)))
    x = prior.draw({"prior_std": 2.0, "prior_length": 0.005}, 4, np.random.default_rng(0)).reshape(4, 300, 400)
    z = np.sqrt(5) * 2 / 400 / 0.005
    assert np.mean(x**2) == pytest.approx(4, rel=0.03)
    assert np.mean(x[..., 2:] * x[..., :-2]) == pytest.approx(4 * (1 + z + z**2 / 3) * np.exp(-z), rel=0.05)


@pytest.mark.parametrize("L", [sparse.eye_array(199, 200) - 2 * sparse.eye_array(199, 200, k=1), np.eye(200)[::2]])
def test_a_penalty_that_its_last_cells_cannot_pin_is_left_to_the_dense_root(L):
    assert Penalty(L).bind(unit_grid((200,))).fast_field() is None


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_correlations_with_the_cells_need_no_matrix_of_waves(boundary):
    prior, points = Matern(length=0.3, boundary=boundary).bind(PLANE), np.array([[0.33, 0.2], [1.9, 1.01]])
    assert_close(prior.with_cells(points), prior.correlation(points, mesh([axis.centers for axis in PLANE.axes])))
