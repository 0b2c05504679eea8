"""Unknown scales, against brute-force sums of dense Gaussian posteriors over a grid of their values."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special, stats

import bayesinv as bi
from bayesinv._core.linalg.importance import by_importance
from bayesinv._core.linalg.lattice import on_lattice
from bayesinv.engines.gaussian.exact.evidence import condense
from tests.cases import matern52
from tests.checks import assert_agrees, assert_close, draws_of

Noise, priors = bi.noise.Gaussian, bi.priors
T = (np.arange(6) + 0.5) / 6
S = np.linspace(0, 1, 14)


def blur(width=0.15):
    return np.exp(-(np.subtract.outer(S, T) ** 2) / (2 * width**2))


A = blur()
Y = A @ np.sin(4 * T) + 0.1 * np.random.default_rng(0).standard_normal(14)


class BruteForce:
    """`model(**values)` gives the operator, the noise variances and the prior covariance."""

    def __init__(self, model, axes, count):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        rules = []
        for log_prior, lo, hi in axes.values():
            value = np.exp(np.log(lo) + np.log(hi / lo) * (nodes + 1) / 2)
            rules.append(
                list(zip(value, log_prior(value) + np.log(value * weights * np.log(hi / lo) / 2), strict=True))
            )
        table = np.array(list(itertools.product(*rules)))
        self.values = dict(zip(axes, table[:, :, 0].T, strict=True))
        parts = [model(**dict(zip(axes, row, strict=True))) for row in table[:, :, 0]]
        operator, noise, prior = map(np.array, zip(*parts, strict=True))
        cross = operator @ prior
        total = cross @ operator.mT + noise[:, :, None] * np.eye(len(Y))
        gain = np.linalg.solve(total, cross)
        logs = -0.5 * (np.linalg.slogdet(2 * np.pi * total)[1] + np.linalg.solve(total, Y) @ Y) + table[:, :, 1].sum(
            axis=1
        )
        self.log_evidence, self.weights = special.logsumexp(logs), special.softmax(logs)
        self.means, self.stds = Y @ gain, np.sqrt(np.einsum("kii->ki", prior) - (gain * cross).sum(axis=1))
        self.mean = self.weights @ self.means
        self.std = np.sqrt(self.weights @ (self.stds**2 + (self.means - self.mean) ** 2))

    def check(self, problem, rtol):
        posterior = bi.posterior(problem)
        assert posterior.log_evidence == pytest.approx(self.log_evidence, abs=rtol)
        assert_close(posterior.mean, self.mean, rtol)
        assert_close(posterior.std, self.std, rtol)
        for end, prob in zip(posterior.interval(0.9), (0.05, 0.95), strict=True):
            assert_close(self.weights @ special.ndtr((end - self.means) / self.stds), np.full(6, prob), 20 * rtol)
        idata = bi.sample(problem, 5000, rng=0)
        assert_agrees(draws_of(idata), self.mean, self.std)
        for name, values in self.values.items():
            mean = self.weights @ np.log(values)
            assert_agrees(np.log(draws_of(idata, name)), mean, np.sqrt(self.weights @ (np.log(values) - mean) ** 2))


def white(noise_std=0.1, prior_std=1.0):
    return A, np.full(14, noise_std**2), prior_std**2 * np.eye(6)


def of_precision(distribution):
    return lambda std: distribution.logpdf(std**-2) + np.log(2 / std**3)


GAMMA, BOX, WIDE = stats.gamma(2, scale=50), stats.uniform(0.05, 0.04), stats.uniform(0.3, 0.7)
LOGNORMAL, HALF = stats.lognorm(0.7), stats.halfnorm(scale=0.3)
HIERARCHIES = {
    "noise alone": (Noise(precision=GAMMA), {"std": 1}, {"noise_std": (of_precision(GAMMA), 0.02, 2)}),
    "prior alone": (Noise(std=0.1), {"std": LOGNORMAL}, {"prior_std": (LOGNORMAL.logpdf, 0.03, 40)}),
    "both": (
        Noise(std=HALF),
        {"precision": GAMMA},
        {"noise_std": (HALF.logpdf, 0.015, 2.5), "prior_std": (of_precision(GAMMA), 0.02, 20)},
    ),
    "bounded noise": (
        Noise(std=BOX),
        {"std": LOGNORMAL},
        {"noise_std": (BOX.logpdf, 0.05, 0.09), "prior_std": (LOGNORMAL.logpdf, 0.03, 40)},
    ),
    "both bounded": (
        Noise(std=BOX),
        {"std": WIDE},
        {"noise_std": (BOX.logpdf, 0.05, 0.09), "prior_std": (WIDE.logpdf, 0.3, 1)},
    ),
}


@pytest.mark.parametrize("name", HIERARCHIES)
def test_two_scales(name):
    noise, prior, axes = HIERARCHIES[name]
    problem = bi.Problem(A, Y, noise=noise, prior=priors.Gaussian(**prior))
    BruteForce(white, axes, 100).check(problem, 1e-7)


def test_every_default():
    problem = bi.Problem(A, Y)
    ranges = {"noise_std": (0.02, 0.8), "prior_std": (0.1, 300), "prior_length": (0.002, 20)}
    axes = {}
    for name, ends in ranges.items():
        default = problem.unknowns[name].distribution
        axes[name] = (stats.lognorm(default.width, scale=default.median).logpdf, *ends)

    def model(noise_std, prior_std, prior_length):
        return A, np.full(14, noise_std**2), prior_std**2 * matern52(T, T, prior_length)

    BruteForce(model, axes, 44).check(problem, 1e-4)


def test_an_operator_parameter():
    width = stats.uniform(0.08, 0.3)
    problem = bi.Problem(
        bi.operators.Parametric(blur, width=width), Y, noise=Noise(std=HALF), prior=priors.Gaussian(std=1)
    )
    axes = {"width": (width.logpdf, 0.08, 0.38), "noise_std": (HALF.logpdf, 0.015, 2.5)}
    BruteForce(lambda width, noise_std: (blur(width), *white(noise_std)[1:]), axes, 80).check(problem, 1e-4)


@pytest.mark.parametrize("first", [0.1, HALF])
def test_joined_data_sets(first):
    prior = priors.Gaussian(std=1)
    a = bi.Problem(A[:8], Y[:8], noise=Noise(std=first), prior=prior)
    problem = bi.joint(a=a, b=bi.Problem(A[8:], Y[8:], noise=Noise(precision=GAMMA)))
    axes = {"noise_std_b": (of_precision(GAMMA), 0.02, 4)}
    axes |= {"noise_std_a": (HALF.logpdf, 0.003, 2.5)} if first is HALF else {}

    def model(noise_std_b, noise_std_a=0.1):
        return A, np.repeat([noise_std_a, noise_std_b], [8, 6]) ** 2, np.eye(6)

    BruteForce(model, axes, 80).check(problem, 1e-4)


def test_map_scales_are_the_peak_of_their_logarithms():
    problem = bi.Problem(A, Y, noise=Noise(std=HALF), prior=priors.Matern(std=LOGNORMAL, length=WIDE))

    def depth(logs):
        noise, std, length = np.exp(logs)
        cov = std**2 * A @ matern52(T, T, length) @ A.T + noise**2 * np.eye(14)
        prior = HALF.logpdf(noise) + LOGNORMAL.logpdf(std) + WIDE.logpdf(length) + logs.sum()
        return -stats.multivariate_normal(cov=cov).logpdf(Y) - prior

    best = np.exp(optimize.minimize(depth, np.log([0.1, 1, 0.5]), method="Nelder-Mead", tol=1e-9).x)
    estimate = bi.map_estimate(problem)
    np.testing.assert_allclose(list(estimate.scales.values()), best, rtol=1e-4)
    noise, std, length = estimate.scales.values()
    root = np.linalg.inv(np.linalg.cholesky(matern52(T, T, length)))
    assert estimate.parameter == pytest.approx(noise / std)
    assert_close(estimate.x, bi.regularize.tikhonov(problem, lam=estimate.parameter, L=root).x)


@pytest.mark.parametrize(
    "prior", [priors.Matern(), priors.Smooth(), priors.Gaussian(), priors.Penalty(np.diff(np.eye(6), axis=0))]
)
@pytest.mark.parametrize(("data", "gain", "reach"), [(1e-20, 1, 1), (1e20, 1e-20, 1e-9), (1, 1e20, 1e9)])
def test_defaults_follow_the_units(prior, data, gain, reach):
    plain = bi.posterior(bi.Problem(A, Y, prior=prior))
    scaled = bi.posterior(bi.Problem(gain * A, data * Y, prior=prior, grid=bi.Grid.uniform(0, reach, 6)))
    assert_close(scaled.mean * gain / data, plain.mean)
    assert_close(scaled.std * gain / data, plain.std)
    assert_close(np.array(scaled.interval()) * gain / data, plain.interval())


def test_data_with_no_noise_are_fitted():
    posterior = bi.posterior(bi.Problem(A, A @ np.sin(4 * T)))
    assert_close(posterior.mean, np.sin(4 * T))


def test_an_infinite_std_is_not_passed_off_as_a_number():
    prior = priors.Gaussian(precision=stats.gamma(0.3))
    with pytest.warns(bi.errors.BayesinvWarning, match="std is infinite"):
        assert bi.posterior(bi.Problem([[1.0, 0]], [1.0], noise=Noise(std=1), prior=prior)).std[1] > 10


def test_scales_that_cannot_be_normalized_are_refused():
    with pytest.raises(bi.errors.ImproperPosteriorError, match="cannot be normalized"):
        bi.posterior(bi.Problem(np.eye(3), np.zeros(3), noise=Noise(std=HALF), prior=priors.Gaussian(std=HALF)))


def test_a_long_spectrum_is_condensed_without_loss():
    rng = np.random.default_rng(0)
    logs, weights = rng.normal(0, 15, 50_000), rng.random(50_000)
    points, (condensed,) = condense(logs, weights)
    assert len(points) < 2500
    assert condensed @ special.expit(points - 3) == pytest.approx(weights @ special.expit(logs - 3), rel=1e-11)


def test_the_lattice_finds_narrow_and_separate_peaks():
    def log_density(point):
        return np.logaddexp(stats.norm.logpdf(point[0], -1.03, 0.002), stats.norm.logpdf(point[0], 1.31, 0.004))

    cubature = on_lattice(log_density, [0.125])
    assert cubature.log_integral == pytest.approx(np.log(2), abs=1e-5)
    assert cubature.weights @ cubature.points[:, 0] == pytest.approx(0.14, abs=1e-5)


@pytest.mark.parametrize("dimension", [2, 4])
def test_several_dimensions_are_within_their_stated_error(dimension):
    mean, cov = np.linspace(0.5, 4, dimension), 0.01 * (np.eye(dimension) + 2)
    density = stats.multivariate_normal(mean, cov).logpdf
    cubature = on_lattice(density, [1, 1]) if dimension == 2 else by_importance(density, dimension)
    assert abs(cubature.log_integral) < 3 * cubature.tolerance < 0.15
    assert np.abs(cubature.weights @ cubature.points - mean).max() < 3 * cubature.tolerance * np.sqrt(0.03)
    assert_close(np.cov(cubature.points.T, aweights=cubature.weights, bias=True), cov, 30 * cubature.tolerance)


@pytest.mark.parametrize("solve", [bi.posterior, bi.map_estimate, bi.sample])
def test_an_answer_that_fits_noise_gets_a_warning(solve):
    case = bi.gallery.gravity(60, noise=0.05, rng=0)
    with pytest.warns(bi.errors.BayesinvWarning) as caught:
        solve(case.replace(noise=Noise(std=case.known["noise_std"] / 50), prior=priors.Gaussian()))
    assert any("made to fit noise" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("shape", [1e-3, 1e-6])
def test_a_gamma_whose_median_underflows(shape):
    vague = stats.gamma(shape, scale=1 / shape)
    axes = {"prior_std": (of_precision(vague), 0.03, 1e4)}
    problem = bi.Problem(A, Y, noise=Noise(std=0.1), prior=priors.Gaussian(precision=vague))
    BruteForce(white, axes, 100).check(problem, 1e-5)
    axes["noise_std"] = (of_precision(vague), 0.02, 3)
    BruteForce(white, axes, 100).check(problem.replace(noise=Noise(precision=vague)), 1e-4)


def test_the_data_overrule_a_hyperprior_in_other_units():
    classic = priors.Gaussian(precision=stats.gamma(1, scale=1e4))
    near, far = (bi.Problem(A, unit * Y, noise=Noise(std=unit / 10), prior=classic) for unit in (1e4, 1e16))
    expected = bi.posterior(near)
    assert_close(bi.posterior(far).mean / 1e12, expected.mean, 1e-6)
    assert_close(bi.posterior(far).std / 1e12, expected.std, 1e-6)
    assert_close(bi.batch(far, [far.data] * 2).mean[1] / 1e12, expected.mean, 1e-4)


def test_two_parameters_on_a_slanting_ridge():
    forward = bi.operators.Parametric(lambda a, b: np.exp([[a + b]]), a=stats.norm(0, 0.3), b=stats.norm(0, 0.3))
    problem = bi.Problem(forward, [1], noise=Noise(std=0.005), prior=priors.Gaussian(mean=1, std=0.09))
    gain = np.exp(total := np.linspace(-1, 1, 2001))
    variance = 0.005**2 + (0.09 * gain) ** 2
    weights = special.softmax(stats.norm.logpdf(1, gain, variance**0.5) - total**2 / (4 * 0.3**2))
    means = 1 + 0.09**2 * gain * (1 - gain) / variance
    std = np.sqrt(weights @ ((means - weights @ means) ** 2 + (0.09 * 0.005) ** 2 / variance))
    assert_agrees(bi.posterior(problem).draw(20_000, rng=0)[None], [weights @ means], [std])


def test_the_length_and_the_prior_std_are_drawn_together():
    t = (np.arange(150) + 0.5) / 150
    noise = 1e-3 * np.random.default_rng(0).standard_normal(150)
    y = np.linalg.cholesky(matern52(t, t, 0.1)) @ np.random.default_rng(1).standard_normal(150) + noise
    prior = priors.Matern(std=LOGNORMAL, length=stats.lognorm(1, scale=0.1))
    idata = bi.sample(bi.Problem(np.eye(150), y, noise=Noise(std=1e-3), prior=prior), 2500, rng=0)
    stds, lengths, logs = np.geomspace(0.3, 8, 300), np.geomspace(0.05, 0.3, 40), []
    for length in lengths:
        values, vectors = np.linalg.eigh(matern52(t, t, length))
        variances = np.outer(stds**2, values) + 1e-6
        logs.append(-0.5 * (np.log(variances) + (y @ vectors) ** 2 / variances).sum(axis=1))
    logs += stats.norm.logpdf(np.log(stds), 0, 0.7) + stats.norm.logpdf(np.log(lengths / 0.1))[:, None]
    weights = special.softmax(logs)
    for power in (0, 2.3):  # the second combination is the one that the data fix
        table = np.log(stds / lengths[:, None] ** power)
        drawn = np.log(draws_of(idata, "prior_std") / draws_of(idata, "prior_length") ** power)
        mean = (weights * table).sum()
        assert_agrees(drawn, mean, np.sqrt((weights * (table - mean) ** 2).sum()))


def test_the_default_scale_follows_the_units_of_a_profile():
    units = np.geomspace(1e-6, 1e6, 6)
    plain = bi.posterior(bi.Problem(A, Y, prior=priors.Gaussian()))
    scaled = bi.posterior(bi.Problem(A / units, Y, prior=priors.Gaussian(profile=units)))
    assert_close(scaled.mean / units, plain.mean)
    assert_close(scaled.std / units, plain.std)


@pytest.mark.slow
def test_noise_free_data_do_not_refine_the_lattice_without_end():
    made = bi.gallery.shaw(32, rng=0)
    with pytest.warns(bi.errors.BayesinvWarning):
        posterior = bi.posterior(bi.Problem(made.forward, made.forward @ made.truth))
    assert len(posterior.mixture.cubature.points) < 1000  # far short of the cap
    assert np.abs(posterior.mean - made.truth).max() < 0.01


def test_the_mode_under_very_tight_hyperpriors_is_that_of_known_scales():
    def mode(noise, prior):
        made = bi.gallery.shaw(8, rng=0)
        return bi.map_estimate(made.replace(noise=bi.noise.Gaussian(std=noise), prior=bi.priors.Gaussian(std=prior))).x

    assert_close(mode(stats.uniform(0.1, 1e-7), stats.lognorm(1e-6, scale=2)), mode(0.1, 2), 1e-5)


def test_error_bars_that_are_too_small_do_not_send_the_scales_after_rounding():
    grid, rng = bi.Grid.uniform(0, 1, 60), np.random.default_rng(0)
    forward = bi.operators.Fredholm(lambda s, t: stats.norm.pdf(s - t, scale=0.04), np.linspace(0, 1, 150), grid)
    data = forward @ np.sin(3 * grid.points) + 0.03 * np.sin(np.arange(150) * np.pi / 3 + 1) + rng.normal(0, 0.02, 150)
    data[[25, 77, 121]] += [0.35, 0.5, 0.3]
    with pytest.warns(bi.errors.BayesinvWarning, match="made to fit noise"):
        posterior = bi.posterior(bi.Problem(forward, data, noise=bi.noise.Gaussian(std=0.01)))
    assert posterior.tolerance < 1e-3
