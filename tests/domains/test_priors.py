import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

import bayesinv as bi
from bayesinv import Points
from bayesinv.errors import InputError
from bayesinv.operators import Interpolation
from tests.domains.shapes import DOMAINS, UTM, dense_posterior, matern52, readings, square, triangles, under_a_hill

NOISE = bi.noise.Gaussian(std=0.05)


@pytest.mark.parametrize("name", DOMAINS)
def test_matern_agrees_with_the_dense_formula(name):
    domain = DOMAINS[name]()
    forward, y = readings(domain)
    found = bi.posterior(bi.Problem(forward, y, noise=NOISE, prior=bi.priors.Matern(std=1.0, length=0.4)))
    mean, covariance = dense_posterior(forward.to_dense(), y, 0.05, matern52(domain.points, domain.points, 0.4))
    assert_allclose(found.mean, mean, atol=1e-8)
    assert_allclose(found.std**2, covariance.diagonal(), atol=1e-8)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", DOMAINS)
def test_smooth_agrees_with_the_normal_equations(name, order):
    domain = DOMAINS[name]()
    forward, y = readings(domain)
    problem = bi.Problem(forward, y, noise=NOISE, prior=bi.priors.Smooth(order, std=2.0))
    A, L, found = forward.to_dense() / 0.05, problem.prior.penalty.toarray() / 2, bi.posterior(problem)
    assert domain.size - np.linalg.matrix_rank(L) == 1 + (order - 1) * domain.dimension
    covariance = np.linalg.inv(A.T @ A + L.T @ L)
    assert_allclose(found.mean, covariance @ A.T @ y / 0.05, atol=1e-6)
    assert_allclose(found.std**2, covariance.diagonal(), rtol=1e-6)


@pytest.mark.parametrize(("order", "boundary"), [(1, "free"), (2, "free"), (2, "reflect")])
def test_smoothing_converges_to_that_of_a_fine_grid(order, boundary):
    places = np.random.default_rng(0).uniform(0.1, 0.9, (50, 2))

    def smoothed(domain):
        L, w = bi.priors.Smooth(order, boundary=boundary).bind(domain).penalty, domain.weights.reshape(-1)
        y = np.sin(5 * domain.locations[:, 0]) * np.cos(4 * domain.locations[:, 1])
        return domain.interpolation(places) @ spsolve((L.T @ L / 41**order + sparse.diags_array(w)).tocsc(), w * y)

    fine = smoothed(square(64))
    for make in (triangles, lambda side: triangles(side, power=1.7), lambda side: Points(triangles(side).points)):
        coarse, refined = (np.std(smoothed(make(side)) - fine) / np.std(fine) for side in (10, 30))
        assert refined < min(coarse / 2, 0.025)


@pytest.mark.parametrize("order", [1, 2])
def test_smoothing_on_cells_converges_to_that_on_nodes(order):
    def smoothed(mesh):
        L, w = bi.priors.Smooth(order).bind(mesh).penalty, mesh.weights
        y = np.sin(5 * mesh.points[:, 0]) * np.cos(4 * mesh.points[:, 1])
        return spsolve((L.T @ L / 41**order + sparse.diags_array(w)).tocsc(), w * y)

    fine = triangles(48)
    expected, errors = smoothed(fine), []
    for side in (7, 24):
        mesh = triangles(side, "cells")
        errors.append(np.std(smoothed(mesh) - fine.interpolation(mesh.points) @ expected) / np.std(expected))
    assert errors[1] < min(errors[0] / 2, 0.025)


@pytest.mark.parametrize("order", [1, 2])
def test_pieces_that_touch_at_a_node_are_smoothed_apart(order):
    part = triangles(4)
    cells = np.vstack([part.cells, np.where(part.cells == 0, 15, part.cells + 16)])
    prior = bi.priors.Smooth(order).bind(bi.Mesh(np.vstack([part.nodes, part.nodes + 1]), cells, "cells"))
    assert prior.null.shape[1] == 36 - np.linalg.matrix_rank(prior.penalty.toarray()) == (2, 6)[order - 1]
    assert_allclose(prior.penalty @ prior.null, 0, atol=1e-10)


def test_a_hinge_is_named():
    active = np.ones((5, 9), dtype=bool)
    active[:, 4] = False
    active[1:, 5:] = False
    active[0, 4] = active[:, 8] = True
    with pytest.raises(InputError, match="too thin near"):
        bi.priors.Smooth(2).bind((bi.Grid(np.arange(5)) * bi.Grid(np.arange(9))).where(active))


