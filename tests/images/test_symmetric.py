"""The standard form in symmetric blocks, against the plain formula for a Gaussian posterior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesinv as bi
from bayesinv.engines import limits
from bayesinv.engines.gaussian.factor.choose import has_closed_form
from bayesinv.engines.gaussian.factor.symmetric import SymmetricSpectrum, Symmetry


def projections(shape, angles, std=0.1, length=0.4):
    grid = bi.Grid.uniform(-1, 1, shape[0], name="y") * bi.Grid.uniform(-1, 1, shape[1], name="x")
    forward, rng = bi.operators.Radon(angles, grid), np.random.default_rng(0)
    noise = bi.noise.Gaussian(std=std or 0.1 + rng.random(forward.shape[0]))
    prior = bi.priors.Matern(std=1, length=length)
    problem = bi.Problem(forward, rng.standard_normal(forward.shape[0]), noise=noise, prior=prior)
    return problem, Symmetry(problem.operator(), problem.weighting(), problem.prior, 0.5)


@pytest.mark.parametrize(
    ("shape", "angles", "length", "families"),
    [
        ((8, 8), np.arange(0, 180, 15), 0.4, 5),
        ((7, 7), np.arange(0, 180, 45), 0.4, 5),
        ((8, 8), np.arange(0, 180, 15), (0.3, 0.6), 4),
        ((8, 7), np.arange(0, 180, 20), 0.4, 4),
        ((7, 7), [10, 35, 80, 101], 0.4, 2),
    ],
)
def test_the_blocks_give_the_dense_posterior(shape, angles, length, families):
    problem, symmetry = projections(shape, angles, length=length)
    assert len(symmetry.families) == families
    spectrum, lam = SymmetricSpectrum(symmetry, None), 0.1
    whitener, places = problem.weighting(), problem.grid.locations
    B, b = whitener.apply(problem.forward.to_dense().T).T, whitener.apply(problem.data)
    covariance = np.linalg.inv(B.T @ B + lam**2 * np.linalg.inv(problem.prior.correlation(places, places)))
    beta, rest = spectrum.project(problem.data)
    mean = spectrum.expand(spectrum.coefficients(beta, lam))
    assert_allclose(mean, covariance @ B.T @ b, atol=1e-6)
    assert_allclose(spectrum.variance(1 / spectrum.damping(lam)), covariance.diagonal(), rtol=1e-6)
    assert_allclose(rest + beta**2 @ (1 - spectrum.filter_factors(lam)), b @ (b - B @ mean), rtol=1e-6)


def test_uneven_error_bars_leave_no_symmetry():
    assert not projections((8, 8), np.arange(0, 180, 15), std=None)[1].flips


@pytest.mark.parametrize(("level", "path"), [(1e-2, "symmetric blocks"), (1e-9, "low")])
def test_only_very_precise_data_leave_the_blocks(monkeypatch, level, path):
    case = bi.gallery.tomography(10, level, rng=0, angles=12)
    problem = bi.Problem(case.forward, case.data)
    dense = bi.posterior(problem)
    monkeypatch.setattr(limits, "DENSE_FACTOR", 128)
    found = bi.posterior(problem)
    assert found.path.startswith(path)
    assert np.abs((found.mean - dense.mean) / dense.std).max() < 0.02
    assert_allclose(found.std, dense.std, rtol=0.02)


def rough(side=12, angles=12, prior=None, **changes):
    case = bi.gallery.tomography(side, 0.01, rng=0, angles=angles)
    return bi.Problem(case.forward, case.data, prior=prior or bi.priors.Smooth(1), **changes)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"side": 11, "angles": 5},
        {"prior": bi.priors.Smooth(1, boundary="zero")},
        {"prior": bi.priors.Penalty(bi.operators.Difference((12, 12)))},
        {"prior": bi.priors.Gaussian(mean=0.3)},
    ],
    ids=["level", "odd and few", "proper", "penalty", "independent"],
)
def test_the_blocks_of_a_precision_give_the_dense_posterior(monkeypatch, arguments):
    dense = bi.posterior(rough(**arguments))
    monkeypatch.setattr(limits, "DENSE_FACTOR", 64)
    found = bi.posterior(rough(**arguments))
    assert found.path == "symmetric blocks" != dense.path
    assert np.abs((found.mean - dense.mean) / dense.std).max() < 1e-4
    assert_allclose(found.std, dense.std, rtol=1e-4)
    assert_allclose(found.mixture.cubature.log_integral, dense.mixture.cubature.log_integral, atol=1e-4)
    draws = bi.sample(rough(**arguments), 250, rng=0, executor=1).posterior["x"].values
    assert_allclose(np.mean(((draws - dense.mean) / dense.std) ** 2), 1, atol=0.05)


def test_the_blocks_of_a_precision_are_chosen_only_where_they_hold_and_pay(monkeypatch):
    monkeypatch.setattr(limits, "DENSE_FACTOR", 64)
    uneven = bi.noise.Gaussian(std=np.linspace(1, 2, len(rough().data)))
    assert has_closed_form(rough())
    assert not has_closed_form(rough(noise=uneven))
    assert not has_closed_form(rough(prior=bi.priors.Gaussian(std=np.linspace(1, 2, 144))))
    assert not has_closed_form(rough(prior=bi.priors.Smooth(2)))
    assert not has_closed_form(rough(prior=bi.priors.Smooth(1, std=1), noise=bi.noise.Gaussian(std=0.1)))


def test_a_large_closed_form_takes_the_options_of_iterations(monkeypatch):
    monkeypatch.setattr(limits, "DENSE_FACTOR", 64)
    assert bi.posterior(rough(), draws=16, rng=0, tolerance=0.1, executor=1).path == "symmetric blocks"
    assert_allclose(bi.map_estimate(rough(), rng=0, executor=1).x, bi.map_estimate(rough()).x)
    with pytest.raises(bi.errors.InputError, match="no use for draw:"):
        bi.posterior(rough(), draw=16)
