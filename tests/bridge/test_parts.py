"""`to_pymc`, `bridge.field`, `bridge.apply`, `Symbolic` and hyperpriors, as a user of PyMC meets them."""

import pickle
from functools import partial
from inspect import signature

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator

import bayesinv as bi
from bayesinv._core.adapters.distributions import as_distribution, as_pymc
from bayesinv._core.adapters.graphs import Function
from bayesinv.errors import InputError
from tests.cases import matern52
from tests.checks import assert_agrees, draws_of

PYTHON = Mode("py", "fast_compile")
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((2, 5, 4))
X, W = RNG.standard_normal(4), RNG.standard_normal(5)
GRID = bi.Grid.uniform(0, 1, 4, name="depth")


@pytest.fixture(autouse=True)
def no_c_compiler():
    with pytensor.config.change_flags(cxx=""):
        yield


@pytest.mark.filterwarnings("error:.*object mode")
@pytest.mark.parametrize("mode", [Mode("py", "fast_run"), "NUMBA"], ids=["python", "numba"])
def test_two_operators_of_one_shape_are_never_merged(mode):
    x = pt.dvector()
    y = bi.bridge.apply(aslinearoperator(A), x) + bi.bridge.apply(sparse.csr_array(B), x)
    value, gradient = pytensor.function([x], [y, pt.grad(y @ W, x)], mode=mode)(X)
    assert_allclose(value, (A + B) @ X)
    assert_allclose(gradient, W @ (A + B))


def test_images_keep_their_shape_and_leading_axes():
    blur = bi.operators.Convolution(RNG.random((3, 3)), GRID * bi.Grid.uniform(0, 1, 5))
    x, images = pt.dtensor3(), RNG.standard_normal((2, 4, 5))
    y = bi.bridge.apply(blur, x)
    value, gradient = Function([x], [y, pt.grad((y**2).sum() / 2, x)])(images)
    assert_allclose(value, [blur @ image for image in images])
    assert_allclose(gradient.reshape(2, -1), value.reshape(2, -1) @ blur.to_dense())


def test_a_complex_output_keeps_both_parts():
    x = pt.dvector()
    y = bi.bridge.apply(aslinearoperator(A + 1j * B), x)
    value, gradient = Function([x], [y, pt.grad(y.sum(), x)])(X)
    assert_allclose(value, np.r_[A @ X, B @ X])
    assert_allclose(gradient, (A + B).sum(axis=0))


@pytest.mark.parametrize(
    "forward",
    [
        lambda: bi.operators.Nonlinear(lambda x: np.sin(A @ x), 4, lambda x: np.cos(A @ x)[:, None] * A),
        lambda: pickle.loads(pickle.dumps(bi.operators.Symbolic(lambda x: pt.sin(pytensor.shared(A) @ x), GRID))),
    ],
    ids=["nonlinear", "symbolic"],
)
def test_nonlinear_models_have_their_gradient(forward):
    x, forward = pt.dvector(), forward()
    y = bi.bridge.apply(forward, x)
    value, gradient = Function([x], [y, pt.grad(y @ W, x)])(X)
    assert_allclose([value, forward(X)], [np.sin(A @ X)] * 2)
    assert_allclose(gradient, W * np.cos(A @ X) @ A)
    assert_allclose(forward.linearize(X).to_dense(), np.cos(A @ X)[:, None] * A)


def test_a_symbolic_model_may_loop():
    def growth(x):
        loop = partial(pytensor.scan, lambda u, rate: u * rate, outputs_info=x[0], non_sequences=x[1], n_steps=3)
        return loop(return_updates=False) if "return_updates" in signature(pytensor.scan).parameters else loop()[0]

    forward = bi.operators.Symbolic(growth, 2)
    assert_allclose(forward([2, 3]), [6, 18, 54])


def test_a_field_has_its_covariance_and_takes_the_models_own_scales():
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        first = bi.bridge.field("first", bi.priors.Matern(mean=1, length=stats.gamma(3)), GRID, std=2 * scale)
        second = bi.bridge.field("second", bi.priors.Gaussian(std=scale), GRID)
    assert [v.name for v in model.free_RVs] == ["scale", "first_length", "first_white", "second_white"]
    assert model.named_vars_to_dims["first"] == model.named_vars_to_dims["second"] == ("depth",)
    fields = Function(model.free_RVs, [first, second])
    root = np.array([fields(np.array(1.5), np.array(0.37), unit, X)[0] - 1 for unit in np.eye(4)])
    assert_allclose(root.T @ root, 9 * matern52(GRID.points, GRID.points, 0.37), atol=1e-5)
    assert_allclose(fields(np.array(1.5), np.array(0.37), X, X)[1], 1.5 * X)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (bi.priors.Positive(bi.priors.Gaussian(std=2)), stats.halfnorm(0, 2)),
        (bi.priors.Laplace(std=2), stats.laplace(0, 2**0.5)),
        (bi.priors.LogNormal(bi.priors.Gaussian(std=0.3)), stats.lognorm(0.3)),
    ],
    ids=["positive", "laplace", "lognormal"],
)
def test_a_field_can_be_drawn_from(prior, exact):
    with pm.Model() as model:
        x = bi.bridge.field("x", prior, GRID)
    assert_agrees(pm.draw(x, 1000, random_seed=0, mode=PYTHON)[None], exact.mean(), exact.std())
    assert len(model.free_RVs) == 1


