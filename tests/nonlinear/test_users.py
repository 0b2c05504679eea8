"""Users' priors, noise models and engines against quadrature. The classes are those of docs/extending.md."""

import re
import threading
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import bayesinv as bi
from bayesinv.engines.target import Target
from bayesinv.errors import BayesinvWarning, ImproperPosteriorError, InputError
from bayesinv.operators import Nonlinear
from tests.checks import agrees, assert_agrees, draws_of
from tests.nonlinear.reference import Reference, Y, decay, references

BLOCKS = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/extending.md").read_text("utf-8"), re.S)
PAGE = {"__name__": __name__}
exec("\n".join(block for block in BLOCKS if "class " in block), PAGE)
CauchyDifferences, LaplaceNoise, RandomWalk = (
    PAGE[name] for name in ("CauchyDifferences", "LaplaceNoise", "RandomWalk")
)

A = np.array([[1.0, 0.3], [0.2, 1.0], [1.0, 1.0], [1.0, -0.5]])
DATA = np.array([0.3, 1.3, 1.1, -0.7])
KNOWN, SCALE = bi.noise.Gaussian(std=0.4), stats.lognorm(0.6, scale=0.3)
Custom = bi.priors.Custom


def residuals(a, b):
    return DATA - a[..., None] * A[:, 0] - b[..., None] * A[:, 1]


def misfit(a, b):
    return -(residuals(a, b) ** 2).sum(axis=-1) / 0.32


def custom(prior, log_prior, box=((-2, 2.5, 150), (-1, 3.5, 150))):
    return Reference(bi.Problem(A, DATA, noise=KNOWN, prior=prior), lambda a, b: misfit(a, b) + log_prior(a, b), box)


@cache
def cases():
    def cauchy(a, b, level):
        return (
            misfit(a, b) + stats.cauchy.logpdf(b - a, scale=np.exp(level)) + stats.norm.logpdf(level, np.log(0.3), 0.6)
        )

    def laplace(a, b, level):
        likelihood = stats.laplace.logpdf(residuals(a, b), scale=np.exp(level)[..., None]).sum(axis=-1)
        return likelihood - (a**2 + b**2) / 2 + stats.norm.logpdf(level, np.log(0.3), 0.6)

    box, white = ((-2, 2.5, 150), (-1.5, 3.5, 150), (-4.5, 2, 30)), bi.priors.Gaussian(std=1)
    exponential = Custom(lambda x: -x.sum() if (x >= 0).all() else -np.inf, lambda x: -np.ones(2))
    return {
        "cauchy": Reference(bi.Problem(A, DATA, noise=KNOWN, prior=CauchyDifferences(SCALE)), cauchy, box, ("scale",)),
        "noise": Reference(bi.Problem(A, DATA, noise=LaplaceNoise(SCALE), prior=white), laplace, box, ("width",)),
        "quartic": custom(Custom(lambda x: -(x**4).sum()), lambda a, b: -(a**4) - b**4),
        "positive": custom(exponential, lambda a, b: -a - b, ((0, 2.5, 200), (0, 3.5, 200))),
        "triangle": custom(
            Custom(lambda x: 0.0 if x.min() > 0 and x.sum() < 1 else -np.inf),
            lambda a, b: np.log(0.5 * (a + b < 1 - 1e-9) + 0.5 * (a + b < 1 + 1e-9)),
            ((0, 1, 200), (0, 1, 200)),
        ),
        "kink": custom(Custom(lambda x: -3 * np.abs(x).sum()), lambda a, b: -3 * (abs(a) + abs(b))),
    }


def sample(problem, draws=1000, **options):
    return bi.sample(problem, draws, **({"chains": 1, "rng": 0, "executor": 1} | options))


