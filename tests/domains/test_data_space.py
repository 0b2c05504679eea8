import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import bayesinv as bi
from bayesinv._core.linalg.sparing import sparingly
from bayesinv.engines import limits
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.engines.gaussian.factor import choose, dataspace
from bayesinv.operators import Interpolation
from bayesinv.priors import matern
from tests.domains.shapes import dense_posterior, matern52, readings, square, tetrahedra, triangles, under_a_hill

NOISE = bi.noise.Gaussian(std=0.05)


@pytest.fixture
def small_limits(monkeypatch):
    """Small problems take the paths of large ones."""
    monkeypatch.setattr(limits, "DENSE_FACTOR", 300)
    monkeypatch.setattr(choose, "_LITTLE_WORK", 1)


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("make", [square, under_a_hill, triangles])
def test_it_agrees_with_the_dense_formula(make, is_dense, small_limits, monkeypatch):
    domain = make(23)
    forward, y = readings(domain, 40)
    A = forward.to_dense() + is_dense * np.random.default_rng(0).random(forward.shape) / domain.size
    errors, profile = np.linspace(0.03, 0.1, 40), 1 + domain.locations[:, 0]
    prior = bi.priors.Matern(std=1.0, length=(0.3, 0.5), profile=profile)
    before = matern52(domain.locations, domain.locations, np.array([0.3, 0.5])) * np.outer(profile, profile)
    monkeypatch.setattr(matern, "DENSE", 300)
    problem = bi.Problem(A if is_dense else forward, y, grid=domain, noise=bi.noise.Gaussian(std=errors), prior=prior)
    found, atol = bi.posterior(problem), 1e-3 if make is triangles else 1e-8
    mean, covariance = dense_posterior(A / errors[:, None], y / errors, 1.0, before)
    assert found.path == "data-space"
    assert found.exact == (make is not triangles)
    assert_allclose(found.mean.reshape(-1), mean, atol=atol)
    assert_allclose(found.std.reshape(-1) ** 2, covariance.diagonal(), atol=atol)
    assert_allclose(found.functional(A[:3]).std ** 2, (A @ covariance @ A.T).diagonal()[:3], atol=atol / 100)
    assert_allclose(found.variance_reduction().reshape(-1), 1 - covariance.diagonal() / profile**2, atol=atol)
    evidence = stats.multivariate_normal(cov=A @ before @ A.T + np.diag(errors**2)).logpdf(y)
    assert found.log_evidence == pytest.approx(evidence, abs=10 * atol)


def test_draws_have_the_posterior_covariance_with_repeated_places_and_an_offset(small_limits):
    grid, rng = square(21), np.random.default_rng(0)
    forward = Interpolation(rng.random((15, 2)).repeat(2, axis=0), grid)
    prior = bi.priors.Matern(std=1.0, length=0.3)
    found = bi.posterior(bi.Problem(forward, rng.normal(5, 0.05, 30), noise=NOISE, prior=prior, extras={"level": 1}))
    A, before = forward.to_dense(), matern52(grid.locations, grid.locations, 0.3)
    contrasts = np.linalg.svd(np.ones((1, 30)))[2][1:]
    mean, covariance = dense_posterior(contrasts @ A, contrasts @ found.problem.data, 0.05, before)
    assert found.path == "data-space"
    assert_allclose(found.covariance(), covariance, atol=1e-8)
    probes = np.vstack([A[:1] - A[2:3], rng.normal(size=(3, grid.size))])
    z = (
        (found.draw(1500, rng=0).reshape(1500, -1) - mean)
        @ probes.T
        / np.sqrt((probes @ covariance @ probes.T).diagonal())
    )
    assert np.abs(z.mean(axis=0)).max() < 4 / 1500**0.5
    assert np.abs(z.std(axis=0) - 1).max() < 4 / 3000**0.5


@pytest.mark.parametrize("count", [12, 25, 60])
def test_a_large_map_takes_few_nodes_of_the_scales_and_loses_nothing(count, small_limits, monkeypatch):
    problem = bi.Problem(*readings(square(21), count), prior=bi.priors.Matern(length=0.5))
    few = bi.posterior(problem)
    found, scales = [few.mean, few.std, *few.interval()], few.mixture.heaviest.scales
    assert count < 60 or len(scales.few_nodes.v) < len(scales.nodes.v)
    monkeypatch.setattr(limits, "DENSE_FACTOR", 4096)
    many = Posterior(problem, mixture=few.mixture)
    assert_allclose(found[:2] / many.std, [many.mean, many.std] / many.std, rtol=0, atol=1e-6)
    assert_allclose(found[2:] / many.std, many.interval() / many.std, rtol=0, atol=1e-4)


