"""Every bounded and sparse prior, and every way of moving, against quadrature.

The densities are written here from the definitions, and do not come from the priors.
"""

from functools import partial

import numpy as np
import pytest
from scipy import integrate, special, stats

import bayesinv as bi
from bayesinv import priors
from bayesinv._core.adapters.arviz import to_groups
from bayesinv.engines.gibbs import choose
from tests.checks import assert_agrees, draws_of

A = np.array([[1.0, 0.5], [0.3, 1.0], [1.0, 0.8], [-0.4, 0.6], [0.2, 0.1]])
Y = np.array([0.9, -0.3, 0.6, -0.8, 0.4])
NOISE, STD = stats.lognorm(0.4, scale=0.5), stats.gamma(4, scale=0.25)
COV = np.array([[1.0, 0.6], [0.6, 1.0]])
LOOP = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, -1.0]])
HAAR = np.array([[1.0, 1.0], [1.0, -1.0]]) / np.sqrt(2)


def normal(d, s):
    return np.exp(-((d / s) ** 2) / 2) / s


def laplace(d, s):
    return np.exp(-np.sqrt(2) * np.abs(d) / s) / s


def likelihood(misfit, count, s):
    return np.exp(-misfit / (2 * s**2)) / s**count


# The half-Cauchy mixture of Gaussians, integrated in the logarithm of its scale.
SIZES, LOGS = np.linspace(-16, 8, 1500), np.linspace(-22, 16, 200)
MIXTURE = np.log((normal(np.exp(SIZES)[:, None], np.exp(LOGS)) / np.cosh(LOGS)).sum(axis=1))


def horseshoe(d, s):
    return np.exp(np.interp(np.log(np.abs(d) / s), SIZES, MIXTURE)) / s


def correlated(a, b, s):
    return normal(a, s) * normal((b - 0.6 * a) / 0.8, s)


def box(a, b, s):
    fraction = special.ndtr(0.7 / s) - special.ndtr(-0.5 / s)
    return normal(a - 0.3, s) * normal(b - 0.3, s) / fraction**2


ANY, HALF = (-5.0, 5.0), (0.0, 5.0)
CASES = {
    "positive": (priors.Positive(priors.Gaussian(profile=COV, std=STD)), correlated, HALF),
    "positive smooth": (priors.Positive(priors.Penalty([[1, -1]], std=STD)), lambda a, b, s: normal(a - b, s), HALF),
    "floor": (
        priors.Bounded(priors.Penalty([[1, -1]], std=STD), lower=0.2),
        lambda a, b, s: normal(a - b, s),
        (0.2, 5.0),
    ),
    "box": (priors.Bounded(priors.Gaussian(mean=0.3, std=STD), lower=-0.2, upper=1), box, (-0.2, 1.0)),
    "laplace": (priors.Laplace(mean=0.1, std=STD), lambda a, b, s: laplace(a - 0.1, s) * laplace(b - 0.1, s), ANY),
    "total variation": (priors.TotalVariation(std=STD), lambda a, b, s: laplace(a - b, s), ANY),
    "wavelets": (
        priors.Laplace("wavelets", std=STD),
        lambda a, b, s: laplace((a + b) / 2**0.5, s) * laplace((a - b) / 2**0.5, s),
        ANY,
    ),
    "loop": (priors.Laplace(LOOP, std=STD), lambda a, b, s: s * laplace(a, s) * laplace(b, s) * laplace(a - b, s), ANY),
    "positive total variation": (
        priors.Positive(priors.TotalVariation(std=STD)),
        lambda a, b, s: laplace(a - b, s),
        HALF,
    ),
    "horseshoe": (priors.Horseshoe(std=STD), lambda a, b, s: horseshoe(a, s) * horseshoe(b, s), ANY),
    "horseshoe differences": (priors.Horseshoe("differences", std=STD), lambda a, b, s: horseshoe(a - b, s), ANY),
    "horseshoe loop": (
        priors.Horseshoe(LOOP, std=STD),
        lambda a, b, s: s * horseshoe(a, s) * horseshoe(b, s) * horseshoe(a - b, s),
        ANY,
    ),
    "positive horseshoe": (
        priors.Positive(priors.Horseshoe(std=STD)),
        lambda a, b, s: horseshoe(a, s) * horseshoe(b, s),
        HALF,
    ),
}