def test_the_model_of_a_problem_keeps_its_prior_and_names():
    noise, prior = bi.noise.Gaussian(precision=stats.gamma(9, scale=10)), bi.priors.Gaussian(mean=1, std=[1, 2, 3, 4])
    model = bi.to_pymc(bi.Problem(A, W, noise=noise, prior=prior, grid=GRID, derived={"total": np.sum}))
    assert isinstance(model, pm.Model)
    assert [v.name for v in model.observed_RVs] == ["y"]
    assert_allclose(model.coords["depth"], GRID.points)
    x, total, std = pm.draw([model["x"], model["total"], model["noise_std"]], 1000, random_seed=0, mode=PYTHON)
    assert_agrees(x[None], 1, [1, 2, 3, 4])
    assert_agrees(std[None, :, None] ** -2, 90, 30)
    assert_allclose(total, x.sum(axis=1))


def test_pymc_samples_the_model_of_a_problem():
    problem = bi.Problem(A, W, noise=bi.noise.Gaussian(std=0.01), prior=bi.priors.Smooth(1, std=1), grid=GRID)
    with bi.to_pymc(problem):
        settings = {"progressbar": False, "compile_kwargs": {"mode": PYTHON}}
        step = pm.NUTS(compile_kwargs={"mode": PYTHON})
        idata = pm.sample(
            600, tune=100, chains=1, step=step, random_seed=0, compute_convergence_checks=False, **settings
        )
    exact = bi.posterior(problem)
    assert_agrees(draws_of(idata), exact.mean, exact.std)


DISTRIBUTIONS = [
    stats.norm(1e-20, 2e-21),
    stats.t(3, 1, 2),
    stats.cauchy(1, 2),
    stats.laplace(1, 2),
    stats.uniform(1, 2),
    stats.lognorm(s=0.3, scale=2),
    stats.gamma(2, scale=1e4),
    stats.gamma(2, 1, 3),
    stats.invgamma(3, scale=2),
    stats.expon(scale=2),
    stats.halfnorm(0, 2),
    stats.halfcauchy(0, 2),
    stats.weibull_min(1.5, scale=2),
    stats.truncnorm(-1, np.inf, 1, 2),
    stats.beta(2, 3, 1, 5),
]


def test_scipy_distributions_become_pymc_ones_and_come_back():
    for source in DISTRIBUTIONS:
        back, points = as_distribution(as_pymc(as_distribution(source, "it")), "it"), source.ppf([0.1, 0.5, 0.9])
        # PyMC 5 holds constants such as ln 2 in single precision.
        assert_allclose(back.logpdf(points), source.logpdf(points), rtol=0, atol=1e-7, err_msg=source.dist.name)
        assert stats.kstest(back.draw(500, np.random.default_rng(0)), source.cdf).pvalue > 1e-5


def test_a_pymc_hyperprior_gives_the_posterior_of_its_scipy_twin():
    def solve(std):
        return bi.posterior(bi.Problem(A, W, noise=bi.noise.Gaussian(std=std), prior=bi.priors.Gaussian(std=1)))

    assert_allclose(solve(pm.Uniform.dist(0.5, 2)).std, solve(stats.uniform(0.5, 1.5)).std, rtol=1e-6)


def in_model(*arguments, **options):
    with pm.Model():
        bi.bridge.field(*arguments, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bi.bridge.apply(A, pt.zeros(3)), "operator takes"),
        (lambda: bi.bridge.apply(bi.operators.Parametric(lambda a: a * A, a=stats.norm()), X), "to_pymc"),
        (lambda: bi.bridge.field("x", bi.priors.Matern(), GRID), "with pm.Model"),
        (lambda: in_model("x", "Matern", GRID), "prior must be"),
        (lambda: in_model("x", bi.priors.Matern(std=1), GRID, std=2), "Leave it out"),
        (lambda: in_model("x", bi.priors.Positive(), GRID, length=2), "Leave it out"),
        (lambda: bi.to_pymc(A), "problem must be"),
        (lambda: bi.operators.Symbolic(lambda x: np.linalg.norm(np.asarray(x, float)), 4), "operators.Nonlinear"),
        (lambda: bi.operators.Symbolic(lambda x: x * 1j, 4), "complex"),
        (lambda: bi.operators.Symbolic(lambda x: x * pt.dscalar(), 4), "besides x"),
        (lambda: bi.noise.Gaussian(std=pm.Poisson.dist(1)), "continuous"),
        (lambda: bi.noise.Gaussian(std=pm.HalfFlat.dist()), "proper"),
        (lambda: bi.noise.Gaussian(std=pm.HalfNormal.dist(-1)), "invalid parameters"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
