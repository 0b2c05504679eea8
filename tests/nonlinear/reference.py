"""Problems in two unknowns whose posterior is found by brute force, from densities that are written out here."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import stats

import bayesinv as bi
from bayesinv.operators import Nonlinear, Parametric

T = np.linspace(0, 2, 6)
Y = np.array([2.3, 1.2, 1.1, 0.4, 0.6, 0.1])
COUNTS = np.array([5, 2, 3, 0, 1, 0])


def decay(x):
    return x[0] * np.exp(-x[1] * T)


def _decay(a, b):
    return a[..., None] * np.exp(-b[..., None] * T)


@dataclass(frozen=True)
class Reference:
    """`log_density` takes a mesh of the values of `axes`: the two unknowns, and then the logarithm of each scale."""

    problem: bi.Problem
    log_density: object
    axes: tuple
    logs: tuple = ()

    @cached_property
    def moments(self):
        """The mean and std of each axis, and the log evidence."""
        return self.moments_of(lambda value, axis: value)

    def moments_of(self, function):
        axes = [lo + (hi - lo) * (np.arange(n) + 0.5) / n for lo, hi, n in self.axes]
        mesh = np.meshgrid(*axes, indexing="ij", sparse=True)
        with np.errstate(all="ignore"):
            log = self.log_density(*mesh)
        weights = np.exp(log - log.max())
        total = weights.sum()
        mesh = [function(m, axis) for axis, m in enumerate(mesh)]
        mean = np.array([(weights * m).sum() / total for m in mesh])
        std = np.sqrt([(weights * (m - c) ** 2).sum() / total for m, c in zip(mesh, mean, strict=True)])
        return mean, std, log.max() + np.log(total * np.prod([a[1] - a[0] for a in axes]))

    def draws(self, idata):
        posterior = idata.posterior
        scales = [np.log(posterior[name].values)[..., None] for name in self.logs]
        return np.concatenate([posterior["x"].values, *scales], axis=-1)


def _normal(value, mean, std):
    return -0.5 * ((value - mean) / std) ** 2 - np.log(std * np.sqrt(2 * np.pi))


@cache
def references():
    noise, priors, forward = bi.noise, bi.priors, Nonlinear(decay, 2)
    known, gaussian = noise.Gaussian(std=0.4), priors.Gaussian(mean=[2, 1], std=0.5)
    box = ((-1, 5, 150), (-2, 4, 150))

    def misfit(a, b, std=0.4):
        return _normal(Y, _decay(a, b), std).sum(axis=-1)

    def belief(a, b, std=0.5):
        return _normal(a, 2, std) + _normal(b, 1, std)

    def flat_baseline(a, b):
        residual = Y - _decay(a, b)
        return _normal(residual, residual.mean(axis=-1, keepdims=True), 0.4).sum(axis=-1) + belief(a, b)

    def hierarchy(a, b, noise_level, prior_level):
        squares = ((Y - _decay(a, b)) ** 2).sum(axis=-1)
        likelihood = -0.5 * squares * np.exp(-2 * noise_level) - 6 * (noise_level + 0.5 * np.log(2 * np.pi))
        scales = _normal(noise_level, np.log(0.3), 0.5) + _normal(prior_level, np.log(0.5), 0.4)
        return likelihood + belief(a, b, np.exp(prior_level)) + scales

    def bounded(a, b, level):
        std = np.exp(level)
        share = (0.5 - stats.norm.cdf(-2 / std)) * (stats.norm.cdf(5 / std) - stats.norm.cdf(0.2 / std))
        return misfit(a, b) + belief(a, b, std) - np.log(share) + _normal(level, np.log(0.5), 0.4)

    def sparse(a, b, level):
        scale = np.exp(level) / np.sqrt(2)
        prior = stats.laplace.logpdf(a, 2, scale) + stats.laplace.logpdf(b, 1, scale)
        return misfit(a, b) + prior + _normal(level, np.log(0.5), 0.4)

    def width(a, b, level):
        predicted = a[..., None] * np.exp(-np.exp(level)[..., None] * T) + b[..., None] * T
        return stats.t.logpdf(Y, 3, predicted, 0.3).sum(axis=-1) + belief(a, b) + _normal(level, 0, 0.5)

    return {
        "gaussian": Reference(
            bi.Problem(forward, Y, noise=known, prior=gaussian), lambda a, b: misfit(a, b) + belief(a, b), box
        ),
        "lognormal-poisson": Reference(
            bi.Problem(
                forward,
                COUNTS,
                noise=noise.Poisson(background=0.2),
                prior=priors.LogNormal(priors.Gaussian(mean=[1, 0], std=0.5)),
            ),
            lambda a, b: (
                stats.poisson.logpmf(COUNTS, _decay(a, b) + 0.2).sum(axis=-1)
                + stats.lognorm.logpdf(a, 0.5, scale=np.e)
                + stats.lognorm.logpdf(b, 0.5)
            ),
            ((0, 16, 200), (0, 12, 300)),
        ),
        "parameters": Reference(
            bi.Problem(forward, Y, noise=known, prior=priors.Parameters(size=stats.uniform(0, 2), rate=stats.expon())),
            lambda a, b: misfit(a, b) - np.log(2) - b,
            ((0, 2, 200), (0, 14, 400)),
        ),
        "hierarchy": Reference(
            bi.Problem(
                forward,
                Y,
                noise=noise.Gaussian(std=stats.lognorm(0.5, scale=0.3)),
                prior=priors.Gaussian(mean=[2, 1], std=stats.lognorm(0.4, scale=0.5)),
            ),
            hierarchy,
            ((0, 4, 60), (-0.5, 4, 60), (-3, 1, 24), (-2.6, 1.2, 20)),
            ("noise_std", "prior_std"),
        ),
        "bounded": Reference(
            bi.Problem(
                forward,
                Y,
                noise=known,
                prior=priors.Bounded(
                    priors.Gaussian(mean=[2, 1], std=stats.lognorm(0.4, scale=0.5)), lower=[0, 1.2], upper=[2, 6]
                ),
            ),
            bounded,
            ((0, 2, 100), (1.2, 6, 200), (-2.6, 1.2, 20)),
            ("prior_std",),
        ),
        "sparse": Reference(
            bi.Problem(forward, Y, noise=known, prior=priors.Laplace(mean=[2, 1], std=stats.lognorm(0.4, scale=0.5))),
            sparse,
            ((0, 4, 150), (-0.5, 7, 300), (-2.6, 1.2, 20)),
            ("prior_std",),
        ),
        "baseline": Reference(
            bi.Problem(forward, Y, noise=known, prior=gaussian, extras={"baseline": 1}), flat_baseline, box
        ),
        "parametric-student": Reference(
            bi.Problem(
                Parametric(lambda rate: np.column_stack([np.exp(-rate * T), T]), rate=stats.lognorm(0.5)),
                Y,
                noise=noise.StudentT(nu=3, std=0.3),
                prior=gaussian,
            ),
            width,
            ((-0.5, 4, 60), (-1.5, 2.5, 70), (-2.5, 3, 40)),
            ("rate",),
        ),
    }
