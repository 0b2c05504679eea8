"""Bounded and sparse priors on meshes, points and grids with inactive cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesinv as bi
from bayesinv import priors
from tests.checks import assert_agrees, draws_of
from tests.domains.shapes import DOMAINS, readings, triangles

pytestmark = pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")  # the runs are short


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize(
    "prior",
    [
        priors.Positive(),
        priors.TotalVariation(),
        priors.Positive(priors.TotalVariation(isotropic=False)),
        priors.Horseshoe("differences"),
        priors.Constrained(lower=0, total=0.8),
    ],
    ids=repr,
)
def test_each_prior_fits_the_readings_on_each_domain(prior, name):
    domain = DOMAINS[name]()
    forward, data = readings(domain)
    problem = bi.Problem(forward, data + 0.5, prior=prior, grid=domain, noise=bi.noise.Gaussian(std=0.05))
    x = draws_of(bi.sample(problem, 20, chains=1, tune=30, sweeps=2, rng=0, executor=1))[0]
    assert np.isfinite(problem.prior.log_density(x, {"prior_std": 1.0})).all()
    assert np.std(problem.predict(x.mean(axis=0)) - problem.data) < 0.6 * np.std(data)


@pytest.mark.parametrize("power", [1.0, 2.0], ids=["even", "graded"])
def test_total_variation_converges_to_its_integral(power):
    def variation(side):
        mesh = triangles(side, power=power)
        x = (mesh.points**2).sum(axis=1) / 2
        return priors.TotalVariation().bind(mesh).sizes(x).sum() * mesh.gradient_weights.mean() ** 0.5

    exact = (2**0.5 + np.arcsinh(1)) / 3  # the mean distance from a corner of the unit square
    coarse, fine = (abs(variation(side) / exact - 1) for side in (8, 32))
    assert fine < min(coarse / 4, 1e-3)


def test_the_mode_under_total_variation_does_not_depend_on_the_grading():
    places = np.random.default_rng(0).uniform(0.05, 0.95, (200, 2))

    def mode(power):
        mesh = triangles(20, power=power)
        # Each reading is an average over a patch, which unlike a value at a point has a limit.
        A = np.exp(-((places[:, None] - mesh.points) ** 2).sum(axis=-1) / 0.02) * mesh.weights
        A /= A.sum(axis=1, keepdims=True)
        prior = priors.TotalVariation(std=0.01 / mesh.gradient_weights.mean() ** 0.5)
        y = np.tanh((0.5 - np.linalg.norm(places - 0.3, axis=1)) / 0.1)
        return A @ bi.map_estimate(bi.Problem(A, y, prior=prior, grid=mesh, noise=bi.noise.Gaussian(std=0.3))).x

    even, graded = mode(1.0), mode(1.6)
    assert 0.5 < np.ptp(even) < 1.9  # the prior has an effect, and leaves something
    assert_allclose(graded, even, atol=0.06)


def test_total_variation_on_two_triangles_against_importance_sampling():
    mesh, y = bi.Mesh([[0, 0], [2, 0], [0, 1], [2, 3]], [[0, 1, 2], [1, 3, 2]]), np.array([1.0, 0.2, -0.3, 0.4])
    a, b, c, d = (x := y + 0.4 * np.random.default_rng(1).standard_normal((200_000, 4))).T
    integral = np.hypot((b - a) / 2, c - a) + 3 * np.hypot((b - c + (d - b) / 3) / 2, (d - b) / 3)  # areas 1 and 3
    weights = np.exp(-np.sqrt(2) * integral / np.sqrt(2))
    mean = weights @ x / weights.sum()
    problem = bi.Problem(np.eye(4), y, noise=bi.noise.Gaussian(std=0.4), prior=priors.TotalVariation(std=1), grid=mesh)
    found = draws_of(bi.sample(problem, 600, rng=0, executor=1))
    assert_agrees(found, mean, np.sqrt(weights @ (x - mean) ** 2 / weights.sum()))


def test_each_separate_piece_has_a_level_of_its_own():
    grid = bi.Grid.uniform(0, 1, 7)
    prior = priors.TotalVariation().bind(grid.where(np.arange(7) != 3))
    assert (prior.rank, prior.is_independent) == (4, True)
    assert_allclose(prior.sizes(np.array([0.0, 1, 3, 9, 9, 8])), [1, 2, 0, 1])
