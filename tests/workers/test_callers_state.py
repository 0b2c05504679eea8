"""A result does not depend on where it is computed, whatever a model can see of the caller."""

import importlib
import multiprocessing
import os
import subprocess
import sys
import textwrap
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

import bayesinv as bi
from bayesinv._core.parallel import local, map_tasks
from bayesinv.errors import BayesinvError, BayesinvWarning, collect_warnings
from bayesinv.operators import Nonlinear
from tests.checks import draws_of


def problem_of(model):
    return bi.Problem(Nonlinear(model, 1), [6.0], noise=bi.noise.Gaussian(std=0.1), prior=bi.priors.Gaussian(std=5))


def on_workers(model, executor=2):
    """The model's gain as each of two tasks finds it, and whether they ran in other processes."""
    found = map_tasks(
        lambda problem, _: (problem.predict(np.ones(1))[0], os.getpid()), problem_of(model), [0, 1], executor=executor
    )
    return {gain for gain, _ in found}, all(pid != os.getpid() for _, pid in found)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, from which modules can be imported, and are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    yield tmp_path
    for name in [name for name in sys.modules if name.startswith("lab")]:
        del sys.modules[name]


def test_the_draws_are_those_of_the_present_folder(tmp_path, monkeypatch):
    def draws(executor):
        problem = problem_of(lambda x: float(Path("gain.txt").read_text()) * x)
        with collect_warnings() as messages:
            found = draws_of(bi.sample(problem, 20, chains=2, method="mh", tune=20, rng=0, executor=executor))
        assert not any("serially" in message for message in messages)
        return found

    for gain in (2, 3):
        (tmp_path / str(gain)).mkdir()
        monkeypatch.chdir(tmp_path / str(gain))
        Path("gain.txt").write_text(str(gain))
        found = draws(2)
        assert found.mean() == pytest.approx(6 / gain, abs=0.1)
    assert_array_equal(found, draws(1))


@pytest.mark.slow
def test_workers_follow_the_environment_the_filters_and_a_modules_globals(folder, monkeypatch):
    from_environment = lambda x: float(os.environ.get("LAB_GAIN", 1)) * x  # noqa: E731
    monkeypatch.setenv("LAB_GAIN", "2")
    assert on_workers(from_environment) == ({2}, True)
    monkeypatch.delenv("LAB_GAIN")
    assert on_workers(from_environment) == ({1}, True)

    (folder / "lab.py").write_text("GAIN = 2\ndef model(x): return GAIN * x")
    lab = importlib.import_module("lab")
    assert on_workers(lab.model) == ({2}, True)
    lab.GAIN = 3
    assert on_workers(lab.model) == ({3}, True)

    with warnings.catch_warnings():
        warnings.simplefilter("error", FutureWarning)
        with pytest.raises(FutureWarning):
            map_tasks(lambda *_: warnings.warn("soon", FutureWarning, stacklevel=1), None, [0, 1], executor=2)


@pytest.mark.slow
def test_workers_follow_an_edited_package_and_a_file_that_it_remembers(folder):
    (folder / "lab").mkdir()
    source = "import functools, numpy\n@functools.cache\ndef gain(): return numpy.loadtxt('gain.txt')\n"
    (folder / "lab" / "__init__.py").write_text(source + "def model(x): return gain() * x\nVERSION = 1")
    (folder / "gain.txt").write_text("2")
    lab = importlib.import_module("lab")
    version = lambda *_: importlib.import_module("lab").VERSION  # noqa: E731
    assert on_workers(lab.model) == ({2}, True)
    assert map_tasks(version, None, [0, 1], executor=2) == [1, 1]

    (folder / "lab" / "__init__.py").write_text(source + "def model(x): return gain() * x\nVERSION = 22")
    importlib.reload(lab)
    assert map_tasks(version, None, [0, 1], executor=2) == [22, 22]
    assert on_workers(lab.model) == ({2}, True)

    (folder / "gain.txt").write_text("3")
    lab.gain.cache_clear()
    assert on_workers(lab.model) == ({3}, True)


