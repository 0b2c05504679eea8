"""The density that NUTS samples, for every prior and noise family, against formulas written out here.

In two unknowns the posterior's moments are found twice by quadrature: over the sampler's coordinates, and over `x`.
With unknown scales, the density is compared point by point, with the Jacobian of the coordinates from differences.
"""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesinv as bi
from bayesinv.engines import limits
from bayesinv.engines.pymc.density import Density
from bayesinv.engines.pymc.model import translate
from tests.cases import GAUSSIAN_CASES, matern52

noise, priors = bi.noise, bi.priors
A = np.array([[1.0, 0.4], [0.3, 1.0], [0.8, 0.7]])
Y = np.array([3.0, 1.0, 2.0])
COV = np.array([[1.0, 0.6], [0.6, 2.0]])
BARS = np.array([0.4, 0.6, 0.5])
SCALE = stats.lognorm(0.5, scale=0.7)


def moments(x, log_density):
    weights = special.softmax(log_density)
    mean = weights @ x
    return mean, np.sqrt(weights @ (x - mean) ** 2)


def square(line):
    return np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)


NOISES = {
    "gaussian": (noise.Gaussian(std=BARS), lambda p: stats.norm.logpdf(Y, p, BARS)),
    "student": (noise.StudentT(nu=5, std=BARS), lambda p: stats.t.logpdf(Y, 5, p, BARS)),
    "poisson": (noise.Poisson(background=0.3), lambda p: stats.poisson.logpmf(Y, p + 0.3)),
    "lognormal": (noise.LogNormal(std=0.3), lambda p: stats.lognorm.logpdf(Y, 0.3, scale=p)),
}


@pytest.mark.parametrize("name", NOISES)
def test_each_noise_family_against_quadrature(name):
    model, log_likelihood = NOISES[name]
    density = Density(translate(bi.Problem(A, Y, noise=model, prior=priors.LogNormal(priors.Gaussian(cov=COV / 4)))))
    u = square(np.linspace(-2.6, 2.6, 35))
    z = 3 * np.sinh(u)  # wider steps in the tails
    heights = [density(point)[0] for point in z] + np.log(np.cosh(u)).sum(axis=1)
    found = moments(np.array([density.draw(point)[0] for point in z]), heights)
    x = square(np.linspace(0.01, 10, 400))
    log_prior = stats.multivariate_normal(cov=COV / 4).logpdf(np.log(x)) - np.log(x).sum(axis=1)
    assert_allclose(found, moments(x, log_prior + log_likelihood(x @ A.T).sum(axis=1)), rtol=2e-3)


def assert_density(problem, log_posterior, *, atol=1e-5, reduce=False):
    """`log_posterior(x, **values)` is right up to a constant, and so is the gradient."""
    density, rng, gaps = Density(translate(problem, reduce=reduce)), np.random.default_rng(0), []

    def unknowns(z):
        return np.hstack([(drawn := density.draw(z))[0], *drawn[1]])

    for z in 1.2 * rng.standard_normal((4, density.size)):
        steps, (x, values), (height, gradient) = 1e-6 * np.eye(len(z)), density.draw(z), density(z)
        jacobian = np.array([unknowns(z + step) - unknowns(z - step) for step in steps]) / 2e-6
        exact = log_posterior(x, **{name: float(value) for name, value in zip(density.names, values, strict=True)})
        gaps.append(height - exact - np.linalg.slogdet(jacobian)[1])
        slopes = [(density(z + step)[0] - density(z - step)[0]) / 2e-6 for step in steps]
        assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)
    assert np.ptp(gaps) < atol


def horseshoe(d, std):
    u = (d / std) ** 2 / 2
    return np.sum(np.log(special.hyperu(1, 1, u) / std))


def normal(x, cov):
    return stats.multivariate_normal(cov=cov).logpdf(x)


