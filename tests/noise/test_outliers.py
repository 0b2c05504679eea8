"""Student's t noise as a scale mixture, against quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp, softmax

import bayesinv as bi
from bayesinv.assess.outliers import outliers
from bayesinv.engines.outliers.engine import ScaleMixture
from bayesinv.errors import ImproperPosteriorError, InputError
from bayesinv.noise import StudentT
from tests.checks import agrees, assert_agrees, draws_of

SIZE, LENGTH, NU = stats.lognorm(0.5, scale=1), stats.lognorm(0.6, scale=0.4), stats.lognorm(0.5, scale=4)


def line(count, noise=0.3):
    """Readings of two cells, one of them far off."""
    rng = np.random.default_rng(count)
    t = np.linspace(0, 1, count)
    A = np.column_stack([1 - t, t])
    y = A @ [1.0, -0.5] + noise * rng.standard_t(4, count)
    y[1] += 12 * noise
    return A, y


def sample(problem, **options):
    return bi.sample(problem, **{"method": ScaleMixture(), "rng": 0, "executor": 1, "chains": 2} | options)


def moments(weights, values):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def log_nodes(distribution, count):
    """Evenly spaced logarithms, and their log density."""
    logs = np.linspace(*np.log(distribution.ppf([1e-5, 1 - 1e-5])), count)
    return logs, distribution.logpdf(np.exp(logs)) + logs


def plane(first, second, count=51):
    return np.stack(np.meshgrid(np.linspace(*first, count), np.linspace(*second, count)), -1).reshape(-1, 2)


@pytest.mark.parametrize(
    ("count", "reach", "uses_proposals"), [(40, 1.2, True), pytest.param(4, 5.0, False, marks=pytest.mark.slow)]
)
def test_every_unknown_agrees_with_quadrature(count, reach, uses_proposals, monkeypatch):
    if not uses_proposals:
        monkeypatch.setattr("bayesinv.engines.outliers.engine._TOLERANCE", 0)
        monkeypatch.setattr("bayesinv.engines.outliers.engine._ROUNDS", (28, 100))
    A, y = line(count)
    level = stats.lognorm(0.5, scale=0.3)
    problem = bi.Problem(
        A, y, noise=StudentT(nu=NU, std=level), prior=bi.priors.Matern(std=SIZE, length=LENGTH, nu=0.5)
    )
    x = plane((1 - reach, 1 + reach), (-0.5 - reach, -0.5 + reach), 41)
    (u, pu), (k, pk), (v, pv), (w, pw) = map(log_nodes, (level, NU, SIZE, LENGTH), (21, 9, 11, 11))
    squares, nu = ((y - x @ A.T)[:, None] / np.exp(u)[:, None]) ** 2, np.exp(k)
    of_noise = np.stack([-(one + 1) / 2 * np.log1p(squares / one).sum(axis=-1) for one in nu], axis=-1)
    of_noise += count * (stats.t.logpdf(0, nu) - u[:, None]) + pu[:, None] + pk
    covariances = [[np.exp(2 * a - 0.5 / np.exp(b) * (1 - np.eye(2))) for b in w] for a in v]
    of_prior = np.moveaxis([[stats.multivariate_normal(cov=c).logpdf(x) for c in row] for row in covariances], -1, 0)
    of_prior = of_prior + pv[:, None] + pw
    noise = softmax(of_noise + logsumexp(of_prior, (1, 2), keepdims=True))
    prior = softmax(of_prior + logsumexp(of_noise, (1, 2), keepdims=True))

    idata = sample(problem, draws=3000 if uses_proposals else 500)
    assert (idata["posterior"].attrs["proposals_accepted"] > 0.5) == uses_proposals
    assert_agrees(draws_of(idata), *moments(noise.sum((1, 2)), x))
    marginals = noise.sum((0, 2)), noise.sum((0, 1)), prior.sum((0, 2)), prior.sum((0, 1))
    names = "noise_std", "noise_nu", "prior_std", "prior_length"
    for name, weights, logs in zip(names, marginals, (u, k, v, w), strict=True):
        assert_agrees(np.log(draws_of(idata, name)), *moments(weights, logs))
    assert not agrees(draws_of(idata), *moments(softmax(of_noise[:, 10, -1]), x))

    expected = (noise * stats.gamma.cdf(1 / 9, (nu + 1) / 2, scale=2 / (nu + squares[..., 1:2]))).sum()
    assert outliers(problem, idata)[1] == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("noise", [0.3, 1e-8])
def test_joined_data_with_an_extra_term_agree_with_quadrature(noise):
    A, y = line(30, noise)
    slope, bars, prior = (
        (A[:, 1] - A[:, 0])[:, None],
        noise * np.linspace(0.7, 1.4, 30),
        bi.priors.Gaussian(std=2, mean=1),
    )
    first = bi.Problem(slope, y, noise=StudentT(std=bars), prior=prior, extras={"baseline": 1})
    second = bi.Problem(np.ones((1, 1)), [-0.75 + noise], noise=bi.noise.Gaussian(std=noise))
    idata = sample(bi.joint(a=first, b=second))
    points = np.array([-0.75, 0.25]) + noise * plane((-3, 3), (-3, 3))
    logs = stats.t.logpdf(y, 4, points[:, :1] * slope.T + points[:, 1:], bars).sum(axis=1)
    logs += stats.norm.logpdf(points[:, 0], 1, 2) + stats.norm.logpdf(points[:, 0], -0.75 + noise, noise)
    assert_agrees(np.dstack([draws_of(idata), draws_of(idata, "baseline_a")]), *moments(softmax(logs), points))


@pytest.fixture(scope="module")
def spoiled():
    t = np.linspace(0, 1, 120)
    A = np.exp(-((t[:, None] - np.linspace(0, 1, 16)) ** 2) / 0.02)
    y = A @ np.sin(np.linspace(0, 5, 16)) + 0.02 * np.random.default_rng(0).standard_normal(120)
    y[[7, 60, 61]] += [1, -0.6, 1e4]
    problem = bi.Problem(A, np.ma.masked_array(y, np.arange(120) == 3), noise=StudentT())
    return problem, sample(problem)


def test_planted_outliers_are_found_and_reported(spoiled):
    found = outliers(*spoiled)
    assert np.flatnonzero(np.isnan(found)).tolist() == [3]
    assert np.flatnonzero(found > 0.5).tolist() == [7, 60, 61]
    assert_allclose(found[[7, 60, 61]], 1, atol=0.01)
    (remark,) = [finding for finding in bi.check(*spoiled).findings if finding.kind == "discounted readings"]
    assert remark.is_remark
    assert set(remark.where) == {7, 60, 61}


def test_a_run_continues_from_its_checkpoint(spoiled, tmp_path):
    problem, idata = spoiled
    engine = ScaleMixture(checkpoint=tmp_path / "run.npz")
    sample(problem, draws=700, method=engine)
    assert_array_equal(draws_of(sample(problem, draws=1300, method=engine))[:, :1000], draws_of(idata))


def test_what_it_cannot_do_is_named(spoiled):
    problem, idata = spoiled
    with pytest.raises(InputError, match="StudentT"):
        outliers(problem.replace(noise=bi.noise.Gaussian()), idata)
    with pytest.raises(InputError, match="Gaussian prior"):
        sample(problem.replace(prior=bi.priors.Positive()))
    with pytest.raises(ImproperPosteriorError):
        sample(bi.Problem(np.eye(5), np.arange(5.0), noise=StudentT(), prior=bi.priors.Smooth(1), extras={"level": 1}))


@pytest.mark.slow
@pytest.mark.parametrize(("readings", "nu"), [(100, NU), (12, 4)])
def test_it_passes_calibration(readings, nu):
    t = np.linspace(0, 1, readings)
    A = np.exp(-((t[:, None] - np.linspace(0, 1, 12)) ** 2) / 0.02)
    noise, prior = StudentT(nu=nu, std=stats.lognorm(0.5, scale=0.1)), bi.priors.Matern(std=SIZE, length=LENGTH)
    assert bi.assess.calibrate(bi.Problem(A, t, noise=noise, prior=prior), 150, method=ScaleMixture(), rng=0).ok
