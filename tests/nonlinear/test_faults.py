"""A fault of the machinery never passes for information about x."""

import itertools
import subprocess

import numpy as np
import pytest
import requests
from numpy.testing import assert_array_equal

import bayesinv as bi
from bayesinv.errors import collect_warnings
from bayesinv.operators import Nonlinear
from tests.checks import draws_of


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("bayesinv.operators.faults._FIRST_PAUSE", 0)


def wrapped():
    error = ValueError("no answer to parse")
    error.__cause__ = TimeoutError("timed out")
    return error


FAULTS = {
    "requests": lambda: requests.ConnectionError("refused"),
    "disk": lambda: OSError(28, "No space left on device"),
    "wrapped": wrapped,
    "licence": lambda: RuntimeError("the licence server is down"),
    "program": lambda: subprocess.CalledProcessError(1, "solver"),
    "unmounted": lambda: FileNotFoundError("mesh.dat"),
}


def run(hook, method="mh", **options):
    """The draws, and the number of calls. `hook(x, call)` runs in each call that the sampler makes."""
    calls = None

    def model(x):
        if calls is not None:
            hook(x, next(calls))
        return np.sinh(x)

    noise, prior = bi.noise.Gaussian(std=0.5), bi.priors.Gaussian(std=1)
    problem = bi.Problem(Nonlinear(model, 2), [0.3, -0.2], noise=noise, prior=prior)
    calls = itertools.count()
    options |= {} if method == "smc" else {"tune": 20, "steps": 1}
    with collect_warnings():
        return draws_of(bi.sample(problem, 40, chains=1, method=method, rng=0, executor=1, **options)), next(calls)


def failing(fault, calls):
    def hook(x, call):
        if call in calls:
            raise FAULTS[fault]()

    return hook


@pytest.mark.parametrize(("fault", "method"), [*((fault, "mh") for fault in FAULTS), ("licence", "pcn")])
def test_a_fault_is_waited_out_or_ends_the_run_which_then_resumes(fault, method, tmp_path):
    unbroken, last = run(failing(fault, ()), method)
    for length in (1, 4):
        assert_array_equal(run(failing(fault, range(last - 9, last - 9 + length)), method)[0], unbroken)
    with pytest.raises(ConnectionError, match="says nothing of x") as caught:
        run(failing(fault, range(last - 3, 10**9)), method, checkpoint=tmp_path / "run.npz")
    assert str(FAULTS[fault]()).rstrip(".") in str(caught.value)
    assert (tmp_path / "run.npz").exists()
    assert_array_equal(run(failing(fault, ()), method, checkpoint=tmp_path / "run.npz")[0], unbroken)


@pytest.mark.parametrize("kind", [RuntimeError, FileNotFoundError])
def test_an_error_that_comes_and_goes_with_x_rules_x_out(kind):
    def beyond(kind):
        def hook(x, call):
            if x[0] > 0.4:
                raise kind("the solver gave up")

        return hook

    draws, _ = run(beyond(kind))
    assert draws[..., 0].max() <= 0.4 < run(failing(None, ()))[0][..., 0].max()
    assert_array_equal(draws, run(beyond(ArithmeticError))[0])
