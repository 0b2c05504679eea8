"""Engines as objects, the choice among them, and `explain`."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayesinv as bi
from bayesinv.engines import MH, Draws, Engine
from bayesinv.errors import InputError

SMALL = bi.Problem(np.eye(2), [1.0, 2.0], prior=bi.priors.Gaussian(std=1), noise=bi.noise.Gaussian(std=1))
IMAGE = bi.gallery.deblurring(48, rng=0).replace(prior=bi.priors.TotalVariation())
CURVE = bi.gallery.gravity(30, rng=0)


@dataclass(frozen=True)
class Constant(Engine):
    value: float = 0.0

    def unsupported(self, problem):
        return "it infers no scales" if problem.unknowns else None

    def sample(self, problem, request):
        x = np.full((request.chains, request.draws, problem.grid.size), self.value)
        return Draws(x=x, values={}, independent=True, exact=False)


@pytest.mark.filterwarnings("ignore::bayesinv.errors.BayesinvWarning")
def test_an_instance_is_a_name_with_its_options():
    by_name = bi.sample(SMALL, 20, method="mh", tune=30, rng=0, executor=1)
    by_instance = bi.sample(SMALL, 20, method=MH(tune=30), rng=0, executor=1)
    assert_array_equal(by_name.posterior["x"], by_instance.posterior["x"])
    assert json.loads(by_instance.posterior.attrs["settings"])["tune"] == 30


def test_a_users_engine_has_its_name_its_options_and_its_refusals():
    posterior = bi.sample(SMALL, 5, method=Constant(), value=3.0).posterior
    assert posterior.attrs["engine"] == "Constant"
    assert (posterior["x"] == 3).all()
    for problem, method, message in [(CURVE, Constant(), "it infers no scales"), (SMALL, Constant, "not called")]:
        with pytest.raises(InputError, match=message):
            bi.sample(problem, method=method)


@pytest.mark.parametrize(("field", "message"), [("x", "has shape"), ("values", "no draws of noise_std")])
def test_draws_of_the_wrong_form_are_refused(field, message):
    class Faulty(Engine):
        def sample(self, problem, request):
            return Draws(x=np.zeros((4, 5, 3 if field == "x" else 2)), values={})

    with pytest.raises(InputError, match=message):
        bi.sample(SMALL.replace(noise=None), 5, method=Faulty())


@pytest.mark.parametrize(
    ("problem", "options", "engine"),
    [
        (CURVE, {}, "exact"),
        (CURVE.replace(prior=bi.priors.Positive()), {}, "structured"),
        (CURVE.replace(prior=bi.priors.LogNormal()), {}, "nuts"),
        (CURVE.replace(noise=bi.noise.StudentT()), {}, "scale_mixture"),
        (CURVE.replace(noise=bi.noise.StudentT()), {"target_accept": 0.9}, "nuts"),
        (IMAGE, {}, "variational"),
        (IMAGE, {"tune": 100}, "structured"),
        (bi.Problem(bi.operators.Nonlinear(np.exp, 2), [1.0, 2.0]), {}, "mh"),
    ],
)
def test_explain_names_the_engine_and_its_cost_without_running_it(problem, options, engine, monkeypatch):
    for name in bi.engines.__all__:
        monkeypatch.setattr(getattr(bi.engines, name), "sample", None, raising=False)
    few, many = bi.explain(problem, 100, **options), bi.explain(problem, 100_000, **options)
    assert few.engine == engine
    assert engine in str(few)
    assert few.reason in str(few)
    assert 0 < few.seconds < many.seconds
    assert many.bytes > 8 * 400_000 * problem.grid.size > few.bytes / 1e3