@pytest.mark.parametrize(
    ("make", "nu", "length", "error"),
    [
        (lambda: triangles(129, jitter=0), 1, 0.3, 1e-12),
        (lambda: under_a_hill(70), 2.5, (0.1, 0.5), 1e-12),
        (lambda: under_a_hill(70), np.inf, 0.1, 1e-12),
        (lambda: triangles(66, offset=UTM), 2.5, (0.1, 0.5), 1e-3),
        (lambda: triangles(66, power=4), 0.5, 0.1, 5e-3),
        (lambda: triangles(66, power=4), 1.5, 0.002, 0.06),
        (lambda: Points(np.random.default_rng(0).random((2100, 3)).repeat(2, axis=0)), 1, 0.3, 5e-3),
        (lambda: bi.Grid(np.geomspace(1, 2, 70)) * bi.Grid(np.geomspace(1, 3, 70)), 2.5, 0.2, 1e-3),
    ],
)
def test_a_large_field_has_the_matern_correlation_and_no_matrix(make, nu, length, error):
    domain, rng = make(), np.random.default_rng(0)
    prior = bi.priors.Matern(nu=nu, length=length).bind(domain)
    field, cells = prior.fast_field(), np.r_[0, 1, 70, rng.integers(domain.size, size=5)]
    spikes = sparse.eye_array(domain.size, format="csr")[cells]
    columns, loads = field.times(spikes.toarray()), field.loads(spikes.toarray())
    assert_allclose(columns, prior.correlation(domain.locations[cells], domain.locations), atol=error, rtol=0)
    assert_allclose(field.variance, 1)
    assert_allclose((loads**2).sum(axis=1), 1)
    assert_allclose(field.from_white(loads), columns, atol=1e-12)
    assert_allclose(field.gram(spikes), columns[:, cells], atol=1e-12)


@pytest.mark.parametrize("shape", [(4, 9, 7), (6, 1, 2)])
def test_many_products_with_the_covariance_of_a_volume(shape):
    first, second, third = (bi.Grid.uniform(0, 1, n) for n in shape)
    grid, lengths = first * second * third, np.array([0.2, 0.5, 1.1])
    field = bi.priors.Matern(length=lengths).bind(grid).fast_field()
    assert_allclose(field.times(np.eye(grid.size)), matern52(grid.locations, grid.locations, lengths), atol=1e-13)


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize(
    "make", [lambda: square(60), lambda: under_a_hill(30), lambda: square(6) * bi.Grid.uniform(0, 1, 9, "z")]
)
def test_the_covariance_of_the_cells_with_a_few_readings(make, count):
    domain, weights = make(), np.random.default_rng(0).normal(size=(count, 50))
    matrix, places = readings(domain, 50)[0].matrix, domain.locations
    profile = None if domain.product else 1 + places[:, 0]
    scales, read = np.ones(domain.size) if profile is None else profile, np.unique(matrix.indices)
    found = np.full((count, domain.size), np.nan)
    prior = bi.priors.Matern(length=0.3, profile=profile).bind(domain)
    for rows, cells, block in prior.fast_field().cross(matrix, weights):
        found[rows, cells] = block
    covariance = scales[read, None] * matern52(places[read], places, 0.3) * scales
    assert_allclose(found, weights @ matrix[:, read] @ covariance, atol=1e-11)


def test_kriging_does_not_depend_on_the_mesh_its_offset_or_its_unit():
    rng = np.random.default_rng(0)
    places, asked = rng.uniform(0.1, 0.9, (15, 2)).repeat(2, axis=0), rng.uniform(0.1, 0.9, (20, 2))
    y = np.sin(4 * places[:, 0]) + rng.normal(0, 0.05, 30)
    both = np.vstack([places, asked])
    mean, covariance = dense_posterior(np.eye(30, 50), y, 0.05, matern52(both, both, 0.4))
    errors = []
    for side, power, offset, scale in ((9, 1, 0, 1), (27, 1, UTM, 500), (40, 1.5, 0, 1e-6)):
        forward = Interpolation(offset + scale * places, triangles(side, power=power, offset=offset, scale=scale))
        problem = bi.Problem(forward, y, noise=NOISE, prior=bi.priors.Matern(std=1.0, length=0.4 * scale))
        found = bi.posterior(problem).at(offset + scale * asked)
        errors.append(np.abs((found.mean - mean[30:]) / np.sqrt(covariance.diagonal()[30:])).max())
    assert max(errors[1:]) < min(errors[0] / 3, 0.1)


def test_a_profile_scales_the_std_of_each_cell():
    domain = under_a_hill(24)
    (forward, y), profile = readings(domain), 1 + 3 * domain.points[:, 0]
    prior = bi.priors.Matern(std=1.0, length=0.4, profile=profile)
    found = bi.posterior(bi.Problem(forward, y, noise=NOISE, prior=prior))
    before = matern52(domain.points, domain.points, 0.4) * np.outer(profile, profile)
    mean, covariance = dense_posterior(forward.to_dense(), y, 0.05, before)
    assert_allclose(found.mean, mean, atol=1e-8)
    assert_allclose(found.std**2, covariance.diagonal(), atol=1e-8)


def test_sensitivity_weighting_follows_a_unit_volume():
    grid = bi.Grid(np.geomspace(1, 30, 12))
    A = np.array([[1.0], [2.0]]) * grid.weights / grid.points**2
    profile = bi.Problem(A, [1.0, 2.0], grid=grid, prior=bi.priors.Matern(profile="sensitivity")).prior.profile
    assert_allclose(profile, grid.points / np.sqrt(np.mean(grid.points**2)))


@pytest.mark.parametrize("prior", [bi.priors.Matern(boundary="reflect"), bi.priors.Smooth(3)], ids=repr)
def test_what_needs_a_grid_says_so(prior):
    with pytest.raises(InputError, match="Grid"):
        prior.bind(triangles(4))
