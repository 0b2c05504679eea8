"""Analysis, risks, downsampling and the kernel's expansion against known results."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.sparse.linalg import aslinearoperator

import bayesinv as bi
from bayesinv import gallery
from bayesinv import regularize as reg
from bayesinv.errors import BayesinvWarning, InputError
from tests.checks import assert_close

SHAW = gallery.shaw(32, rng=0)
A = SHAW.forward.to_dense()


@pytest.mark.parametrize(
    ("problem", "kind", "decay"),
    [
        (bi.Problem(np.eye(64), np.ones(64)), "none", 0),
        (gallery.abel(64, rng=0), "mild", None),
        (bi.Problem(np.tril(np.ones((64, 64))), np.ones(64)), "mild", 1),
        (gallery.deriv2(64, rng=0), "moderate", 2),
        (gallery.gravity(64, rng=0), "severe", None),
        (gallery.baart(64, rng=0), "severe", None),
    ],
)
def test_degree_of_ill_posedness(problem, kind, decay):
    analysis = reg.analyze(problem)
    assert analysis.ill_posedness == kind
    assert decay is None or analysis.decay == pytest.approx(decay, abs=0.15)


def test_picard_condition_rank_and_null_space():
    analysis, (u, s, _) = reg.analyze(SHAW), np.linalg.svd(A)
    assert analysis.satisfies_picard
    assert not reg.analyze(SHAW.replace(data=u @ np.sqrt(s))).satisfies_picard
    assert abs(analysis.rank - np.linalg.matrix_rank(A)) <= 1
    assert analysis.null_space().shape == (32, 32 - analysis.rank)
    assert np.abs(A @ analysis.null_space()).max() < 1e-13
    assert_allclose(analysis.filter_factors(reg.tikhonov(SHAW, 0.1))[:10], (s**2 / (s**2 + 0.01))[:10], atol=1e-9)


def test_error_split_and_risks():
    gain, estimate = np.linalg.solve(A.T @ A + 0.01 * np.eye(32), A.T), reg.tikhonov(SHAW, 0.1)
    bias, noise = reg.error_split(estimate)
    assert_close(bias, gain @ A @ SHAW.truth - SHAW.truth)
    assert_close(noise, gain @ (SHAW.data - A @ SHAW.truth))
    expected = bias @ bias + SHAW.known["noise_std"] ** 2 * np.sum(gain**2)
    assert reg.risk(SHAW, estimate) == pytest.approx(expected)
    assert reg.risk(SHAW, gain) == pytest.approx(expected)
    problem = SHAW.replace(prior=bi.priors.Matern(std=1, length=0.5))
    least = reg.bayes_risk(problem, reg.tikhonov(problem, bi.map_estimate(problem).parameter, "prior"))
    assert least == pytest.approx(np.sum(bi.posterior(problem).std ** 2))
    assert least < reg.bayes_risk(problem, estimate)
    assert reg.bayes_risk(SHAW.replace(prior=bi.priors.Smooth(std=1)), estimate) == np.inf


def test_abel_projects_a_disc_to_its_chords():
    problem = gallery.abel(20)
    assert_allclose(problem.forward @ np.ones(20), 2 * np.sqrt(1 - problem.grid.points**2))


@pytest.mark.parametrize(("depth", "squared_norm", "peak"), [(0.25, 67.404, 6.7542), (0.5, 7.443, 2.1895)])
def test_gravity_has_its_published_norm_and_peak(depth, squared_norm, peak):
    cells = bi.Grid.uniform(0, 1, 30)
    problem = gallery.gravity(500, 0, depth=depth)
    assert problem.data.max() == pytest.approx(peak, abs=1e-4)
    expansion = reg.singular_value_expansion(problem.forward.kernel, cells, cells)
    assert expansion.norm**2 == pytest.approx(squared_norm, abs=1e-3)


def test_galerkin_singular_values_rise_to_the_kernels_within_the_bound():
    exact, before = 1 / (np.pi * np.arange(1, 2000)) ** 2, np.zeros(1999)
    for n in (6, 18):
        cells = bi.Grid.uniform(0, 1, n)
        found = reg.singular_value_expansion(lambda s, t: np.minimum(s, t) - s * t, cells, cells, order=24)
        s = np.pad(found.singular_values, (0, 1999 - n))
        assert (before <= s).all()
        assert (s <= exact).all()
        assert np.linalg.norm(exact - s) < found.error_bound < 0.2 / n
        assert_allclose(np.abs(found.right[0]), np.sqrt(2) * np.sin(np.pi * cells.points), atol=0.02)
        before = s


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
def test_downsampling_follows_algorithm_2_with_uneven_error_bars(wrap):
    clean, bars = gallery.gravity(300, 0), 0.05 * (1.5 + np.sin(np.arange(300) / 20))
    K, y = clean.forward.to_dense(), clean.data + bars * np.random.default_rng(0).normal(size=300)
    problem = bi.Problem(wrap(K), y, noise=bi.noise.Gaussian(std=bars))
    estimate = reg.downsampled(problem, reg.Discrepancy(safety=1.5), step=5, rtol=1e-8)
    # In the paper's Galerkin scaling, on whitened data.
    u, s, _ = np.linalg.svd(5 * (K / bars[:, None])[2::5, 2::5])
    p = int((s > 1e-8 * s[0]).sum())
    beta = u[:, :p].T @ (y / bars)[2::5]
    lam = optimize.brentq(lambda t: np.sum((beta * t**2 / (s[:p] ** 2 + t**2)) ** 2) - 1.5**2 * p, 1e-6, 1e3)
    assert estimate.scales["rank"] == p
    assert estimate.parameter == pytest.approx(np.sqrt(np.mean(bars**2)) * lam / np.sqrt(5), rel=0.01)
    assert_close(estimate.x, reg.tikhonov(problem, estimate.parameter).x, 1e-7)


def test_downsampling_by_default_needs_no_noise_level_and_says_when_it_is_too_coarse():
    problem = gallery.gravity(600, rng=0)
    assert reg.downsampled(problem.replace(noise=None)).parameter == pytest.approx(
        reg.downsampled(problem).parameter, 0.1
    )
    with pytest.warns(BayesinvWarning, match="Lower step or rtol"):
        reg.downsampled(problem, rtol=0.1)


def test_gallery_noise_has_the_stated_norm():
    problem = gallery.gravity(40, 0.05, 1, depth=0.4, source="piecewise")
    clean = problem.forward @ problem.truth
    assert np.linalg.norm(problem.data - clean) == pytest.approx(0.05 * np.linalg.norm(clean))
    assert stats.tstd(problem.data - clean) == pytest.approx(problem.known["noise_std"], rel=0.1)
    assert set(problem.truth) == {1, 2}


def test_plots_show_the_numbers():
    analysis, estimate = reg.analyze(SHAW), reg.tikhonov(SHAW, "lcurve")
    assert_allclose(analysis.plot().lines[0].get_ydata(), analysis.singular_values)
    assert_allclose(bi.plot.lcurve(estimate).lines[-1].get_xydata(), [[estimate.residual_norm, estimate.solution_norm]])
    for rule in reg.rules.RULES:
        chosen = reg.tikhonov(SHAW, rule) if rule != "gcv" else reg.tsvd(SHAW, "discrepancy")
        assert_allclose(bi.plot.rule(chosen).lines[0].get_ydata(), chosen.curve.values)
        plt.close("all")
    lines = bi.plot.filter_factors([estimate, reg.lsqr(SHAW, 4)]).lines
    assert_allclose(lines[0].get_ydata(), estimate.filter_factors[: analysis.rank])
    assert_allclose(bi.plot.error_split(estimate).lines[1].get_ydata(), reg.error_split(estimate)[0])
    errors = bi.plot.convergence(reg.lsqr(SHAW, 12)).lines[1].get_ydata()
    assert errors[0] > errors.min() < errors[-1]
    with pytest.raises(InputError, match="given as a number"):
        bi.plot.rule(reg.tsvd(SHAW, 3))
    plt.close("all")