def test_each_part_takes_under_thirty_lines_of_public_names():
    for block in (block for block in BLOCKS if "class " in block):
        assert len(block.splitlines()) < 30
        assert not re.search(r"from bayesinv|\._[a-z]", block)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *[(name, "auto") for name in ("cauchy", "noise", "quartic")],
        *[("cauchy", "pcn"), ("kink", "pcn"), ("positive", "pcn"), ("triangle", "mh"), ("noise", "smc")],
        *[
            pytest.param(name, method, marks=pytest.mark.slow)
            for name in ("cauchy", "noise", "quartic", "positive", "triangle", "kink")
            for method in ("nuts", "mh", "pcn")
        ],
    ],
)
def test_draws_match_quadrature(name, method):
    case = cases()[name]
    idata = sample(
        case.problem,
        (4000 if method == "nuts" else 2000) if name in ("positive", "triangle") else 600,
        method=method,
        **({} if method == "smc" else {"tune": 150}),
    )
    mean, std, _ = case.moments
    if name == "noise":  # rare draws hold much of its variance, so a short chain cannot tell that variance's error
        bounded = case.moments_of(lambda value, axis: np.arctan((value - mean[axis]) / std[axis]))
        assert_agrees(np.arctan((case.draws(idata) - mean) / std), *bounded[:2])
    else:
        assert_agrees(case.draws(idata), mean, std)
    assert not agrees(draws_of(idata), np.linalg.lstsq(A, DATA)[0], 0.4 * np.linalg.norm(np.linalg.pinv(A), axis=1))


@pytest.mark.parametrize("name", ["cauchy", "noise"])
def test_a_users_engine_matches_quadrature_and_its_result_is_like_any_other(name, tmp_path):
    case = cases()[name]
    idata = sample(case.problem, 1000, thin=4, method=RandomWalk(), tune=50)
    assert_agrees(case.draws(idata), *case.moments[:2])
    assert idata.posterior.attrs["engine"] == "RandomWalk"
    assert not [finding for finding in bi.check(case.problem, idata).findings if "converge" in finding.kind]
    bi.save(idata, tmp_path / "draws.nc")
    assert_array_equal(case.draws(bi.load(tmp_path / "draws.nc")), case.draws(idata))
    assert bi.plot.band(idata).lines
    assert bi.plot.fit(case.problem, idata) is not None
    plt.close("all")


@pytest.mark.parametrize(
    "name", ["quartic", "positive", "kink", "triangle", pytest.param("cauchy", marks=pytest.mark.slow), "noise"]
)
def test_the_mode_is_that_of_the_stated_density(name):
    case = cases()[name]
    estimate = bi.map_estimate(case.problem, **({"draws": 500} if name == "cauchy" else {}))
    levels = [np.log(estimate.scales[key]) for key in case.logs]
    if levels:
        assert levels[0] == pytest.approx(case.moments[0][2], abs=0.4 * case.moments[1][2])
    rules = {"positive": {"bounds": [(0, None)] * 2}, "triangle": {"bounds": [(0, 0), (0, 1 - 2e-9)]}}.get(name, {})
    expected = optimize.minimize(
        lambda x: -case.log_density(*map(np.array, [*x, *levels])),
        [0.0, 0.9],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13},
        **rules,
    )
    assert_allclose(estimate.x, expected.x, atol=1e-4)


class Logistic(bi.priors.Prior):
    hyperparameters = {"scale": SCALE}

    def log_density(self, x, values):
        return -np.sum(2 * np.logaddexp(x / values["scale"] / 2, -x / values["scale"] / 2) + np.log(values["scale"]))

    def draw(self, values, count, rng):
        return rng.logistic(0, values["scale"], (count, self.grid.size))