def test_a_cluster_on_which_the_model_differs_is_not_used(dask_client, monkeypatch):
    model = lambda x: float(os.environ.get("LAB_GAIN", 1)) * x  # noqa: E731
    assert on_workers(model, dask_client) == ({1}, True)
    monkeypatch.setenv("LAB_GAIN", "2")
    with pytest.warns(BayesinvWarning, match="gives other values there.*serially"):
        assert on_workers(model, dask_client) == ({2}, False)


def test_a_cluster_needs_no_copy_of_a_users_module(dask_client, folder):
    (folder / "lab.py").write_text("def model(x): return 4 * x")
    assert on_workers(importlib.import_module("lab").model, dask_client) == ({4}, True)


def test_a_class_that_was_copied_still_sees_its_modules_globals(folder):
    (folder / "lab.py").write_text("GAIN = 2\nclass Model:\n def __call__(self, x): return GAIN * x")
    lab = importlib.import_module("lab")
    with ThreadPoolExecutor(2) as threads:
        for lab.GAIN in (2, 3):
            assert on_workers(lab.Model(), threads)[0] == {lab.GAIN}


def test_an_error_that_cannot_be_unpickled_comes_home_as_text():
    class OddError(Exception):
        def __init__(self, code, text):
            super().__init__(f"{text} {code}")

    def fail(*_):
        raise OddError(7, "licence error")

    with ThreadPoolExecutor(2) as threads, pytest.raises(BayesinvError, match="OddError: licence error 7"):
        map_tasks(fail, None, [0, 1], executor=threads)


def nested():
    """A function that asks for workers, outright and by being slow, and says whether the tasks stayed with it."""

    def run():
        where = lambda *_: os.getpid()  # noqa: E731
        pids = map_tasks(where, None, range(4), executor=2) + map_tasks(where, None, range(4), seconds=60)
        return set(pids) == {os.getpid()}

    return run


def test_a_daemon_runs_its_tasks_itself(dask_client):
    import cloudpickle

    assert dask_client.submit(nested()).result()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        code = "__import__('pickle').loads(packed)()"
        assert pool.apply(eval, (code, {"packed": cloudpickle.dumps(nested())}))


def test_dask_workers_that_come_late_are_used(tmp_path):
    from distributed import Client, LocalCluster

    def meet(folder, task):
        """Waits until eight tasks run at once."""
        (folder / str(task)).touch()
        deadline = time.monotonic() + 30
        while len(list(folder.iterdir())) < 8 and time.monotonic() < deadline:
            time.sleep(0.02)
        return len(list(folder.iterdir()))

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=8, processes=False, protocol="tcp://", **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as caller,
    ):
        found = caller.submit(map_tasks, meet, tmp_path, range(8), executor=client)
        while not cluster.scheduler.tasks and not found.done():
            time.sleep(0.02)
        cluster.scale(1)
        assert found.result() == [8] * 8


def test_a_machine_on_which_no_process_starts_still_gives_the_results(monkeypatch):
    def refuse(*_, **__):
        raise OSError(38, "Function not implemented")

    local.retire()
    monkeypatch.setattr("loky.ProcessPoolExecutor", refuse)
    with pytest.warns(BayesinvWarning, match="no process can be started"):
        assert map_tasks(max, 1, [0, 2], executor=2) == [1, 2]


@pytest.mark.slow
def test_the_process_is_left_as_it_was_and_workers_end_with_it():
    script = """
        import os, warnings
        import cloudpickle, loky
        from bayesinv._core.parallel import map_tasks
        state = lambda: (list(warnings.filters), dict(os.environ), cloudpickle.list_registry_pickle_by_value())
        before = state()
        pids = map_tasks(lambda *_: os.getpid(), None, [0, 1], executor=2)
        print(state() == before, *pids, flush=True)
        os._exit(0)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as caller:
        unchanged, *pids = caller.stdout.readline().split()
    assert unchanged == "True"

    def is_alive(pid):
        try:
            return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(is_alive, pids)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(is_alive, pids))