def by_quadrature(A, y, problem, lengths):
    """The mean, std and evidence with the noise known, on a fine lattice of the lengths and the prior's std."""
    places, names = problem.grid.locations, problem.prior.length_names
    stds, rows = np.geomspace(0.05, 30, 80), []
    for length in lengths:
        before = matern52(places, places, length)
        squares, u = np.linalg.eigh(A @ before @ A.T)
        modes, variances = u.T @ A @ before, stds[:, None] ** 2 * squares + 0.05**2
        logs = stats.norm.logpdf(u.T @ y, 0, np.sqrt(variances)).sum(axis=1)
        logs += sum(problem.unknowns[k].log_logpdf(np.log(v)) for k, v in zip(names, np.ravel(length), strict=True))
        gains, weights = (
            stds[:, None] ** 2 / variances,
            np.exp(logs + problem.unknowns["prior_std"].log_logpdf(np.log(stds))),
        )
        mean = gains * (u.T @ y) @ modes
        rows.append((weights.sum(), weights @ mean, weights @ (mean**2 + stds[:, None] ** 2 * (1 - gains @ modes**2))))
    mass, first, second = map(np.array, zip(*rows, strict=True))
    mean = first.sum(axis=0) / mass.sum()
    return mean, np.sqrt(second.sum(axis=0) / mass.sum() - mean**2), mass / mass.sum()


@pytest.mark.parametrize("length", [None, pytest.param("each", marks=pytest.mark.slow)])
def test_inferred_lengths_agree_with_quadrature(length, small_limits, monkeypatch):
    monkeypatch.setattr(dataspace, "_WORTH_PROBES", 1)
    grid, rng = square(21), np.random.default_rng(0)
    forward = Interpolation(rng.uniform(0, 0.7, (160, 2)), grid)
    truth = bi.priors.Matern(length=(0.15, 0.3)).bind(grid).draw({"prior_std": 1.0}, 1, rng)[0]
    y = forward @ truth + rng.normal(0, 0.05, 160)
    problem = bi.Problem(forward, y, noise=NOISE, prior=bi.priors.Matern(length=length))
    found, line = bi.posterior(problem), np.geomspace(0.08, 0.5, 15 if length else 40)
    lengths = np.array([(a, a * b) for a in line for b in np.geomspace(1.2, 3.5, 10)]) if length else line[:, None]
    mean, std, mass = by_quadrature(forward.to_dense(), y, problem, lengths)
    assert found.path == "data-space"
    assert len(found.mixture._scales) < (35 if length else 11)
    assert not found.exact
    assert np.abs((found.mean.reshape(-1) - mean) / std).max() < found.tolerance < 0.05
    assert_allclose(found.std.reshape(-1), std, rtol=2 * found.tolerance)
    drawn = bi.sample(problem, 250, rng=0, executor=1).posterior
    for name, logs in zip(problem.prior.length_names, np.log(lengths).T, strict=True):
        z = (np.log(drawn[name].values) - mass @ logs) / np.sqrt(mass @ (logs - mass @ logs) ** 2)
        assert abs(z.mean()) < 4 / 1000**0.5
        assert abs(z.std() - 1) < 4 / 2000**0.5


@pytest.mark.parametrize("density", [stats.norm(0.4, 0.03), stats.norm(-2.6, 1), stats.loggamma(5, -0.7, 0.3)])
def test_the_sparing_rule_on_known_densities(density):
    rule = sparingly(lambda point: density.logpdf(point[0]), 1)
    mean = rule.weights @ rule.points[:, 0]
    assert abs(rule.log_integral) < rule.tolerance < 0.05
    assert mean == pytest.approx(density.mean(), abs=0.05 * density.std())
    assert np.sqrt(rule.weights @ (rule.points[:, 0] - mean) ** 2) == pytest.approx(density.std(), rel=0.06)


def test_the_sparing_rule_gives_up_at_an_edge():
    assert sparingly(lambda point: stats.expon(0, 0.3).logpdf(point[0]), 1) is None


@pytest.mark.parametrize("sign", [1, -1])
def test_the_depth_of_investigation_is_that_of_the_cells_that_are_read(sign):
    grid = bi.Grid.uniform(0, 3, 3, "east") * bi.Grid(sign * np.arange(0.5, 5), "z")
    domain = grid.where(np.arange(15) != 0)
    forward = sparse.eye_array(15, format="csr")[[1, 2, 5]][:, 1:]
    found = bi.posterior(bi.Problem(forward, np.ones(3), grid=domain, noise=NOISE, prior=bi.priors.Gaussian(std=1.0)))
    assert_allclose(found.depth_of_investigation(axis="z", up=sign < 0), [3 * sign, sign, np.nan])


@pytest.mark.parametrize("on", ["nodes", "cells"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_depth_of_investigation_on_a_mesh_is_where_a_fine_line_is_last_seen(dimension, on):
    mesh = triangles(7, on) if dimension == 2 else tetrahedra(60, on)
    fading = np.diag(np.exp(-3 * mesh.points[:, -1] - 2 * mesh.points[:, 0]))
    prior = bi.priors.Gaussian(std=0.4)
    found = bi.posterior(bi.Problem(fading, np.zeros(mesh.size), grid=mesh, noise=NOISE, prior=prior))
    places, line = np.random.default_rng(0).random((4, dimension - 1)), np.linspace(0, 1, 1001)
    depths = found.depth_of_investigation(0.3, axis=-1, at=[*places, [2.0] * (dimension - 1)])
    for place, depth in zip(places, depths, strict=False):
        seen = mesh.interpolation(np.column_stack([np.tile(place, (1001, 1)), line])) @ found.variance_reduction()
        assert depth == pytest.approx(line[seen >= 0.3].max(), abs=1e-3)
    assert np.isnan(depths[-1])
    assert_allclose(found.depth_of_investigation(0.3, axis=-1, up=True, at=places), 0, atol=1e-7)
    with pytest.raises(bi.errors.InputError, match="horizontal places"):
        found.depth_of_investigation()
