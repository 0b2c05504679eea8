"""Large nonlinear problems and the Laplace approximation's weights, against closed forms and quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import bayesinv as bi
from bayesinv.engines import HMC
from bayesinv.engines.laplace import fit_laplace
from bayesinv.errors import BayesinvWarning
from bayesinv.operators import Nonlinear
from bayesinv.priors.lengths import ERROR, SPACING, InterpolatedField, LengthLattice
from tests.checks import agrees, assert_agrees, assert_close, draws_of
from tests.nonlinear.reference import Reference, references

Gaussian, Matern = bi.noise.Gaussian, bi.priors.Matern
KNOWN = Matern(std=1, length=0.3, nu=1.5)
SHORT = pytest.mark.filterwarnings("ignore:.*(effective sample size|not converged|too few to judge|is poor)")


def linear(cells=420, readings=12, prior=KNOWN, noise=0.05, **parts):
    grid, at = bi.Grid.uniform(0, 1, cells), np.linspace(0, 1, readings)
    A = stats.norm.pdf(at[:, None] - grid.points, scale=0.06) / cells
    data = A @ np.sin(6 * grid.points) + 0.05 * np.random.default_rng(0).standard_normal(readings)
    return bi.Problem(A, data, grid=grid, prior=prior, noise=Gaussian(std=noise), **parts)


def through(problem, link=lambda x: x, slope=np.ones_like, adjoint=True):
    """The problem's matrix, applied to a function of x."""
    A = problem.forward.to_dense()
    products = {"adjoint": lambda x, v: slope(x) * (v @ A)} if adjoint else {}
    return problem.replace(forward=Nonlinear(lambda x: A @ link(x), problem.grid, **products))


@pytest.mark.parametrize(
    ("parts", "adjoint", "rtol"),
    [
        ({}, True, 1e-6),
        ({"prior": bi.priors.Smooth(1, std=3), "extras": {"slope": np.linspace(0, 1, 12)}}, True, 1e-6),
        ({"readings": 250}, True, 1e-2),
        ({}, False, 1e-2),
    ],
    ids=["few readings", "flat directions", "many readings", "black box"],
)
def test_the_low_rank_posterior_of_a_linear_model_is_the_closed_form(parts, adjoint, rtol):
    problem = linear(**parts)
    exact, found = bi.posterior(problem), bi.posterior(through(problem, adjoint=adjoint), executor=1)
    assert (np.abs(found.mean - exact.mean) < 10 * rtol * exact.std + 0.1 * exact.std).all()
    assert_allclose(found.std, exact.std, rtol=max(rtol, found.tolerance * 3))
    assert found.efficiency > 0.9
    assert not found.exact
    estimate = bi.map_estimate(through(problem, adjoint=adjoint))
    assert (np.abs(estimate.x - exact.mean) < (0.01 if adjoint else 0.1) * exact.std).all()
    assert_allclose(estimate.std, exact.std, rtol=rtol)


def test_a_large_field_goes_to_hmc_unless_an_option_is_meant_for_nuts():
    problem = through(linear())
    assert bi.explain(problem, tune=50).engine == "hmc"
    assert bi.explain(problem, target_accept=0.95).engine == "nuts"
    assert bi.explain(through(linear(), adjoint=False)).engine == "pcn"


def test_the_scales_are_at_the_peak_of_the_evidence():
    problem = linear(readings=30, prior=Matern(nu=1.5), noise=None)
    assert dict(bi.map_estimate(through(problem)).scales) == pytest.approx(dict(bi.posterior(problem).scales), rel=0.1)


def test_interpolated_lengths_are_as_near_as_stated():
    prior = Matern(nu=np.inf).bind(bi.Grid.uniform(0, 1, 420))
    lattice, spike = LengthLattice(prior), np.eye(1, 420)
    length = lattice.typical * np.exp(-2.5 * SPACING)
    field = InterpolatedField(lattice, length)
    assert_allclose(field.from_white(field.loads(spike)), prior.field(length).times(spike), atol=ERROR)


@pytest.mark.parametrize("readings", [12, 250])
def test_the_mode_is_that_of_least_squares_in_white_coordinates(readings):
    problem = linear(readings=readings)
    root, A = problem.prior.root().matrix, problem.forward.to_dense() / 0.05

    def cost(z):
        misfit = A @ np.sinh(root @ z) - problem.data / 0.05
        return (misfit @ misfit + z @ z) / 2, z + (misfit @ A * np.cosh(root @ z)) @ root

    best = optimize.minimize(cost, np.zeros(root.shape[1]), jac=True, method="L-BFGS-B", tol=1e-13)
    estimate = bi.map_estimate(through(problem, np.sinh, np.cosh))
    assert (np.abs(estimate.x - root @ best.x) < 0.03 * estimate.std).all()


def test_the_count_of_solves_stays_level_as_the_grid_is_refined():
    coarse, fine = (bi.map_estimate(through(linear(cells), np.sinh, np.cosh)).solves for cells in (420, 6720))
    assert sum(fine.values()) <= 1.3 * sum(coarse.values()) < 200


