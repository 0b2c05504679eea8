"""Linear constraints against quadrature, by every engine that takes them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayesinv as bi
from bayesinv import priors
from bayesinv.priors import Constrained
from tests.checks import assert_agrees, draws_of
from tests.structured.test_quadrature import (
    ANY,
    COV,
    HALF,
    LOOP,
    NOISE,
    STD,
    A,
    Y,
    columns,
    correlated,
    horseshoe,
    laplace,
    moments,
    moves_of,
)


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


FIELD = priors.Gaussian(profile=COV, std=STD)
CONES = {
    "increasing": (Constrained(FIELD, monotone="increasing"), lambda a, b, s: correlated(a, b, s) * (b > a), ANY),
    "positive and decreasing": (
        priors.Positive(Constrained(FIELD, [[2, -2], [1, 1]], lower=0)),
        lambda a, b, s: correlated(a, b, s) * (b < a),
        HALF,
    ),
    "horseshoe": (
        Constrained(priors.Horseshoe("differences", std=STD), monotone="increasing"),
        lambda a, b, s: horseshoe(a - b, s) * (b > a),
        ANY,
    ),
    "dependent coefficients": (
        Constrained(priors.Laplace(LOOP, std=STD), [1, -1], upper=0),
        lambda a, b, s: s * laplace(a, s) * laplace(b, s) * laplace(a - b, s) * (b > a),
        ANY,
    ),
}


@pytest.mark.parametrize("name", CONES)
def test_cones_with_both_scales_unknown(name):
    prior, density, ends = CONES[name]
    idata = bi.sample(
        bi.Problem(A, Y, noise=bi.noise.Gaussian(std=NOISE), prior=prior), 800, chains=2, rng=0, executor=1
    )
    assert moves_of(idata) == "bounces"
    assert_agrees(columns(idata), *moments(density, ends))


# Three cells of widths 1, 1.5 and 2 with a total of 2, which leaves a plane.
GRID, B, Z = (
    bi.Grid([0, 1, 3]),
    np.array([[1.0, 0.5, 0.0], [0.2, 1.0, 0.4], [0.0, 0.3, 1.0]]),
    np.array([1.2, 0.3, 0.1]),
)
K = np.exp(-np.abs(GRID.points[:, None] - GRID.points) / 2)
MATERN, WHITE = priors.Matern(std=1, length=2, nu=0.5), bi.noise.Gaussian(std=0.5)


def on_plane(ends):
    """Gauss-Legendre points and weights: in the simplex, or else in a square about the level."""
    t, w = np.polynomial.legendre.leggauss(120)
    (u, v), weights = np.meshgrid((t + 1) / 2, (t + 1) / 2), np.outer(w, w)
    if ends is None:
        return (2 * np.stack([u, (1 - u) * v, (1 - u) * (1 - v)], -1) / GRID.weights).reshape(-1, 3), np.ravel(
            weights * (1 - u)
        )
    u, v = ends * (2 * u - 1) ** 3, ends * (2 * v - 1) ** 3  # jumps, crowded towards their kink at zero
    x = np.stack([0 * u, u, u + v], -1).reshape(-1, 3)
    return x + ((2 - x @ GRID.weights) / 4.5)[:, None], np.ravel(weights * np.abs(u * v) ** (2 / 3))


def weighted(values, weights):
    mean = weights @ values / weights.sum()
    return mean, np.sqrt(weights @ (values - mean) ** 2 / weights.sum())


@pytest.mark.filterwarnings("ignore:.*trajectories were stopped")
@pytest.mark.parametrize("method", ["structured", "smc", *map(slow, ["pcn", "mh", "nuts"])])
def test_a_positive_field_with_a_fixed_total(method):
    gaussian = method == "structured"
    noise = WHITE if gaussian else bi.noise.StudentT(nu=4, std=0.5)
    problem = bi.Problem(B, Z, grid=GRID, noise=noise, prior=Constrained(MATERN, lower=0, total=2))
    drawn = draws_of(bi.sample(problem, 800, method=method, rng=0, executor=1))
    x, weights = on_plane(None)
    errors = stats.norm(0, 0.5) if gaussian else stats.t(4, 0, 0.5)
    weights = weights * stats.multivariate_normal(cov=K).pdf(x) * errors.pdf(x @ B.T - Z).prod(axis=1)
    assert drawn.min() >= 0
    assert_allclose(drawn @ GRID.weights, 2, rtol=1e-10)
    assert_agrees(drawn, *weighted(x, weights))


@pytest.mark.parametrize("method", ["structured", slow("pcn")])
def test_the_scale_of_total_variation_is_inferred_under_a_total(method):
    problem = bi.Problem(B, Z, grid=GRID, noise=WHITE, prior=Constrained(priors.TotalVariation(std=STD), total=2))
    idata = bi.sample(problem, 800, chains=2, method=method, rng=0, executor=1)
    (x, weights), s = on_plane(5.0), np.exp(np.linspace(-4, 2, 40))[:, None]
    jumps = np.diff(x, axis=1)
    weights = weights * stats.norm.pdf(x @ B.T - Z, 0, 0.5).prod(axis=1)
    weights = weights * laplace(jumps[:, 0], s) * laplace(jumps[:, 1], s) * STD.pdf(s) * s
    expected = np.hstack([weighted(x, weights.sum(axis=0)), weighted(np.log(s), weights.sum(axis=1))])
    assert_agrees(columns(idata, ["prior_std"]), *expected)


def test_an_equality_takes_a_dimension_from_a_sparse_prior():
    # On the line x = (t, t) the prior is Laplace again, with one power of std and not two.
    prior = Constrained(priors.Laplace(std=STD), [1, -1], equals=0)
    idata = bi.sample(bi.Problem(A, Y, noise=WHITE, prior=prior), 800, chains=2, rng=0, executor=1)
    t, s = np.linspace(-3, 3, 1201)[:, None], np.exp(np.linspace(-4, 2, 40))[:, None]
    weights = stats.norm.pdf(t * A.sum(axis=1) - Y, 0, 0.5).prod(axis=1) * laplace(2 * t.T, s) * STD.pdf(s) * s
    expected = np.hstack([weighted(t * [1, 1], weights.sum(axis=0)), weighted(np.log(s), weights.sum(axis=1))])
    assert_agrees(columns(idata, ["prior_std"]), *expected)


@pytest.mark.parametrize("base", [MATERN, priors.Penalty(np.diff(np.eye(3), axis=0), std=1)], ids=repr)
def test_under_equalities_alone_the_closed_form_holds(base):
    found = bi.posterior(bi.Problem(B, Z, grid=GRID, noise=WHITE, prior=Constrained(base, total=2)))
    D = np.diff(np.eye(3), axis=0)
    precision = (np.linalg.inv(K) if base is MATERN else D.T @ D) + 4 * B.T @ B
    inverse = np.linalg.inv(np.block([[precision, GRID.weights[:, None]], [GRID.weights, 0]]))
    assert_allclose(found.mean, (inverse @ np.r_[4 * Z @ B, 2])[:3], rtol=1e-9)
    assert_allclose(found.std, np.sqrt(inverse.diagonal()[:3]), rtol=1e-9)


@pytest.mark.parametrize("noise", [WHITE, bi.noise.StudentT(nu=30, std=0.5)], ids=repr)
@pytest.mark.parametrize("base", [MATERN, priors.Smooth(1, std=1), priors.TotalVariation(std=3)], ids=repr)
def test_the_mode_is_that_of_a_general_optimizer(base, noise):
    prior = Constrained(base, lower=0, concave=True, total=2)
    problem = bi.Problem(B, [2.5, 0, 0.3], grid=GRID, noise=noise, prior=prior)
    free = base.bind(GRID)

    def depth(x):
        return -free.log_density(x, problem.known) - problem.noise.log_density(problem.data, B @ x, problem.known)

    rows = [optimize.LinearConstraint([1, -1.5, 0.5], ub=0), optimize.LinearConstraint(GRID.weights, 2, 2)]
    best = optimize.minimize(depth, [0.6, 0.5, 0.3], constraints=rows, bounds=[(0, None)] * 3, tol=1e-12).x
    assert_allclose(bi.map_estimate(problem).x, best, atol=2e-4)


@pytest.mark.parametrize("tries", [None, 0], ids=["rejection", "chain"])
def test_draws_of_the_prior_agree_with_plain_rejection(tries, monkeypatch):
    if tries is not None:
        monkeypatch.setattr("bayesinv.priors.restricted._TRIES", tries)
    grid, rng = bi.Grid([0, 1, 3, 4, 7]), np.random.default_rng(0)
    field = priors.Matern(mean=0.2, std=1.5, length=3)
    ours = Constrained(field, lower=0, convex=True).bind(grid).draw({"prior_std": 1.5}, 3000, rng)
    plain = field.bind(grid).draw({"prior_std": 1.5}, 400_000, rng)
    plain = plain[(plain > 0).all(axis=1) & (np.diff(np.diff(plain) / np.diff(grid.points)) > 0).all(axis=1)]
    assert stats.ks_2samp(ours, plain).pvalue.min() > 1e-4
    assert stats.ks_2samp(1.2 * ours, plain).pvalue.min() < 1e-4


@pytest.mark.parametrize(
    "prior",
    [
        Constrained(priors.Matern(std=STD), monotone="increasing"),
        Constrained(lower=0, total=1),
        Constrained(priors.Matern(std=STD), lower=0, monotone="decreasing", convex=True),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_calibration(prior):
    t = (np.arange(12) + 0.5) / 12
    blur = stats.norm.pdf(t[:, None] - t, scale=0.1) / 12
    problem = bi.Problem(blur, blur @ t, noise=bi.noise.Gaussian(std=stats.lognorm(0.3, scale=0.1)), prior=prior)
    assert bi.assess.calibrate(problem, 60, rng=0, executor=1, tune=50).ok
