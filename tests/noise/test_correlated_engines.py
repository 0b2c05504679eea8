"""Posteriors under `Correlated` noise, against dense quadrature, from every engine."""

import itertools
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag, toeplitz
from scipy.special import logsumexp, softmax

import bayesinv as bi
from bayesinv.engines.gaussian.exact.compressed import Range
from bayesinv.noise import Correlated
from tests.checks import agrees, assert_agrees, draws_of

T = np.linspace(0, 1, 30)
A = np.column_stack([1 + T, np.cos(4 * T), np.sin(7 * T)])
WHITE, SIZE, LENGTH = (stats.lognorm(0.7, scale=median) for median in (0.1, 0.3, 0.2))
PRIOR = bi.priors.Gaussian(std=2)


def covariance(white, size, length):
    return white**2 * np.eye(30) + size**2 * toeplitz(np.exp(-T / length))


Y = A @ [1, -1, 0.5] + np.linalg.cholesky(covariance(0.08, 0.4, 0.15)) @ np.random.default_rng(0).standard_normal(30)


def quadrature(covariance, *distributions, A=A, y=Y, prior_stds=2.0, count=15):
    """The log evidence; and the mean and std of `x`, followed by the hyperparameters' logarithms."""
    axes = [np.linspace(*np.log(d.ppf([1e-5, 1 - 1e-5])), count) for d in distributions]
    logs = np.array(list(itertools.product(*axes)))
    noise = np.array([covariance(*np.exp(row)) for row in logs])
    seen = np.linalg.solve(noise, np.column_stack([A, y]))
    precision = A.T @ seen[..., :-1] + np.eye(A.shape[1]) / np.square(prior_stds)
    spread, natural = np.linalg.inv(precision), seen[..., -1] @ A
    means = np.einsum("kij,kj->ki", spread, natural)
    volume = np.linalg.slogdet(2 * np.pi * noise)[1] + np.linalg.slogdet(precision * np.square(prior_stds))[1]
    heights = -(volume + seen[..., -1] @ y - (natural * means).sum(axis=1)) / 2
    heights += sum(d.logpdf(np.exp(own)) + own for d, own in zip(distributions, logs.T, strict=True))
    weights, values = softmax(heights), np.hstack([means, logs])
    variances = np.hstack([np.einsum("kii->ki", spread), 0 * logs]) + (values - weights @ values) ** 2
    return logsumexp(heights) + sum(np.log(a[1] - a[0]) for a in axes), weights @ values, np.sqrt(weights @ variances)


def everything(idata, *names):
    return np.dstack([draws_of(idata), *(np.log(draws_of(idata, name)) for name in names)])


def test_the_closed_form_integrates_all_three():
    problem = bi.Problem(A, Y, at=T, noise=Correlated(std=WHITE, correlated_std=SIZE, length=LENGTH), prior=PRIOR)
    evidence, mean, std = quadrature(covariance, WHITE, SIZE, LENGTH, count=19)
    found = bi.posterior(problem)
    assert not found.exact
    assert found.log_evidence == pytest.approx(evidence, abs=found.tolerance)
    assert (np.abs(found.mean - mean[:3]) < 0.02 * std[:3]).all()
    assert_allclose(found.std, std[:3], rtol=0.03)
    assert (np.abs(np.log(list(found.scales.values())) - mean[3:]) < 0.5 * std[3:]).all()
    drawn = everything(bi.sample(problem, rng=0, executor=1), *problem.unknowns).reshape(-1, 6)
    assert (np.abs(drawn.mean(axis=0) - mean) < 2 * found.tolerance * std).all()
    assert_allclose(drawn.std(axis=0), std, rtol=2 * found.tolerance)


def test_joined_and_complex_data_with_an_extra_term():
    first = bi.Problem(
        A[:, 1:] * (1 + 0.5j),
        Y + 0.5j * Y[::-1],
        noise=Correlated(T, std=0.3, correlated_std=SIZE, length=0.2),
        prior=PRIOR,
        extras={"slope": 1 + T},
    )
    problem = bi.joint(a=first, b=bi.Problem(np.eye(2), [-1, 0.4], noise=bi.noise.Gaussian(std=0.3)))
    design = np.column_stack([problem.forward.to_dense(), problem.extras["slope_a"]])

    def joined(size):
        return block_diag(*[covariance(0.3, size, 0.2)] * 2, 0.09 * np.eye(2))

    _, mean, std = quadrature(joined, SIZE, A=design, y=problem.data, prior_stds=np.array([2, 2, 1e5]), count=61)
    found = bi.posterior(problem)
    assert found.exact
    assert_allclose([found.mean, found.std], [mean[:2], std[:2]], rtol=1e-4)
    idata = bi.sample(problem, 500, rng=0, executor=1)
    drawn = draws_of(idata), draws_of(idata, "slope_a"), np.log(draws_of(idata, "noise_correlated_std_a"))
    assert_agrees(np.dstack(drawn), mean, std)


