"""Models behind a real UM-Bridge server, which listens on the loopback address only."""

import asyncio
import pickle
import threading
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import umbridge
from aiohttp import web
from numpy.testing import assert_array_equal

import bayesinv as bi
from bayesinv.errors import BayesinvError, BayesinvWarning, InputError, collect_warnings
from bayesinv.operators import Nonlinear, UMBridge
from tests.checks import assert_close, draws_of

A = np.random.default_rng(0).standard_normal((5, 3))
ROWS, COLUMNS = (slice(0, 2), slice(2, 5)), (slice(0, 1), slice(1, 3))
QUICK = {"draws": 5, "chains": 1, "tune": 0, "steps": 4, "method": "mh", "informed": False, "rng": 0}


def f(x, limit=np.inf, quietly=False):
    if x[0] > limit:
        if quietly:
            return np.full(5, np.nan)
        raise ArithmeticError("the solver diverged")
    return A @ np.exp(x)


class Served(umbridge.Model):
    """`f`, with its input in two parts and its output in two."""

    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [2, 3]

    def __call__(self, parameters, config):
        return [f(np.concatenate(parameters), **config)[rows].tolist() for rows in ROWS]

    def block(self, output, part, parameters):
        return (A * np.exp(np.concatenate(parameters)))[ROWS[output], COLUMNS[part]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return (sens @ self.block(out_wrt, in_wrt, parameters) * (2 if self.name == "wrong" else 1)).tolist()

    def apply_jacobian(self, out_wrt, in_wrt, parameters, vec, config):
        return (self.block(out_wrt, in_wrt, parameters) @ vec).tolist()

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return self.name in ("gradient", "wrong")

    def supports_apply_jacobian(self):
        return self.name == "jacobian"


OUTAGES = {
    "503": lambda: web.Response(status=503, text="Service Unavailable"),
    "500": lambda: web.Response(status=500, text="the file system is gone"),
    "ModelNotFound": lambda: web.json_response({"error": {"type": "ModelNotFound", "message": "no"}}, status=400),
    "Please log in": lambda: web.Response(text="<html>Please log in</html>"),
    "timeout=2 s": None,
}
outage = SimpleNamespace(kind=None, requests=range(0), count=0)


@web.middleware
async def unreliable(request, handler):
    outage.count += 1
    if outage.count not in outage.requests:
        return await handler(request)
    if OUTAGES[outage.kind] is None:
        while request.transport is not None:  # until the client gives up
            await asyncio.sleep(0.05)
        return web.Response()
    return OUTAGES[outage.kind]()


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("bayesinv.operators.faults._FIRST_PAUSE", 0)
    monkeypatch.setattr(outage, "requests", range(0))


@contextmanager
def serving(*names):
    # serve_models would listen on every interface, so its application is taken and run here.
    with mock.patch.object(web, "run_app") as run_app:
        umbridge.serve_models([Served(name) for name in names])
    run_app.call_args.args[0].middlewares.append(unreliable)
    loop, runner = asyncio.new_event_loop(), web.AppRunner(run_app.call_args.args[0])
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        with mock.patch.dict("os.environ", no_proxy="127.0.0.1"):
            yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@pytest.fixture(scope="module")
def url():
    with serving("plain", "gradient", "jacobian", "wrong") as address:
        yield address


def problem(forward):
    return bi.Problem(forward, f(np.ones(3) / 2), noise=bi.noise.Gaussian(std=3), prior=bi.priors.Gaussian(std=1))


@pytest.mark.parametrize("name", ["plain", "gradient", "jacobian"])
def test_values_and_derivatives(url, name):
    forward, x = pickle.loads(pickle.dumps(UMBridge(url, name))), np.array([0.1, -0.4, 0.7])
    assert forward.has_gradient == (name != "plain")
    assert_array_equal(forward(x), f(x))
    assert_close(problem(forward).operator(x=x).to_dense(), A * np.exp(x))


@pytest.mark.parametrize("quietly", [False, True])
def test_the_draws_are_those_of_the_same_model_run_here_failures_included(url, quietly):
    runs = []
    served = UMBridge(url, "plain", config={"limit": 0.2, "quietly": quietly})
    for forward in (served, Nonlinear(lambda x: f(x, 0.2), 3)):
        with pytest.warns(BayesinvWarning) as caught:
            runs.append(draws_of(bi.sample(problem(forward), **QUICK)))
        assert any("They were rejected" in str(warning.message) for warning in caught)
    assert_array_equal(*runs)


def test_bad_requests_are_refused(url):
    with pytest.raises(InputError, match="Name one of them"):
        UMBridge(url)
    with pytest.raises(InputError, match="takes 3 inputs"):
        UMBridge(url, "plain", grid=bi.Grid.uniform(0, 1, 4))
    with pytest.raises(InputError, match="does not answer as a UM-Bridge"):
        UMBridge(url + "/elsewhere")
    with pytest.raises(InputError, match="must be an address"):
        UMBridge("forward")
    with pytest.raises(InputError, match="finite-difference check"):
        problem(UMBridge(url, "wrong"))


def test_a_server_that_has_gone_ends_the_run_and_is_no_rejection(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving("plain") as address:
        served = problem(UMBridge(address))
    with pytest.raises(BayesinvError, match="does not answer"):
        bi.sample(served, **QUICK)


@pytest.mark.parametrize("kind", OUTAGES)
def test_an_outage_is_waited_out_or_ends_the_run_which_then_resumes(url, kind, tmp_path):
    hangs = OUTAGES[kind] is None
    served = problem(UMBridge(url, "plain", **({"timeout": 2, "retries": 0} if hangs else {})))

    def run(failing=range(0), **options):
        outage.kind, outage.requests, outage.count = kind, failing, 0
        with collect_warnings():
            return draws_of(bi.sample(served, **QUICK | {"draws": 30, "steps": 1}, **options))

    unbroken = run()
    last = outage.count
    if not hangs:
        assert_array_equal(run(range(last - 5, last - 2)), unbroken)
    with pytest.raises(ConnectionError, match=kind):
        run(range(last - 2, 10**9), checkpoint=tmp_path / "run.npz")
    assert (tmp_path / "run.npz").exists()
    assert_array_equal(run(checkpoint=tmp_path / "run.npz"), unbroken)