def cells(ends):
    """Nodes and weights that crowd towards zero, where the priors have their kinks and poles."""
    t, w = np.polynomial.legendre.leggauss(36)
    t, w = (t + 1) / 2, w / 2
    if ends[0] * ends[1] > 0:
        return ends[0] + np.ptp(ends) * t**2, 2 * np.ptp(ends) * t * w
    sides = [end for end in ends if end]
    return np.concatenate([end * t**3 for end in sides]), np.concatenate([3 * abs(end) * t**2 * w for end in sides])


def plane(ends):
    """Points and weights in the square, in triangles that end at the diagonal, where differences vanish."""
    t, w = np.polynomial.legendre.leggauss(28)
    t, w = (t + 1) / 2, w / 2
    t, w = t**3 * (10 - 15 * t + 6 * t**2), 30 * t**2 * (1 - t) ** 2 * w
    a, weights = cells(ends)
    zero = np.full(len(a), np.clip(0, *ends))
    cuts = np.sort([np.full(len(a), ends[0]), zero, a, np.full(len(a), ends[1])], axis=0)
    b = cuts[:-1, :, None] + np.diff(cuts, axis=0)[..., None] * t
    weights = np.diff(cuts, axis=0)[..., None] * w * weights[:, None]
    used = weights > 0
    return np.broadcast_to(a[:, None], b.shape)[used], b[used], weights[used]


def over_scale(density, distribution):
    """The integral of `density(scale)` under the distribution, and its first two moments in the log scale."""
    logs = np.log(distribution.median()) + np.linspace(-4, 3, 57)
    table = np.array([density(s) * distribution.pdf(s) * s for s in np.exp(logs)])
    return np.array([logs**k @ table for k in range(3)])


def moments(prior, ends, sets=((A, Y),)):
    """The means and stds of the two cells, of each log noise level, and of the log prior scale."""
    a, b, weights = plane(ends)
    factors = []
    for matrix, data in sets:
        misfit = ((np.column_stack([a, b]) @ matrix.T - data) ** 2).sum(axis=1)
        factors.append(over_scale(partial(likelihood, misfit, len(data)), NOISE))
    factors.append(over_scale(lambda s: prior(a, b, s), STD))
    weights = weights * np.prod([factor[0] for factor in factors], axis=0)
    powers = [(a, a**2), (b, b**2), *(factor[1:] / np.maximum(factor[0], 1e-300) for factor in factors)]
    first, second = np.array(powers).transpose(1, 0, 2) @ weights / weights.sum()
    return first, np.sqrt(second - first**2)


def columns(idata, scales=("noise_std", "prior_std")):
    return np.concatenate([draws_of(idata), *(np.log(draws_of(idata, name)) for name in scales)], axis=-1)


def moves_of(idata):
    return to_groups(idata)["posterior"].attrs["moves"]


@pytest.mark.parametrize("name", CASES)
def test_each_prior_with_both_scales_unknown(name):
    prior, density, ends = CASES[name]
    idata = bi.sample(bi.Problem(A, Y, noise=bi.noise.Gaussian(std=NOISE), prior=prior), rng=0, executor=1)
    assert to_groups(idata)["posterior"].attrs["engine"] == "structured"
    assert to_groups(idata)["posterior"].attrs["tolerance"] < 1e-5
    assert_agrees(columns(idata), *moments(density, ends))


@pytest.mark.parametrize(
    ("name", "moves", "kind"),
    [
        ("box", "cells", "cells"),
        ("positive smooth", "cells", "cells"),
        ("wavelets", "cells", "cells"),
        ("positive total variation", "block", "bounces"),
        ("positive horseshoe", "block", "bounces"),
        ("total variation", "auto", "wide"),
    ],
)
@pytest.mark.slow
def test_each_way_of_moving(name, moves, kind, monkeypatch):
    if kind == "wide":  # two unknowns are too few for it to be chosen
        monkeypatch.setattr(choose, "Dense", choose.Wide)
    prior, density, ends = CASES[name]
    problem = bi.Problem(A, Y, noise=bi.noise.Gaussian(std=NOISE), prior=prior)
    idata = bi.sample(problem, rng=0, moves=moves, sweeps=3, executor=1)
    assert moves_of(idata) == kind
    assert_agrees(columns(idata), *moments(density, ends))