def two_readings(std):
    """A field whose posterior is known by quadrature: the model sees only two of its averages."""
    grid = bi.Grid.uniform(0, 1, 420)
    B = np.array([grid.points < 0.5, grid.points > 0.5]) / 210
    prior = Matern(std=std, length=0.3, nu=1.5)
    forward = Nonlinear(lambda x: np.exp(B @ x), grid, adjoint=lambda x, v: (v * np.exp(B @ x)) @ B)
    problem = bi.Problem(forward, [0.5, 2.0], noise=Gaussian(std=0.4), prior=prior)
    averages = stats.multivariate_normal(cov=B @ problem.prior.field().times(B).T)

    def log_density(a, b, level=0.0):
        scaled = np.stack(np.broadcast_arrays(a, b, level)[:2], axis=-1) * np.exp(-np.asarray(level))[..., None]
        belief = averages.logpdf(scaled) - 2 * level - (0 if std == 1 else 2 * level**2)
        return belief - ((np.exp(a) - 0.5) ** 2 + (np.exp(b) - 2) ** 2) / 0.32

    axes = ((-6, 2, 120), (-3, 2, 100), *([] if std == 1 else [(-2.5, 2.5, 30)]))
    return Reference(problem, log_density, axes), B


@pytest.mark.parametrize(
    ("method", "std"),
    [
        (HMC(tune=50), 1),
        pytest.param(HMC(tune=50), stats.lognorm(0.5), marks=pytest.mark.slow),
        pytest.param(bi.engines.PCN(tune=100), 1, marks=pytest.mark.slow),
    ],
)
def test_exact_draws_of_a_large_field_match_quadrature(method, std):
    case, B = two_readings(std)
    idata = bi.sample(case.problem, 600 if method.name == "hmc" else 1200, chains=1, method=method, rng=0, executor=1)
    drawn = np.dstack([draws_of(idata) @ B.T, *(np.log(draws_of(idata, name)) for name in case.problem.unknowns)])
    assert_agrees(drawn, *case.moments[:2])
    assert idata.posterior.attrs["exact"]
    assert idata.posterior.attrs["forward_solves"] > idata.posterior.attrs["evaluations"]


@pytest.mark.slow
def test_exact_draws_with_every_default_match_the_closed_form():
    problem = linear(readings=30, prior=Matern(nu=1.5), noise=None)
    exact, idata = bi.posterior(problem), bi.sample(through(problem), 800, chains=1, method=HMC(), rng=0, executor=1)
    assert_agrees(draws_of(idata)[..., ::20], exact.mean[::20], exact.std[::20])
    lengths = np.log(draws_of(bi.sample(problem, 10_000, chains=1, rng=0), "prior_length"))
    assert_agrees(np.log(draws_of(idata, "prior_length")), lengths.mean(), lengths.std())
    assert idata.posterior.attrs["tolerance"] == ERROR


@SHORT
def test_hmc_continues_from_a_checkpoint(tmp_path):
    problem, options = two_readings(1)[0].problem, {"chains": 1, "method": HMC(tune=7), "rng": 0, "executor": 1}
    bi.sample(problem, 8, checkpoint=tmp_path / "run", **options)
    longer = bi.sample(problem, 20, checkpoint=tmp_path / "run", **options)
    assert_array_equal(draws_of(longer), draws_of(bi.sample(problem, 20, **options)))


def test_a_large_logarithm_has_the_gaussian_of_its_dense_form():
    problem = through(linear(prior=bi.priors.LogNormal(KNOWN))).replace(data=np.linspace(0.5, 2, 12))
    low, dense = fit_laplace(problem), fit_laplace(problem, dense=True)
    assert_close(low.linearization.moments(low.density), dense.linearization.moments(dense.density), 1e-2)


def test_importance_weights_correct_a_skewed_posterior():
    case = references()["lognormal-poisson"]
    idata = bi.sample(case.problem, 1500, chains=1, method="laplace", rng=0)
    assert idata.posterior.attrs["corrected"]
    assert idata.posterior.attrs["pareto_k"] < 0.7
    assert_agrees(draws_of(idata), *case.moments[:2])
    found = bi.posterior(case.problem)
    assert_allclose([found.mean, found.std], case.moments[:2], atol=4 * found.tolerance * case.moments[1].max())
    assert (found.interval(0.9)[1] - found.mean > found.mean - found.interval(0.9)[0]).all()
    fit = fit_laplace(case.problem)
    plain = np.exp(fit.latent + np.random.default_rng(0).standard_normal((1, 10_000, 2)) @ fit.root.T)
    assert not agrees(plain, *case.moments[:2])


def test_a_posterior_that_the_weights_cannot_reach_is_flagged():
    problem = through(linear(prior=Matern(std=2, length=0.05, nu=0.5), noise=0.01), np.sinh, np.cosh)
    with pytest.warns(BayesinvWarning, match="approximation is poor"):
        found = bi.posterior(problem)
    assert not found.corrected
    assert np.isnan(found.tolerance)
    assert "poor" in repr(found)
    assert found.draw(3, rng=0).shape == (3, 420)
