"""`mh`, `pcn`, `smc` and `laplace`, against quadrature and the closed form, in units of Monte Carlo error."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayesinv as bi
from bayesinv._core.adapters.arviz import ess_and_rhat
from bayesinv.engines.mcmc import smc
from bayesinv.engines.mcmc.particles import Tempering
from bayesinv.engines.target import Target
from bayesinv.errors import BayesinvWarning, InputError
from bayesinv.operators import Nonlinear
from tests.checks import agrees, assert_agrees, assert_close, draws_of
from tests.nonlinear.reference import Reference, T, Y, decay, references

Gaussian = bi.noise.Gaussian
SHORT = pytest.mark.filterwarnings("ignore:.*(effective sample size|chains disagree|too few to judge|is stuck)")


def sample(problem, draws=1500, **options):
    return bi.sample(problem, draws, **({"chains": 1, "rng": 0, "executor": 1} | options))


def assert_matches(case, idata):
    assert_agrees(case.draws(idata), *case.moments[:2])


def blur(cells, readings=12, **parts):
    grid, at = bi.Grid.uniform(0, 1, cells), np.linspace(0, 1, readings)
    forward = bi.operators.Fredholm(lambda s, t: stats.norm.pdf(s - t, scale=0.05), at, grid)
    return bi.Problem(forward, 1 + np.sin(6 * at) + 0.05 * np.random.default_rng(0).standard_normal(readings), **parts)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gaussian", {"method": "pcn", "informed": False}),
        ("gaussian", {"method": "mh", "informed": False}),
        ("lognormal-poisson", {"method": "pcn"}),
        ("parameters", {"method": "mh"}),
        ("baseline", {"method": "pcn"}),
        ("hierarchy", {"method": "pcn", "informed": False}),
        ("parametric-student", {"method": "pcn"}),
        ("bounded", {"method": "pcn"}),
        pytest.param("bounded", {"method": "mh"}, marks=pytest.mark.slow),
        pytest.param("sparse", {"method": "mh"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_chains_match_quadrature(name, options):
    case = references()[name]
    assert_matches(case, sample(case.problem, 1200, tune=100, **options))


@pytest.mark.parametrize("name", ["gaussian", "lognormal-poisson", "parameters", "hierarchy", "bounded", "sparse"])
def test_smc_matches_quadrature_and_its_evidence(name):
    case = references()[name]
    idata = sample(case.problem, 1000, chains=4, method="smc")
    assert_matches(case, idata)
    assert idata.posterior.attrs["log_evidence"] == pytest.approx(case.moments[2], abs=0.15)  # five standard errors


@pytest.mark.slow
def test_smc_with_an_unknown_in_the_operator():
    case = references()["parametric-student"]
    assert_matches(case, sample(case.problem, 800, method="smc", particles=800))


def test_smc_keeps_the_digits_of_the_prior_where_the_likelihood_is_vast():
    problem = references()["parametric-student"].problem.replace(noise=Gaussian(std=1e-12))
    particles = Tempering(Target(problem)).begin(50, np.random.default_rng(0))
    assert_allclose(particles.log_prior, stats.norm.logpdf(particles.places, scale=[1, 1, 0.5]).sum(axis=1))


def interrupted_after(count):
    calls = iter(range(10**9))

    def forward(x):
        if next(calls) == count:
            raise KeyboardInterrupt
        return decay(x)

    return references()["gaussian"].problem.replace(forward=Nonlinear(forward, 2))


@SHORT
def test_smc_continues_from_a_checkpoint_and_never_returns_tempered_particles(tmp_path, monkeypatch):
    monkeypatch.setattr(smc, "_ROUND", 0.0)
    problem, options = references()["gaussian"].problem, {"method": "smc", "particles": 100, "chains": 2}
    whole = sample(problem, 100, **options)
    calls = whole.posterior.attrs["evaluations"]
    with pytest.warns(BayesinvWarning, match="interrupted.*1 of the 2 chains"):
        assert_array_equal(draws_of(sample(interrupted_after(calls - 50), 100, **options)), draws_of(whole)[:1])
    options["checkpoint"] = tmp_path / "run"
    with pytest.raises(KeyboardInterrupt):
        sample(interrupted_after(calls // 2), 100, **options)
    resumed = sample(interrupted_after(calls - 100), 100, rng=None, **options)  # too few calls to begin again
    assert_array_equal(draws_of(resumed), draws_of(whole))
    assert resumed.posterior.attrs["log_evidence"] == whole.posterior.attrs["log_evidence"]
    with pytest.raises(InputError, match="particles=100"):
        sample(problem, 100, **(options | {"particles": 200}))


VAGUE = stats.gamma(1e-3, scale=1e3)


@pytest.mark.parametrize(
    ("method", "scale"),
    [
        ("laplace", "precision"),
        ("pcn", "precision"),
        pytest.param("nuts", "precision", marks=pytest.mark.slow),
        ("smc", "std"),
    ],
)
def test_vague_hyperpriors_give_the_closed_form(method, scale):
    A = np.tile(np.eye(4), (6, 1))
    data = A @ [1, 2, 1.5, 1] + 0.03 * np.random.default_rng(0).standard_normal(24)
    problem = bi.Problem(A, data, noise=Gaussian(**{scale: VAGUE}), prior=bi.priors.Gaussian(**{scale: VAGUE}))
    exact, options = bi.posterior(problem), {"tune": 100} if method in ("pcn", "nuts") else {}
    if method == "nuts":
        problem = problem.replace(forward=Nonlinear(lambda x: A @ x, 4, lambda x: A))
        assert_close(bi.map_estimate(problem).x, exact.mean, 1e-3)
    assert_agrees(draws_of(sample(problem, 800, method=method, **options)), exact.mean, exact.std)


@SHORT
def test_the_ess_of_smc_counts_relatives_once(monkeypatch):
    monkeypatch.setattr("bayesinv.engines.mcmc.particles._PROPOSALS", ())  # so the particles are copies of a few
    x = draws_of(sample(references()["gaussian"].problem, 1000, method="smc"))
    assert (ess_and_rhat(x)[0] < 0.8 * ess_and_rhat(np.random.default_rng(0).permuted(x, axis=1))[0]).all()


def precise():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((14, 5))
    return bi.Problem(A, A.sum(axis=1) + 1e-9 * rng.standard_normal(14), prior=bi.priors.Gaussian())


@pytest.mark.parametrize("problem", [blur(10, 16, prior=bi.priors.Gaussian()), precise()], ids=["blur", "precise"])
def test_smc_has_the_closed_forms_evidence_when_the_scales_are_unknown(problem):
    exact, idata = bi.posterior(problem), sample(problem, 1000, chains=4, method="smc")
    assert_agrees(draws_of(idata), exact.mean, exact.std)
    assert idata.posterior.attrs["log_evidence"] == pytest.approx(exact.log_evidence, abs=0.5)


@SHORT
def test_smc_says_when_it_has_not_reached_the_posterior(monkeypatch):
    monkeypatch.setattr(smc, "Ridge", lambda fit: None)
    with pytest.warns(BayesinvWarning, match="did not reach the posterior"):
        sample(precise(), 200, method="smc", particles=200)


def test_parameters_with_vague_priors_are_found():
    flat = bi.Problem(
        Nonlinear(decay, 2), decay([3, 0.8]), noise=Gaussian(std=0.001), prior=bi.priors.Parameters(*"ab")
    )
    named = flat.replace(prior=bi.priors.Parameters(a=stats.invgamma(1e-3, scale=1e-3), b=VAGUE))
    assert_close(bi.map_estimate(named).x, [3, 0.8], 1e-5)
    operator = bi.operators.Parametric(lambda b: decay([1, b])[:, None], b=VAGUE)
    linear = flat.replace(forward=operator, prior=bi.priors.Parameters("a"))
    assert_allclose(draws_of(sample(linear, 20, method="laplace"), "b"), 0.8, rtol=0.01)


def test_smc_weighs_two_modes_of_which_a_chain_warns():
    prior = bi.priors.Gaussian(mean=[0.25, 0], std=1)
    problem = bi.Problem(Nonlinear(lambda x: [x[0] ** 2, x[1]], 2), [4, 0], noise=Gaussian(std=0.1), prior=prior)
    a = np.linspace(-3, 3, 6001)
    density = stats.norm.pdf(a**2, 4, 0.1) * stats.norm.pdf(a, 0.25)
    share = density[a > 0].sum() / density.sum()
    positive = draws_of(sample(problem, 1000, method="smc"))[..., 0] > 0
    assert positive.mean() == pytest.approx(share, abs=5 * np.sqrt(share * (1 - share) / positive.size))
    with pytest.warns(BayesinvWarning, match="several modes: another holds about 0.37"):
        sample(problem, 600, method="pcn", tune=0)


@pytest.mark.slow
def test_mh_at_fifty_unknowns_with_unknown_scales():
    vague = stats.gamma(1, scale=1e4)
    prior = bi.priors.Penalty(bi.operators.Difference(50, boundary="zero"), precision=vague)
    problem = blur(50, 50, noise=Gaussian(precision=vague), prior=prior)
    exact, idata = bi.posterior(problem), sample(problem, 1500, method="mh", tune=200)
    assert_agrees(draws_of(idata), exact.mean, exact.std)
    independent = bi.sample(problem, 20_000, chains=1, rng=0)
    for name in problem.unknowns:
        expected = np.log(draws_of(independent, name))
        assert_agrees(np.log(draws_of(idata, name)), expected.mean(), expected.std())


@pytest.mark.slow
def test_pcn_with_every_default_and_a_prior_mean():
    problem = blur(20, 30, prior=bi.priors.Matern(mean=3))
    exact = bi.posterior(problem)
    assert_agrees(draws_of(sample(problem, method="pcn")), exact.mean, exact.std)


def test_extra_terms_under_other_noise_are_sampled():
    prior = bi.priors.Parameters(size=stats.norm(2, 0.5))
    problem = bi.Problem(np.exp(-T)[:, None], Y, noise=bi.noise.StudentT(std=0.3), prior=prior, extras={"level": 1})

    def log_density(a, b):
        return stats.t.logpdf(Y, 4, a[..., None] * np.exp(-T) + b[..., None], 0.3).sum(axis=-1) - 2 * (a - 2) ** 2

    idata = sample(problem, method="pcn", tune=200)
    drawn = np.concatenate([draws_of(idata), draws_of(idata, "level")], axis=-1)
    assert_agrees(drawn, *Reference(problem, log_density, ((-1, 5, 100), (-3, 3, 100))).moments[:2])


@SHORT
@pytest.mark.parametrize(("informed", "beta"), [(False, 0.05), (True, 0.4)])
def test_the_acceptance_of_pcn_holds_as_the_grid_is_refined(informed, beta):
    rates = []
    for cells in (40, 320):
        prior = bi.priors.LogNormal(bi.priors.Matern(mean=0.3, std=0.7, length=0.3, nu=0.5))
        problem = blur(cells, 6, noise=Gaussian(std=0.15), prior=prior)
        idata = sample(problem, 300, method="pcn", informed=informed, beta=beta, steps=10, tune=60)
        rates.append(float(idata.sample_stats["acceptance_rate"].mean()))
    assert 0.2 < rates[0] < 0.9
    assert rates[1] == pytest.approx(rates[0], abs=0.1)


@pytest.mark.slow
def test_an_asymmetric_proposal_is_corrected():
    case = references()["lognormal-poisson"]

    def drifting(x, rng):
        step = rng.normal(-0.1, 0.5, 2)  # of ln x, so q(new | x) has the factor 1 / new
        return x * np.exp(step), float(((step + 0.1) ** 2 - (step - 0.1) ** 2).sum() / 0.5 + step.sum())

    options = {"method": "mh", "steps": 5, "tune": 20}
    assert_matches(case, sample(case.problem, 2000, proposal=drifting, **options))
    uncorrected = sample(case.problem, 600, proposal=lambda x, rng: (drifting(x, rng)[0], 0), **options)
    assert not agrees(case.draws(uncorrected), *case.moments[:2])


@pytest.mark.parametrize("informed", [True, False])
def test_delayed_acceptance_is_exact_with_a_wrong_and_failing_cheap_model(informed):
    case = references()["gaussian"]

    def cheap(x):
        return 1.1 * x[0] / (1 + x[1] * T) ** 1.5 if x[1] < 1.6 else np.nan

    assert_matches(case, sample(case.problem, 2000, method="mh", cheap=cheap, informed=informed, tune=200))


def test_a_good_cheap_model_saves_evaluations():
    case = references()["gaussian"]
    idata = sample(case.problem, 600, method="mh", cheap=lambda x: x[0] / (1 + x[1] * T / 8) ** 8, steps=12, tune=100)
    assert_matches(case, idata)
    assert idata.sample_stats["evaluations"].mean() < 2


@pytest.mark.parametrize(("method", "fault"), [("mh", "raises"), ("pcn", "nan"), ("smc", "raises")])
def test_a_failing_model_costs_counted_rejections(method, fault):
    whole, failures = references()["gaussian"], []

    def fragile(x):
        if x[1] <= 1.2:
            return decay(x)
        failures.append(x)
        if fault == "raises":
            raise RuntimeError("the solver diverged")
        return decay(x) * np.nan

    problem = whole.problem.replace(forward=Nonlinear(fragile, 2))
    with pytest.warns(BayesinvWarning, match="They were rejected"):
        idata = sample(problem, method=method)
    assert 0 < idata.posterior.attrs["failures"] <= len(failures)
    assert_matches(Reference(problem, whole.log_density, ((-1, 5, 150), (-2, 1.2, 300))), idata)


def test_laplace_says_that_it_is_an_approximation_and_how_good():
    problem = blur(10, noise=Gaussian(std=0.05), prior=bi.priors.Smooth(std=20))
    exact, idata = bi.posterior(problem), sample(problem, method="laplace")
    assert_agrees(draws_of(idata), exact.mean, exact.std)
    assert (idata.posterior.attrs["exact"], idata.posterior.attrs["efficiency"]) == (0, pytest.approx(1))
    ring = bi.Problem(
        Nonlinear(lambda x: x @ x, 2), [1.0], noise=Gaussian(std=0.05), prior=bi.priors.Gaussian(mean=0.3, std=1)
    )
    with pytest.warns(BayesinvWarning, match="approximation is poor"):
        sample(ring, 10, method="laplace", start=[1, 1])


def test_black_boxes_get_a_chain_that_needs_no_gradient():
    problem = blur(20, noise=Gaussian(std=0.05), prior=bi.priors.Matern(std=1, length=0.3))
    field = problem.replace(forward=Nonlinear(problem.forward.apply, problem.grid))
    assert sample(field, 300, tune=0).posterior.attrs["engine"] == "pcn"
    assert sample(references()["gaussian"].problem, 600, tune=100).posterior.attrs["engine"] == "mh"


RUN = """
import os, signal, sys
import numpy as np
import bayesinv as bi, bayesinv.engines.mcmc.checkpoint
from bayesinv.operators import Nonlinear
from tests.nonlinear.reference import decay, references