K = matern52(np.array([0.25, 0.75]), np.array([0.25, 0.75]), 0.8)
PRIORS = {
    "positive": (priors.Positive(priors.Matern(std=SCALE, length=0.8)), lambda x, s: normal(x, s**2 * K)),
    "box": (
        priors.Bounded(priors.Gaussian(mean=1, std=SCALE), lower=[0.5, -np.inf], upper=[2, 0.2]),
        lambda x, s: stats.truncnorm.logpdf(x, np.array([-0.5, -np.inf]) / s, np.array([1, -0.8]) / s, 1, s).sum(),
    ),
    "positive laplace": (
        priors.Positive(priors.Laplace(std=SCALE)),
        lambda x, s: stats.expon.logpdf(x, 0, s / 2**0.5).sum(),
    ),
    "total variation": (priors.TotalVariation(std=SCALE), lambda x, s: stats.laplace.logpdf(x[1], x[0], s / 2**0.5)),
    "horseshoe": (priors.Horseshoe("differences", std=SCALE), lambda x, s: horseshoe(x[1] - x[0], s)),
    "positive horseshoe": (priors.Positive(priors.Horseshoe(std=SCALE)), horseshoe),
}


@pytest.mark.parametrize(
    ("name", "limit"), [*((name, limits.DENSE_STEP) for name in PRIORS), ("box", 0), ("total variation", 0)]
)
def test_priors_that_are_bounded_or_not_smooth(name, limit, monkeypatch):
    monkeypatch.setattr(limits, "DENSE_STEP", limit)
    prior, log_prior = PRIORS[name]

    def log_posterior(x, prior_std):
        return log_prior(x, prior_std) + SCALE.logpdf(prior_std) + stats.norm.logpdf(Y, A @ x, BARS).sum()

    assert_density(bi.Problem(A, Y, noise=noise.Gaussian(std=BARS), prior=prior), log_posterior)


def test_isotropic_total_variation_of_an_image():
    image = np.array([[0.0, 1.0, 1.0], [0.0, 0.2, 1.0]])
    grid = bi.Grid.uniform(0, 1, 2) * bi.Grid.uniform(0, 1, 3)
    problem = bi.Problem(
        np.eye(6), image.ravel(), noise=noise.Gaussian(std=0.3), prior=priors.TotalVariation(std=SCALE), grid=grid
    )

    def log_posterior(x, prior_std):
        x = x.reshape(2, 3)
        variation = np.hypot(np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])).sum()
        log_prior = -np.sqrt(2) * variation / prior_std - 5 * np.log(prior_std) + SCALE.logpdf(prior_std)
        return log_prior + stats.norm.logpdf(image, x, 0.3).sum()

    assert_density(problem, log_posterior)


def test_named_parameters_under_a_symbolic_model_with_a_masked_reading():
    t, rate = np.array([0.0, 1, 2, 3]), stats.loguniform(0.05, 5)
    data = np.ma.masked_invalid([3.0, np.nan, 1.2, 0.6])
    forward = bi.operators.Symbolic(lambda x: x[0] * pt.exp(-x[1] * t) + x[2], 3)
    prior = priors.Parameters(x="flat", y=rate, level=stats.norm(0, 0.1))

    def log_posterior(x, noise_nu):
        fit = stats.t.logpdf(data.compressed(), noise_nu, (x[0] * np.exp(-x[1] * t) + x[2])[~data.mask], 0.1).sum()
        return fit + rate.logpdf(x[1]) + stats.norm.logpdf(x[2], 0, 0.1) + stats.gamma.logpdf(noise_nu, 4)

    assert_density(
        bi.Problem(forward, data, noise=noise.StudentT(std=0.1, nu=stats.gamma(4)), prior=prior), log_posterior
    )