@pytest.mark.parametrize("white", [0.1, 1e-7])
def test_the_compressed_operator_loses_nothing(white):
    matrix = np.exp(-np.outer(T, np.geomspace(0.1, 30, 40))) * np.geomspace(1, 1e-12, 40)
    noise = Correlated(T, std=white, correlated_std=1, length=30, nu=2.5)
    problem = bi.Problem(matrix, Y, noise=noise, extras={"level": 1})
    found = Range(problem.forward, problem.replace(noise=None).weighting())
    reduced, dense = found.whitened(whitener := problem.weighting()), whitener.apply(matrix.T).T
    assert len(reduced.matrix) < 25
    norms, white_data = np.linalg.norm(dense, axis=0), whitener.apply(Y)
    assert_allclose(reduced.restore(reduced.matrix.T).T / norms, dense / norms, atol=1e-6)
    coordinates, rest = reduced.reduce(Y)
    assert coordinates @ coordinates + rest == pytest.approx(white_data @ white_data, rel=1e-8)


ONE_UNKNOWN = bi.Problem(A, Y, noise=Correlated(T, std=0.08, correlated_std=0.4, length=LENGTH), prior=PRIOR)
NONLINEAR = bi.operators.Nonlinear(lambda x: A @ x, 3, jacobian=lambda x: A)
FAR_BOUND = bi.priors.Bounded(PRIOR, lower=-20)


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ("exact", {}),
        ("perturbed", {}),
        ("structured", {"prior": FAR_BOUND}),
        pytest.param("mh", {"forward": NONLINEAR}, marks=pytest.mark.slow),
        pytest.param("pcn", {"forward": NONLINEAR}, marks=pytest.mark.slow),
        pytest.param("smc", {"forward": NONLINEAR}, marks=pytest.mark.slow),
        pytest.param("nuts", {}, marks=pytest.mark.slow),
        pytest.param("nuts", {"forward": NONLINEAR}, marks=pytest.mark.slow),
    ],
)
def test_each_engine_follows_the_unknown_length(method, changes):
    _, mean, std = quadrature(lambda length: covariance(0.08, 0.4, length), LENGTH, count=41)
    idata = bi.sample(ONE_UNKNOWN.replace(**changes), chains=2, method=method, rng=0, executor=1)
    assert_agrees(everything(idata, "noise_length"), mean, std)
    white = bi.posterior(ONE_UNKNOWN.replace(noise=bi.noise.Gaussian(std=0.41)))
    assert not agrees(draws_of(idata), white.mean, white.std)


def test_the_mode_of_a_nonlinear_model_is_the_closed_form_s():
    exact, searched = (bi.map_estimate(p) for p in (ONE_UNKNOWN, ONE_UNKNOWN.replace(forward=NONLINEAR)))
    assert_allclose(searched.x, exact.x, atol=2e-3)
    assert searched.scales["noise_length"] == pytest.approx(exact.scales["noise_length"], rel=0.02)


def test_a_batch_gives_each_data_set_its_own_correlation():
    data = np.array([Y, Y[::-1]])
    for found, y in zip(bi.batch(ONE_UNKNOWN, data, executor=1).std, data, strict=True):
        assert_allclose(found, bi.posterior(ONE_UNKNOWN.replace(data=y)).std, rtol=1e-6)


def blurred(noise):
    t, cells = (np.arange(400) + 0.5) / 400, (np.arange(24) + 0.5) / 24
    matrix = np.exp(-((t[:, None] - cells) ** 2) / (2 * 0.04**2))
    return bi.Problem(matrix, matrix @ np.sin(5 * cells) + 0.03 * noise, prior=bi.priors.Matern(length=0.5))


def pattern(problem):
    return [finding for finding in bi.check(problem).findings if finding.kind == "correlated residuals"]


def test_check_names_the_way_out_and_then_judges_the_whitened_residuals():
    white = np.random.default_rng(0).standard_normal(500)
    problem = blurred(np.convolve(white, 0.8 ** np.arange(101), "valid"))
    assert "noise.Correlated()" in pattern(problem)[0].advice
    mended = problem.replace(noise=Correlated())
    assert bi.check(mended).ok
    assert bi.assess.rank({"white": problem, "correlated": mended}).index[0] == "correlated"
    smoothed = blurred(np.convolve(white, stats.norm.pdf(np.arange(-50, 51), scale=2), "valid"))
    assert "after whitening" in pattern(smoothed.replace(noise=Correlated(std=1e-4, length=5)))[0].message


def test_check_tells_a_ripple_from_drift():
    (found,) = pattern(
        blurred(np.random.default_rng(0).standard_normal(400) + np.sin(2 * np.pi * np.arange(400) / 3.2))
    )
    assert float(re.search(r"period of (\S+) readings", found.message)[1]) == pytest.approx(3.2, abs=0.01)
    assert "extras=" in found.advice
    assert "Correlated" not in found.advice


@pytest.mark.slow
def test_it_passes_calibration():
    noise, prior = (
        Correlated(T, std=WHITE, correlated_std=SIZE, length=LENGTH),
        bi.priors.Matern(std=SIZE, length=LENGTH),
    )
    matrix = np.exp(-((T[:, None] - np.linspace(0, 1, 10)) ** 2) / 0.02)
    assert bi.assess.calibrate(bi.Problem(matrix, Y, noise=noise, prior=prior), 100, rng=0).ok
