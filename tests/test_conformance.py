"""One test for every prior, noise model and operator; and parts with known faults, which must fail it."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import sparse, stats

import bayesinv as bi
from bayesinv import noise, operators, priors
from bayesinv.assess import conformance

LINE = bi.Grid.uniform(0, 1, 6)
SQUARE = bi.Grid.uniform(0, 1, 4) * bi.Grid.uniform(0, 1, 4)
THREE = bi.Grid.uniform(0, 1, 3)
BARS = np.linspace(0.5, 1, 6)
COV = 0.5 ** np.abs(np.subtract.outer(range(6), range(6)))
TIMES = np.linspace(0, 2, 5)


class Logistic(priors.Prior):
    hyperparameters = {"scale": None}

    def log_density(self, x, values):
        u = x / values["scale"]
        return (-u - 2 * np.logaddexp(0, -u)).sum() - len(x) * np.log(values["scale"])

    def gradient(self, x, values):
        return -np.tanh(x / values["scale"] / 2) / values["scale"]

    def draw(self, values, count, rng):
        return rng.logistic(0, values["scale"], (count, self.grid.size))


class Doubled(noise.Noise):
    hyperparameters = {"width": None}

    def log_likelihood(self, data, predicted, values):
        return -np.abs(data - predicted) / values["width"] - np.log(2 * values["width"])

    def simulate(self, predicted, values, rng):
        return predicted + rng.laplace(0, values["width"], len(predicted))


# Each row: the part, its options, and how many tests cannot be made of it.
PARTS = {
    "Gaussian prior": (priors.Gaussian(mean=1, profile=COV), {}, 0),
    "Penalty": (priors.Penalty(np.eye(6) + np.eye(6, k=1)), {}, 0),
    "Matern": (priors.Matern(nu=1.5), {}, 0),
    "periodic Matern": (priors.Matern(length=0.2, boundary="periodic"), {}, 0),
    "Smooth": (priors.Smooth(1, boundary="zero"), {}, 0),
    "improper Smooth": (priors.Smooth(2), {}, 1),
    "LogNormal prior": (priors.LogNormal(priors.Matern(length=0.2)), {}, 0),
    "Positive": (priors.Positive(), {}, 0),
    "Bounded": (priors.Bounded(priors.Gaussian(mean=1), lower=0, upper=3), {}, 0),
    "Laplace": (priors.Laplace(), {}, 0),
    "TotalVariation": (priors.TotalVariation(), {"grid": SQUARE}, 1),
    "Horseshoe": (priors.Horseshoe(), {}, 0),
    "Constrained": (priors.Constrained(priors.Gaussian(), np.diff(np.eye(3), axis=0), lower=0), {"grid": THREE}, 0),
    "Adaptive on a curve": (priors.Adaptive(), {}, 1),
    "Adaptive on an image": (priors.Adaptive(), {"grid": SQUARE}, 1),
    "Parameters": (priors.Parameters(a=stats.lognorm(0.5), b=stats.uniform(0, 3), c=stats.norm(1, 2)), {}, 0),
    "Custom": (priors.Custom(lambda x: -(x**4).sum(), lambda x: -4 * x**3), {}, 1),
    "a user's prior": (Logistic(), {}, 0),
    "Gaussian noise": (noise.Gaussian(profile=BARS), {}, 0),
    "correlated Gaussian noise": (noise.Gaussian(profile=COV), {}, 0),
    "Correlated": (noise.Correlated(), {}, 0),
    "StudentT": (noise.StudentT(nu=None), {}, 0),
    "Poisson": (noise.Poisson(background=stats.lognorm(0.5)), {}, 0),
    "LogNormal noise": (noise.LogNormal(), {}, 0),
    "a user's noise": (Doubled(), {}, 0),
    "matrix": (COV[:4] + 1j * COV[2:], {}, 0),
    "sparse matrix": (sparse.csr_array(np.triu(COV)), {}, 0),
    "Convolution": (operators.Convolution(np.arange(6.0).reshape(2, 3), SQUARE), {}, 0),
    "Difference": (operators.Difference(SQUARE), {}, 0),
    "Fredholm": (operators.Fredholm(lambda s, t: np.exp(-s * t), TIMES, LINE), {}, 0),
    "Abel": (operators.Abel(LINE.points, LINE), {}, 0),
    "Interpolation": (operators.Interpolation([[0.3, 0.4], [0.6, 0.2]], SQUARE), {}, 0),
    "Kronecker": (operators.Kronecker(COV[:3, :4], COV[:2, :4]), {}, 0),
    "Radon": (operators.Radon([0, 0.5, 1], SQUARE), {}, 0),
    "Parametric": (operators.Parametric(lambda a: COV**a, a=stats.uniform(1, 1)), {}, 0),
    "Nonlinear": (operators.Nonlinear(np.exp, 3, lambda x: np.diag(np.exp(x))), {}, 0),
    "Symbolic": (operators.Symbolic(lambda x: x[0] * pt.exp(-x[1] * TIMES), 2), {}, 0),
}
# Base classes, and operators that need a server or a heavy extra, which are tested beside those.
ELSEWHERE = {"Prior", "Noise", "Operator", "UMBridge", "JAX", "Torch"}


@pytest.mark.pymc
@pytest.mark.parametrize("name", PARTS)
def test_a_part_conforms(name):
    part, options, untested = PARTS[name]
    verdict = conformance(part, **options)
    assert verdict.ok, verdict
    assert len(verdict.findings) == untested, verdict


def test_every_public_part_has_a_row():
    kinds = {getattr(module, name) for module in (priors, noise, operators) for name in module.__all__}
    missing = {kind.__name__ for kind in kinds - {type(row[0]) for row in PARTS.values()} if isinstance(kind, type)}
    assert missing <= ELSEWHERE


class TooWide(Logistic):
    def draw(self, values, count, rng):
        return 1.1 * super().draw(values, count, rng)


class WrongSlope(Logistic):
    def gradient(self, x, values):
        return -np.tanh(x / values["scale"]) / values["scale"]


class Unnormalized(Logistic):
    draw = Logistic.draw  # a subclass that restates the density inherits no draws

    def log_density(self, x, values):
        return super().log_density(x, values) + len(x) * np.log(values["scale"])


class UnnormalizedAndImproper(priors.Prior):
    hyperparameters = {"scale": None}

    def log_density(self, x, values):
        return -np.log1p((np.diff(x) / values["scale"]) ** 2).sum()


class TooNarrow(Doubled):
    def simulate(self, predicted, values, rng):
        return rng.laplace(predicted, 0.9 * values["width"])


class Shrinking(operators.Operator):
    shape = (3, 3)

    def apply(self, x):
        return np.cumsum(x, axis=-1)

    adjoint = apply


@pytest.mark.parametrize(
    ("part", "kind"),
    [
        (TooWide(), "draws"),
        (WrongSlope(), "gradient"),
        (Unnormalized(), "normalization"),
        (UnnormalizedAndImproper(), "normalization"),
        (TooNarrow(), "draws or normalization"),
        (Shrinking(), "adjoint"),
        (operators.Nonlinear(np.exp, 3, lambda x: np.diag(1.1 * np.exp(x)), check=False), "gradient"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_fault_is_found(part, kind):
    (fault,) = (finding for finding in conformance(part, pymc=False).findings if not finding.is_remark)
    assert fault.kind in kind.split(" or ")
