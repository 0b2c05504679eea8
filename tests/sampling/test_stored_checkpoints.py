"""Checkpoints that a release wrote, for each kind of part, still continue. The files must never be made again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bayesinv as bi
from bayesinv import noise, priors

FOLDER = Path(__file__).with_name("format1")
A = np.array([[1.0, 2, 0, 1], [0, 1, 1, 0], [3, 1, 0, 2], [1, 0, 2, 1], [1, 1, 1, 1]])
Y = np.array([4.0, 2, 7, 5, 4])
TIMES = np.linspace(0, 4, 8)
DECAY = 2 * np.exp(-1.3 * TIMES) + 0.01 * np.cos(np.arange(8) ** 2)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES)


def linear(**stated):
    return bi.Problem(A, Y, **stated)


def fit(prior):
    return bi.Problem(bi.operators.Nonlinear(decay, 2), DECAY, prior=prior)


CASES = {
    "default": ("pcn", linear),
    "smooth": ("mh", lambda: linear(prior=priors.Smooth(1), grid=bi.Grid([0, 1, 3, 4]), extras={"ramp": Y[::-1]})),
    "penalty": ("mh", lambda: linear(prior=priors.Penalty(np.eye(4)), noise=noise.Gaussian(cov=np.eye(5) + 0.2))),
    "counts": ("mh", lambda: linear(prior=priors.LogNormal(), noise=noise.Poisson(background=1))),
    "student": ("pcn", lambda: linear(prior=priors.Gaussian(mean=1, std=[1, 2, 1, 2]), noise=noise.StudentT())),
    "relative": ("mh", lambda: linear(prior=priors.Positive(), noise=noise.LogNormal(), grid=bi.Grid.log(1, 9, 4))),
    "box": ("structured", lambda: linear(prior=priors.Bounded(lower=0, upper=3))),
    "edges": ("structured", lambda: linear(prior=priors.TotalVariation())),
    "image": ("structured", lambda: linear(prior=priors.TotalVariation(), grid=bi.Grid([0, 1]) * bi.Grid([0, 1]))),
    "spikes": ("structured", lambda: linear(prior=priors.Positive(priors.Horseshoe()))),
    "joint": ("structured", lambda: bi.joint(a=linear(prior=priors.Laplace()), b=bi.Problem(A[:3], Y[:3] + 1))),
    "fit": ("mh", lambda: fit(priors.Parameters("size", "rate", start=[1, 1]))),
    "parameters": ("smc", lambda: fit(priors.Parameters(size=stats.lognorm(1), rate=stats.uniform(0, 3)))),
    "adaptive": ("adaptive", lambda: linear(prior=priors.Adaptive(lower=0))),
    "adaptive_counts": ("adaptive", lambda: linear(prior=priors.Adaptive(lower=0), noise=noise.Poisson(background=1))),
    "monotone": ("structured", lambda: linear(prior=priors.Constrained(monotone="increasing"))),
    "drift": ("mh", lambda: linear(noise=noise.Correlated())),
    "outliers": ("scale_mixture", lambda: linear(noise=noise.StudentT())),
    "hamiltonian": ("hmc", lambda: linear(prior=priors.LogNormal())),
}


def run(name, draws, path):
    method, make = CASES[name]
    options = {"particles": 50} if method == "smc" else {"tune": 20}
    return bi.sample(make(), draws, chains=1, method=method, rng=0, executor=1, checkpoint=path, **options)


@pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")
@pytest.mark.parametrize("name", CASES)
def test_it_keeps_its_draws_and_goes_on(name, tmp_path):
    stored = np.load(FOLDER / "draws.npz")[name]
    draws = 10 if CASES[name][0] == "smc" else 30
    x = run(name, draws, shutil.copy(FOLDER / f"{name}.npz", tmp_path)).posterior["x"].values[0]
    assert len(x) == draws
    assert np.isfinite(x).all()
    np.testing.assert_allclose(x[:10], stored, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")
def test_a_prior_whose_arrays_differ_is_refused(tmp_path):
    problem = linear(prior=priors.Gaussian(mean=1, std=[2, 1, 1, 2]), noise=noise.StudentT())
    path = shutil.copy(FOLDER / "student.npz", tmp_path)
    with pytest.raises(bi.errors.InputError, match="differs in its prior"):
        bi.sample(problem, 20, chains=1, method="pcn", rng=0, executor=1, checkpoint=path, tune=20)