def test_joined_data_with_extras_a_background_and_an_unknown_operator():
    tilt, correlation, precision = stats.uniform(0.5, 1), np.eye(3) + 0.5, stats.gamma(3, scale=2)
    forward = bi.operators.Parametric(lambda tilt: A**tilt, tilt=tilt)
    first = bi.Problem(forward, Y, noise=noise.Gaussian(precision=precision, profile=correlation), extras={"level": 1})
    counts = noise.Poisson(background=stats.lognorm(0.1, scale=40))
    problem = bi.joint(a=first, b=bi.Problem(A, 40 + 3 * Y, noise=counts, prior=priors.Gaussian(std=SCALE)))

    def log_posterior(x, noise_std_a, noise_background_b, prior_std, level_a, **operator):
        fit = normal(Y - A ** operator["tilt"] @ x - level_a, noise_std_a**2 * correlation)
        fit += stats.poisson.logpmf(40 + 3 * Y, A @ x + noise_background_b).sum()
        scales = precision.logpdf(noise_std_a**-2) - 3 * np.log(noise_std_a) + SCALE.logpdf(prior_std)
        return (
            fit
            + scales
            + stats.norm.logpdf(x, 0, prior_std).sum()
            + stats.lognorm.logpdf(noise_background_b, 0.1, scale=40)
        )

    assert_density(problem, log_posterior)


def test_an_unknown_length_with_complex_data():
    t, rng = (np.arange(6) + 0.5) / 6, np.random.default_rng(0)
    matrix = np.exp(2j * np.outer([1, 2], t))
    data = matrix @ np.sin(3 * t) + 0.1 * rng.standard_normal(2)
    problem = bi.Problem(matrix, data, noise=noise.Gaussian(std=0.1), prior=priors.Matern(std=1, length=SCALE))

    def log_posterior(x, prior_length):
        misfit = np.sum(np.abs(data - matrix @ x) ** 2) / 0.1**2
        return normal(x, matern52(t, t, prior_length)) + SCALE.logpdf(prior_length) - misfit / 2

    assert_density(problem, log_posterior, atol=1e-3)


def test_tall_data_are_reduced_with_their_extras_integrated_out():
    matrix, data = np.tile(A, (3, 1)), np.tile(Y, 3) + 0.3 * np.sin(np.arange(9))
    problem = bi.Problem(
        matrix, data, noise=noise.Gaussian(std=SCALE), prior=priors.Gaussian(cov=COV), extras={"level": 1}
    )

    def log_posterior(x, noise_std):
        misfit = 9 * np.var(data - matrix @ x) / noise_std**2
        return normal(x, COV) + SCALE.logpdf(noise_std) - 8 * np.log(noise_std) - misfit / 2

    assert_density(problem, log_posterior, reduce=True)


@pytest.mark.parametrize("through", ["convolution", "matrix"])
def test_a_large_field_goes_by_its_fourier_modes(through, monkeypatch):
    monkeypatch.setattr(limits, "DENSE_STEP", 0)
    grid, data = bi.Grid.uniform(0, 1, 5), np.array([0.1, 0.9, 1.2, 0.4, -0.3])
    blur = bi.operators.Convolution([0.2, 0.5, 0.3], grid, boundary="periodic")
    prior = priors.Matern(std=SCALE, length=stats.lognorm(0.3, scale=0.3), nu=0.5, boundary="periodic")
    problem = bi.Problem(
        blur if through == "convolution" else blur.to_dense(), data, noise=noise.Gaussian(std=0.1), prior=prior
    )

    def log_posterior(x, prior_std, prior_length):
        frequencies = 2 * np.pi * np.arange(-2, 3)
        power = 1 / (1 + (frequencies * prior_length) ** 2)
        cov = np.cos(np.subtract.outer(grid.points, grid.points)[..., None] * frequencies) @ power / power.sum()
        scales = SCALE.logpdf(prior_std) + stats.lognorm.logpdf(prior_length, 0.3, scale=0.3)
        return normal(x, prior_std**2 * cov) + scales + stats.norm.logpdf(data, blur @ x, 0.1).sum()

    assert_density(problem, log_posterior)


@pytest.mark.parametrize("case", GAUSSIAN_CASES[::5], ids=str)
def test_with_known_scales_the_coordinates_are_standard_normal(case):
    density = Density(translate(case.problem))
    z = np.random.default_rng(0).standard_normal(density.size)
    assert_allclose(density(z)[1], -z, atol=1e-7)
    mean = density.draw(0 * z)[0]
    root = np.array([density.draw(unit)[0] - mean for unit in np.eye(len(z))])
    assert_allclose(mean, case.mean, atol=1e-8)
    assert_allclose(root.T @ root, case.cov, atol=1e-8)
