"""The methods paragraph, and the displays in a notebook."""

import re

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import bayesinv as bi
from bayesinv._core import display
from bayesinv.assess.describing import _ENGINES, describe
from bayesinv.engines.auto import ENGINES
from bayesinv.errors import BayesinvWarning, InputError

PROBLEM = bi.gallery.gravity(12, rng=0).replace(noise=None, prior=bi.priors.Matern(length=0.3))
HOSTILE = "<script>$a$ & $b$"


def test_the_paragraph_states_the_model_and_the_result():
    problem = PROBLEM.replace(derived={"total": np.sum}, extras={"baseline": 1})
    idata = bi.sample(problem, 100, chains=2, rng=7)
    text = describe(problem, idata)
    for fact in ("12 readings", repr(problem.prior), "baseline", "200 independent draws (seed 7)", np.__version__):
        assert fact in text
    assert f"noise_std (lognormal, median {problem.unknowns['noise_std'].median:.3g}" in text
    printed = re.search(r"total = (\S+) \((\S+) to (\S+)\)", text).groups()
    assert np.allclose(np.array(printed, float), np.quantile(idata.posterior["total"], [0.5, 0.025, 0.975]), rtol=0.02)
    assert "closed form" in describe(problem, bi.posterior(problem))
    assert "computed" not in describe(problem)
    with pytest.raises(InputError, match="another problem"):
        describe(problem.replace(data=2 * problem.data), idata)


def test_named_parameters_are_reported_with_the_approximation():
    model = bi.operators.Nonlinear(lambda x: np.array([x[0], x[0] + x[1]]), 2)
    problem = bi.Problem(model, [1.0, 3.0], noise=bi.noise.Gaussian(std=0.1), prior=bi.priors.Parameters("a", "b"))
    text = describe(problem, bi.sample(problem, 500, method="laplace", rng=0))
    assert "This is an approximation" in text
    printed = np.array(re.search(r"b = (\S+) \((\S+) to (\S+)\)", text).groups(), float)
    assert np.allclose(printed, 2 + 1.96 * np.sqrt(0.02) * np.array([0, -1, 1]), atol=0.03)


def test_short_chains_are_said_to_be_unfit():
    with pytest.warns(BayesinvWarning):
        idata = bi.sample(PROBLEM, 20, chains=2, method="mh", tune=50, rng=0, executor=1)
    text = describe(PROBLEM, idata)
    least = min(float(ess.min()) for ess in az.ess(idata).data_vars.values())
    assert f"was at least {least:.0f} and R-hat" in text
    assert "not yet fit to report" in text
    paragraph, references = text.split("\n\n")
    assert set(re.findall(r"\d+", " ".join(re.findall(r"(?<! on) \[[\d, ]+\]", paragraph)))) == set(
        re.findall(r"^\[(\d+)\]", references, re.MULTILINE)
    )
    assert "Haario" in references


def test_a_users_prior_speaks_for_itself():
    class Logistic(bi.priors.Prior):
        description = "a logistic density"
        references = ("Verhulst (1845)",)

        def log_density(self, x, values):
            return stats.logistic.logpdf(x).sum()

    text = describe(PROBLEM.replace(prior=Logistic()))
    assert "was a logistic density [1], Logistic()" in text
    assert text.endswith("[1] Verhulst (1845).")


def test_every_engine_is_described():
    assert all(name in _ENGINES or engine.description for name, engine in ENGINES.items())


def test_displays_keep_users_text_as_text():
    problem = PROBLEM.replace(labels={"x": HOSTILE})
    verdict = bi.assess.Verdict((bi.assess.Finding("outliers", HOSTILE, "Look."),))
    for shown in (verdict, bi.compare(problem, {HOSTILE: "tsvd"}), describe(problem)):
        page = shown._repr_html_()
        assert "&lt;script&gt;<span>$</span>a<span>$</span> &amp;" in page
        assert "<script" not in page


def test_a_posterior_shows_its_band_and_leaves_no_figure_open():
    before = plt.get_fignums()
    page = display.posterior(bi.posterior(PROBLEM))
    assert ">integrated out</td>" in page
    assert "data:image/png;base64" in page
    assert plt.get_fignums() == before
