"""pCN in coordinates that follow a curved posterior, and the count of solves."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesinv as bi
from bayesinv.engines.laplace import fit_laplace
from bayesinv.engines.mcmc.shear import Sheared, directions_to_shift
from bayesinv.operators import Nonlinear
from tests.checks import assert_agrees, draws_of
from tests.nonlinear.test_large import SHORT, linear, through


def parabola(x):
    return x[:1] + 0.5 * x[1:] ** 2


def curved(std=1):
    noise, prior = bi.noise.Gaussian(std=0.01), bi.priors.Gaussian(std=std)
    return bi.Problem(Nonlinear(parabola, 2, lambda x: [[1, x[1]]]), [0.2], noise=noise, prior=prior)


@pytest.mark.parametrize("cells", [12, 420])
def test_a_shear_is_undone_and_keeps_volumes(cells):
    fit = fit_laplace(through(linear(cells, 4, noise=0.005), np.sinh, np.cosh))
    frame = Sheared(fit, fit.density, 2, lambda: None)
    white = np.random.default_rng(0).standard_normal(fit.density.target.size)
    z = frame.from_white(white)
    assert np.linalg.norm(fit.gaussian.whiten(z) - white) > 1
    assert_allclose(frame.whiten(z), white, atol=1e-6)
    if cells == 12:
        slopes = [(frame.from_white(white + step) - z) / 1e-6 for step in 1e-6 * np.eye(len(white))]
        assert np.linalg.det(slopes @ fit.gaussian.triangle.T) == pytest.approx(1, abs=1e-3)


def test_only_a_curved_posterior_is_sheared():
    assert directions_to_shift(fit_laplace(curved())) == 1
    assert directions_to_shift(fit_laplace(through(linear(12)))) == 0


@pytest.mark.parametrize(
    "std", [1, pytest.param(stats.lognorm(0.4), marks=pytest.mark.slow)], ids=["known", "inferred"]
)
def test_draws_on_a_thin_parabola_match_quadrature(std):
    misfit, b, level = np.meshgrid(np.linspace(-0.05, 0.05, 21), np.linspace(-6, 6, 400), np.linspace(-2, 2, 41))
    a, level = 0.2 + misfit - b**2 / 2, level * (std != 1)
    weights = np.exp(-((misfit / 0.01) ** 2 + (a**2 + b**2) * np.exp(-2 * level) + (level / 0.4) ** 2) / 2 - 2 * level)
    columns = np.reshape([b, misfit, *([level] if std != 1 else [])], (-1, weights.size))
    mean = np.average(columns, axis=1, weights=weights.ravel())
    spread = np.average((columns.T - mean) ** 2, axis=0, weights=weights.ravel()) ** 0.5
    problem = curved(std)
    idata = bi.sample(problem, 1200, chains=1, method="pcn", tune=100, steps=3, rng=0, executor=1)
    x = draws_of(idata)
    logs = [np.log(draws_of(idata, name)) for name in problem.unknowns]
    assert idata.posterior.attrs["shifted_directions"] == 1
    assert_agrees(np.dstack([x[..., 1], x[..., 0] + x[..., 1] ** 2 / 2 - 0.2, *logs]), mean, spread)


@pytest.mark.slow
def test_a_length_that_moves_with_x_held_has_its_closed_form():
    problem = linear(12, 30, prior=bi.priors.Matern(nu=0.5))
    exact = bi.sample(problem, 20_000, chains=1, rng=0)
    idata = bi.sample(through(problem), 1000, chains=1, method="pcn", tune=100, rng=0, executor=1)
    for name in problem.unknowns:
        logs = np.log(draws_of(exact, name))
        assert_agrees(np.log(draws_of(idata, name)), logs.mean(), logs.std())


@SHORT
@pytest.mark.filterwarnings("ignore:.*stuck")
@pytest.mark.parametrize("method", ["pcn", "mh", "hmc", "nuts", "smc", "laplace"])
def test_every_solve_is_reported(method):
    made = Counter()

    def forward(x):
        made["forward"] += 1
        return parabola(x)

    def adjoint(x, v):
        made["adjoint"] += 1
        return v * [1, x[1]]

    problem = curved().replace(forward=Nonlinear(forward, 2, adjoint=adjoint), noise=bi.noise.Gaussian(std=0.1))
    options = {"laplace": {}, "smc": {"particles": 50}}.get(method, {"tune": 20})
    made.clear()
    attrs = bi.sample(problem, 12, chains=2, method=method, rng=0, executor=1, **options).posterior.attrs
    assert {kind: attrs[f"{kind}_solves"] for kind in made} == made