@pytest.mark.parametrize("name", ["positive", "total variation"])
@pytest.mark.slow
def test_joined_complex_data_with_an_extra_term(name):
    prior, density, ends = CASES[name]
    B, z = np.array([[1, 1j], [0.5j, 1], [-1, 0.3]]), np.array([2.8 + 0.1j, 1.7 + 0.5j, 1.1 - 0.2j])
    first = bi.Problem(A, Y, noise=bi.noise.Gaussian(std=NOISE), prior=prior)
    second = bi.Problem(B, z, noise=bi.noise.Gaussian(std=NOISE), extras={"offset": 1})
    idata = bi.sample(bi.joint(a=first, b=second), rng=0, executor=1)
    blind = np.linalg.svd([[1, 1, 1, 0, 0, 0]])[2][1:]  # a flat offset leaves what is orthogonal to it
    sets = [(A, Y), (blind @ np.vstack([B.real, B.imag]), blind @ np.r_[z.real, z.imag])]
    assert_agrees(columns(idata, ["noise_std_a", "noise_std_b", "prior_std"]), *moments(density, ends, sets))


def test_a_truncated_gaussian_is_not_a_clipped_one():
    problem = bi.Problem([[1]], [-1], noise=bi.noise.Gaussian(std=1), prior=priors.Positive(priors.Gaussian(std=1)))
    x, exact = draws_of(bi.sample(problem, rng=0)), stats.truncnorm(0.5**0.5, np.inf, -0.5, 0.5**0.5)
    assert x.min() > 0
    assert_agrees(x, exact.mean(), exact.std())


@pytest.mark.parametrize("moves", ["block", "cells"])
def test_data_a_thousand_standard_deviations_outside_the_bounds(moves):
    prior = priors.Bounded(priors.Gaussian(std=1e6), lower=0, upper=[np.inf, 1e-3, 1])
    problem = bi.Problem(np.eye(3), [-1e3, 0, 1e3 + 1], noise=bi.noise.Gaussian(std=1), prior=prior)
    x = draws_of(bi.sample(problem, rng=0, moves=moves, executor=1))
    assert_agrees(x, [1e-3, 5e-4, 1 - 1e-3], [1e-3, 1e-3 / 12**0.5, 1e-3])


@pytest.mark.parametrize("moves", ["block", "cells"])
@pytest.mark.slow
def test_isotropic_total_variation_on_four_pixels(moves):
    y, rng = np.array([1.0, 0.2, -0.3, 0.4]), np.random.default_rng(1)
    x = y + 0.4 * rng.standard_normal((400_000, 4))  # the likelihood, to be weighed by the prior
    variation = np.hypot(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]) + np.abs(x[:, 3] - x[:, 1]) + np.abs(x[:, 3] - x[:, 2])
    sizes = np.linspace(0, variation.max(), 2000)
    table = over_scale(lambda s: np.exp(-np.sqrt(2) * sizes / s) / s**3, STD)
    weights, first, second = (np.interp(variation, sizes, row) for row in table)
    mean, square = np.r_[weights @ x, first.sum()] / weights.sum(), np.r_[weights @ x**2, second.sum()] / weights.sum()
    grid = bi.Grid.uniform(0, 1, 2, name="a") * bi.Grid.uniform(0, 1, 2, name="b")
    problem = bi.Problem(
        np.eye(4), y, noise=bi.noise.Gaussian(std=0.4), prior=priors.TotalVariation(std=STD), grid=grid
    )
    idata = bi.sample(problem, rng=0, moves=moves, executor=1)
    assert moves_of(idata) == {"block": "banded", "cells": "cells"}[moves]
    assert_agrees(columns(idata, ["prior_std"]), mean, np.sqrt(square - mean**2))


@pytest.mark.parametrize("name", CASES)
def test_the_log_density_follows_the_definition_in_x_and_in_the_scale(name):
    prior, density, _ = CASES[name]
    prior, x = bi.Problem(A, Y, prior=prior).prior, np.array([[0.25, 0.9], [0.6, 0.35]])
    scales = (0.01, 0.3, 2.0) if "horseshoe" in name else (0.3, 2.0)  # the first reaches the asymptotic series
    ratios = [prior.log_density(x, {"prior_std": s}) - np.log(density(*x.T, s)) for s in scales]
    assert np.ptp(ratios) < 1e-4


@pytest.mark.parametrize("prior", [priors.Laplace(std=0.7), priors.Horseshoe(std=0.7)], ids=repr)
def test_draws_from_a_sparse_prior_follow_its_normalized_density(prior):
    prior, values = bi.Problem([[1]], [1], prior=prior).prior, {"prior_std": 0.7}
    fraction = 2 * integrate.quad(lambda x: np.exp(prior.log_density(np.array([x]), values)), 0, 0.5)[0]
    assert np.mean(np.abs(prior.draw(values, 40_000, np.random.default_rng(0))) < 0.5) == pytest.approx(
        fraction, abs=0.01
    )