bayesinv.engines.mcmc.checkpoint._INTERVAL = 0.0
calls = iter(range(10**9))

def doomed(x):
    if next(calls) % 97 == 0 and os.path.exists(sys.argv[1]):
        with np.load(sys.argv[1]) as saved:
            if "draws/0/x" in saved:
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return decay(x)

problem = references()["hierarchy"].problem.replace(forward=Nonlinear(doomed, 2))
bi.sample(problem, 10_000, chains=2, method="mh", steps=3, tune=10, rng=5, executor=1, checkpoint=sys.argv[1])
"""


@SHORT
def test_a_killed_run_continues_in_a_new_process_as_if_unbroken(tmp_path):
    path, problem = tmp_path / "run.npz", references()["hierarchy"].problem
    killed = subprocess.run([sys.executable, "-c", RUN, path], cwd=Path(__file__).parents[2], capture_output=True)
    assert killed.returncode and not killed.stderr  # noqa: PT018
    with np.load(path) as saved:
        draws = len(saved["draws/0/x"]) + 50
    options = {"chains": 2, "method": "mh", "steps": 3, "tune": 10}
    resumed, whole = (
        sample(problem, draws, rng=None, checkpoint=path, **options),
        sample(problem, draws, rng=5, **options),
    )
    for name in ("x", *problem.unknowns):
        assert_array_equal(draws_of(resumed, name), draws_of(whole, name))


@SHORT
def test_a_hundred_draws_and_a_hundred_more_equal_two_hundred(tmp_path):
    problem, options = references()["gaussian"].problem, {"method": "pcn", "tune": 103, "thin": 2}
    sample(problem, 100, checkpoint=tmp_path / "run", **options)
    longer = sample(problem, 200, checkpoint=tmp_path / "run", **options)
    assert_array_equal(draws_of(longer), draws_of(sample(problem, 200, **options)))
    with pytest.raises(InputError, match="informed=True"):
        sample(problem, 300, checkpoint=tmp_path / "run", informed=False, **options)


def test_ctrl_c_inside_the_model_returns_the_draws_so_far():
    problem = interrupted_after(1500)
    with pytest.warns(BayesinvWarning, match="interrupted"):
        assert 100 < draws_of(sample(problem, 1000, chains=2, method="pcn", tune=0)).shape[1] < 400


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (None, {"method": "mh", "proposal": lambda x, rng: x + 1}, "must return a pair"),
        (None, {"method": "mh", "proposal": 0.1}, "must be a function"),
        (None, {"method": "mh", "steps": 0}, "steps must be"),
        (None, {"method": "mh", "cheap": lambda x: x}, "cheap cannot stand in"),
        (None, {"method": "pcn", "beta": 1.5}, "at most 1"),
        (None, {"method": "smc", "particles": 60}, "Ask for as many"),
        (bi.priors.Gaussian(cov=np.ones((2, 2))), {"method": "mh", "proposal": lambda x, rng: (x, 0)}, "singular"),
        (bi.priors.Parameters("a", "b"), {"method": "pcn", "informed": False}, "this one is flat"),
        (bi.priors.Parameters("a", "b"), {"method": "smc"}, "flat in some direction"),
        (bi.priors.Positive(), {"method": "laplace"}, "nothing like a Gaussian"),
    ],
)
def test_bad_options_are_refused(prior, options, message):
    problem = references()["gaussian"].problem
    with pytest.raises(InputError, match=message):
        sample(problem if prior is None else problem.replace(prior=prior), **options)
