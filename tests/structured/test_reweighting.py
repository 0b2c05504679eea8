"""The Gibbs kernels under noise whose correlations are unknown, against quadrature."""

import numpy as np
import pytest
from scipy import stats

import bayesinv as bi
from bayesinv import priors
from tests.checks import assert_agrees
from tests.structured.test_quadrature import ANY, CASES, COV, STD, A, Y, columns, moves_of, over_scale, plane

AT, SIZE, LENGTH = np.arange(5.0), stats.lognorm(0.6, scale=0.4), stats.lognorm(0.6, scale=2)


def exact(density, ends, blind):
    """Means and stds of the two cells, and of the logarithms of the correlated std, the length and the prior's std."""
    a, b, weights = plane(ends)
    residuals, prior = (np.column_stack([a, b]) @ A.T - Y) @ blind.T, over_scale(lambda s: density(a, b, s), STD)
    nodes, masses = np.polynomial.hermite_e.hermegauss(12)
    logs = [np.log(own.median()) + 0.6 * nodes for own in (SIZE, LENGTH)]
    table = np.empty((12, 12, len(a)))
    for i, j in np.ndindex(12, 12):
        cov = 0.3**2 * np.eye(5) + np.exp(2 * logs[0][i] - np.abs(AT[:, None] - AT) / np.exp(logs[1][j]))
        table[i, j] = masses[i] * masses[j] * stats.multivariate_normal(cov=blind @ cov @ blind.T).pdf(residuals)
    table *= weights
    joint, cells = table @ prior[0], table.sum(axis=(0, 1))
    first, second = (
        np.r_[
            np.array([a, b]) ** k @ (cells * prior[0]),
            logs[0] ** k @ joint.sum(axis=1),
            logs[1] ** k @ joint.sum(axis=0),
            cells @ prior[k],
        ]
        / joint.sum()
        for k in (1, 2)
    )
    return first, np.sqrt(second - first**2)


@pytest.mark.parametrize(
    ("name", "moves", "extras"),
    [
        ("positive", "bounces", {"offset": 1}),
        ("total variation", "dense", None),
        pytest.param("positive total variation", "bounces", None, marks=pytest.mark.slow),
    ],
)
def test_the_size_and_length_of_correlated_noise_are_inferred(name, moves, extras):
    prior, density, ends = CASES[name]
    noise = bi.noise.Correlated(AT, std=0.3, correlated_std=SIZE, length=LENGTH)
    problem = bi.Problem(A, Y, noise=noise, prior=prior, extras=extras)
    idata = bi.sample(problem, 500, chains=2, rng=0, executor=1, sweeps=2)
    blind = np.linalg.svd(np.ones((1, 5)))[2][1:] if extras else np.eye(5)
    assert moves_of(idata) == moves
    assert_agrees(columns(idata, ["noise_correlated_std", "noise_length", "prior_std"]), *exact(density, ends, blind))


def test_known_correlations_are_a_stated_covariance():
    prior = priors.Positive(priors.Gaussian(cov=COV))
    cov = 0.3**2 * np.eye(5) + 0.5**2 * np.exp(-np.abs(AT[:, None] - AT) / 2)
    noises = bi.noise.Correlated(AT, std=0.3, correlated_std=0.5, length=2), bi.noise.Gaussian(cov=cov)
    a, b, weights = plane((0.0, ANY[1]))
    x = np.column_stack([a, b])
    weights = weights * stats.multivariate_normal(cov=COV).pdf(x) * stats.multivariate_normal(Y, cov).pdf(x @ A.T)
    mean = weights @ x / weights.sum()
    problems = [bi.Problem(A, Y, noise=noise, prior=prior) for noise in noises]
    found = columns(bi.sample(problems[0], rng=0, executor=1), [])
    assert_agrees(found, mean, np.sqrt(weights @ (x - mean) ** 2 / weights.sum()))
    np.testing.assert_allclose(*(bi.map_estimate(problem).x for problem in problems), atol=1e-8)