@pytest.mark.slow
def test_smc_draws_from_a_users_prior():
    def log_density(a, b, level):
        prior = stats.logistic.logpdf(a, scale=np.exp(level)) + stats.logistic.logpdf(b, scale=np.exp(level))
        return misfit(a, b) + prior + stats.norm.logpdf(level, np.log(0.3), 0.6)

    problem = bi.Problem(A, DATA, noise=KNOWN, prior=Logistic())
    case = Reference(problem, log_density, cases()["cauchy"].axes, ("scale",))
    assert_agrees(case.draws(sample(problem, method="smc")), *case.moments[:2])


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_a_gaussian_in_disguise_is_fitted_exactly_in_any_units(unit):
    prior = Custom(lambda x: -np.sum((np.diff(x) / unit) ** 2) / 2)
    problem = bi.Problem(A / unit, DATA, noise=KNOWN, prior=prior)
    mean = np.linalg.solve(A.T @ A / 0.16 + [[1, -1], [-1, 1]], A.T @ DATA / 0.16)
    assert_allclose(bi.map_estimate(problem).x / unit, mean, atol=1e-5)
    assert sample(problem, 100, method="laplace").posterior.attrs["efficiency"] > 0.99


@pytest.mark.parametrize(
    ("prior", "forward", "options", "error", "message"),
    [
        (CauchyDifferences(1.0), A - A[:, ::-1], {}, ImproperPosteriorError, "improper"),
        (Custom(lambda x: -(x[0] ** 2)), A * [1, 0], {}, ImproperPosteriorError, "improper"),
        (Custom(lambda x: 0.0 if x[0] == x[1] else -np.inf), A, {}, InputError, "strictly inside"),
        (Custom(lambda x: -np.inf), A, {}, InputError, "No x was found"),
        (CauchyDifferences(1.0), A, {"method": "smc"}, InputError, "no draw"),
    ],
)
def test_what_has_no_posterior_is_refused(prior, forward, options, error, message):
    with pytest.raises(error, match=message):
        sample(bi.Problem(forward, DATA, noise=KNOWN, prior=prior), **options)


def test_a_mode_among_many_kinks_is_flagged():
    problem = bi.Problem(
        np.eye(16),
        np.sin(np.arange(16)),
        noise=KNOWN,
        prior=Custom(lambda x: -4 * np.abs(x).sum(), lambda x: -4 * np.sign(x)),
    )
    with pytest.warns(BayesinvWarning, match="kinks"):
        assert bi.map_estimate(problem).flags == ("not converged",)


@pytest.mark.parametrize("name", [*references(), "cauchy", "noise"])
def test_the_gradient_is_that_of_the_density(name):
    problem = (references() | cases())[name].problem
    density = bi.engines.LogDensity(problem)
    u = density.start(np.random.default_rng(0))
    expected = [(density(u + step) - density(u - step)) / 2e-5 for step in 1e-5 * np.eye(density.size)]
    assert_allclose(density.with_gradient(u)[1], expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_the_gauss_newton_product_of_a_linear_model_is_the_change_in_its_gradient(matrix_free):
    problem = bi.gallery.gravity(500, rng=0).replace(prior=bi.priors.Smooth(1, std=1), noise=KNOWN, extras={"level": 1})
    target = Target(problem, matrix_free=matrix_free)
    density, (z, step) = target.conditional(target.start), np.random.default_rng(0).standard_normal((2, target.size))
    point = density.evaluate(z)
    change = density.gradient(point) - density.gradient(density.evaluate(z + step))
    assert_allclose(density.gauss_newton(point, density.tangent(point.v)) @ step, change, atol=1e-8)


@pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")
@pytest.mark.parametrize("std", [0.5, None], ids=["the target", "a PyMC model"])
def test_nuts_calls_a_model_from_the_callers_thread(std):
    own, strangers = threading.local(), []
    own.is_caller = True

    def watched(function):
        return lambda x: strangers.append(x) if not hasattr(own, "is_caller") else function(x)

    model = Nonlinear(watched(decay), 2, watched(lambda x: optimize.approx_fprime(x, decay)))
    sample(
        bi.Problem(model, Y, noise=KNOWN, prior=bi.priors.Gaussian(mean=[2, 1], std=std)), 10, method="nuts", tune=20
    )
    assert not strangers
