"""Each planted fault is found, and sound problems pass."""

import numpy as np
import pytest
from scipy import signal, stats

import bayesinv as bi
from bayesinv._core.adapters.arviz import from_groups, to_groups

Noise, priors = bi.noise.Gaussian, bi.priors
GRID = bi.Grid.uniform(0, 1, 40)
S = np.linspace(0, 1, 120)
BLUR = bi.operators.Fredholm(lambda s, t: stats.norm.pdf(s - t, scale=0.05), S, GRID)
TRUTH = np.sin(5 * GRID.points) + GRID.points
WHITE = np.random.default_rng(0).standard_normal(120)
PRIOR = priors.Matern(length=0.4)


def problem(noise=WHITE, truth=TRUTH, std=0.02, prior=PRIOR):
    return bi.Problem(BLUR, BLUR @ truth + 0.02 * noise, noise=Noise(std=std), prior=prior)


def verdict(case):
    return bi.check(case, bi.sample(case, 200, rng=0))


def faults(found):
    return {finding.kind for finding in found.findings if not finding.is_remark}


SPIKES = np.bincount([17, 60, 61, 99], [9, -12, 8, 10], 120)
PLANTED = {
    "small error bars": (problem(std=0.013), "misfit too large"),
    "large error bars": (problem(std=0.04), "misfit too small"),
    "drifting noise": (problem(signal.lfilter([0.7], [1, -0.7], WHITE), std=None), "correlated residuals"),
    "hum": (problem(WHITE + 1.5 * np.sin(np.arange(120) * np.pi / 2), std=None), "correlated residuals"),
    "spikes": (problem(WHITE + SPIKES, std=None), "outliers"),
    "one spike": (problem(WHITE + 7 * np.eye(120)[50]), "outliers"),
    "narrow prior": (problem(prior=priors.Matern(std=0.15, length=0.4)), "prior conflict"),
    "wrong mean": (problem(prior=priors.Matern(mean=8, std=1, length=0.4)), "prior conflict"),
    "tight hyperprior": (problem(std=stats.lognorm(0.05, scale=0.04)), "hyperprior conflict"),
    "hyperprior's bound": (problem(std=stats.uniform(0.03, 0.1)), "hyperprior conflict"),
    "hyperprior in other units": (
        problem(truth=TRUTH / 1e4, noise=WHITE / 1e4, std=stats.invgamma(2)),
        "hyperprior conflict",
    ),
}


@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_fault_is_found(name):
    case, kind = PLANTED[name]
    found = verdict(case)
    assert not found.ok
    assert kind in faults(found)
    assert all(finding.advice for finding in found.findings)


@pytest.mark.parametrize(("std", "conflict"), [(0.02, True), (0.2, False), (None, False)])
@pytest.mark.filterwarnings("ignore:.*(effective sample|not converged)")
def test_edges_are_held_to_the_size_that_their_prior_allows(std, conflict):
    found = verdict(problem(truth=1.0 * (abs(GRID.points - 0.5) < 0.2), prior=priors.TotalVariation(std=std)))
    assert ("prior conflict" in faults(found)) == conflict


def test_outliers_are_named_by_their_place_in_the_users_data():
    data = np.ma.masked_array(problem(WHITE + SPIKES).data, np.arange(120) < 10)
    found = verdict(problem(std=None).replace(data=data))
    assert {*next(f.where for f in found.findings if f.kind == "outliers")} == {17, 60, 61, 99}


@pytest.mark.parametrize("known", [True, False])
def test_sound_problems_pass(known):
    model = problem(prior=priors.Matern(std=1, length=0.3)).prior
    passed = []
    for rng in map(np.random.default_rng, range(20)):
        truth = model.draw({"prior_std": 1}, 1, rng)[0]
        stated = {"prior": model} if known else {"std": None, "prior": priors.Matern(length=0.3)}
        passed.append(verdict(problem(rng.standard_normal(120), truth, **stated)).ok)
    assert np.mean(passed) >= 0.9


def test_chains_that_disagree_or_stick_are_found():
    groups = to_groups(bi.sample(problem(), 200, rng=0))
    x = groups["posterior"]["x"]
    shifted = groups["posterior"].assign(x=x + 2 * x.std(("chain", "draw")) * (x.chain == 0))
    stuck = groups["posterior"].isel(draw=[0] * 200).assign_coords(draw=np.arange(200))
    for posterior, words in [(shifted, "R-hat"), (stuck, "stuck")]:
        found = bi.check(problem(), from_groups(groups | {"posterior": posterior}))
        assert "convergence" in faults(found)
        assert words in repr(found)


def test_an_unseen_unknown_is_a_remark():
    found = verdict(bi.Problem(np.diag([1, 0]), [1, 0.5], noise=Noise(std=1), prior=priors.Gaussian(std=1)))
    assert found.ok
    assert [finding.where for finding in found.findings if finding.kind == "set by the prior"] == [(1,)]


def test_a_scale_that_the_data_do_not_see_is_a_remark():
    found = verdict(problem(prior=priors.Matern(std=stats.lognorm(0.02), length=0.4)))
    assert found.ok
    assert "prior_std, so its hyperprior decides it" in " ".join(map(str, found.findings))


def test_the_faulty_one_of_joined_data_sets_is_named():
    found = verdict(bi.joint(good=problem(), bad=problem(3 * WHITE[::-1])))
    assert [
        finding.message for finding in found.findings if not finding.is_remark and "of good" in finding.message
    ] == []
    assert "residuals of bad" in str(found.findings[0])


def test_stripes_in_an_image_are_found():
    grid, rng = bi.Grid.uniform(0, 1, 12) * bi.Grid.uniform(0, 1, 14), np.random.default_rng(0)
    sound = bi.Problem(
        bi.operators.Convolution(np.ones((3, 3)) / 9, grid),
        rng.standard_normal(grid.shape),
        prior=priors.Matern(length=1),
    )
    assert verdict(sound).ok
    striped = sound.data.reshape(grid.shape) + (-1) ** np.arange(12)[:, None]
    assert "correlated residuals" in faults(verdict(sound.replace(data=striped)))


def test_the_closed_form_can_stand_for_the_draws():
    case = problem(std=0.013)
    assert bi.check(case, bi.posterior(case)) == bi.check(case)


def test_a_cell_that_the_data_move_far_is_not_set_by_the_prior():
    prior = priors.LogNormal(priors.Gaussian(std=2))
    case = bi.Problem(np.diag([1, 0]), [100, 0], noise=Noise(std=10), prior=prior)
    found = bi.check(case, bi.sample(case, method="laplace", rng=0))
    assert [finding.where for finding in found.findings if finding.kind == "set by the prior"] == [(1,)]


def test_the_draws_must_be_the_problems():
    with pytest.raises(ValueError, match="another problem"):
        bi.check(problem(-WHITE), bi.sample(problem(), 10, rng=0))
    with pytest.raises(ValueError, match="needs the draws"):
        bi.check(problem(), bi.posterior(problem()))
    assert bi.check(problem()).ok


@pytest.mark.parametrize(
    "noise",
    [
        Noise(cov=np.eye(120) + 0.5),
        bi.noise.StudentT(std=0.3, nu=2),
        bi.noise.Poisson(background=0.2),
        bi.noise.LogNormal(std=0.5),
    ],
)
def test_residuals_of_every_noise_are_standard_normal(noise):
    case, rng = bi.Problem(BLUR, np.ones(120), noise=noise), np.random.default_rng(0)
    predicted = np.tile(np.geomspace(0.1, 100, 120), (50, 1))
    data = case.noise.simulate(predicted, case.known, rng)
    assert stats.kstest(case.noise.residuals(data, predicted, case.known, rng).ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(case.noise.residuals(data, 1.2 * predicted, case.known, rng).ravel(), "norm").pvalue < 1e-3


@pytest.mark.parametrize(
    ("std", "spike", "kind", "least"), [(0.04, 0, "misfit too small", 0.7), (0.02, 6, "outliers", 0.6)]
)
def test_modest_faults_are_found_among_few_readings(std, spike, kind, least):
    few, found = BLUR.to_dense()[::4], []
    for rng in map(np.random.default_rng, range(20)):
        data = few @ TRUTH + 0.02 * (rng.standard_normal(30) + spike * np.eye(30)[15])
        found.append(kind in faults(verdict(bi.Problem(few, data, noise=Noise(std=std), prior=PRIOR))))
    assert np.mean(found) >= least


@pytest.mark.parametrize(("std", "conflicts"), [(None, False), (0.02, True)])
def test_a_spike_conflicts_only_with_a_sparse_prior_that_is_too_narrow(std, conflicts):
    data = 3 * np.eye(20)[7] + 0.01 * WHITE[:20]
    case = bi.Problem(np.eye(20), data, noise=Noise(std=0.01), prior=priors.Laplace(std=std))
    assert ("prior conflict" in faults(bi.check(case, bi.sample(case, 500, rng=0)))) == conflicts


@pytest.mark.parametrize(("slope", "conflicts"), [(1, False), (2, True)])
def test_a_flat_parameter_does_not_hide_the_conflict_of_another(slope, conflicts):
    prior = priors.Parameters(slope=stats.norm(1, 0.1), offset="flat")
    case = bi.Problem(np.vander(S, 2), slope * S + 0.02 * WHITE, noise=Noise(std=0.02), prior=prior)
    assert ("prior conflict" in faults(bi.check(case, bi.sample(case, 200, method="laplace", rng=0)))) == conflicts
