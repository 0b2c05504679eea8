import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bayesinv._core.parallel import count_cores, iter_tasks, limit_cores, map_tasks
from bayesinv.errors import BayesinvError, BayesinvWarning, InputError, warn


@pytest.fixture(scope="module")
def process_pool():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture
def thread_pool():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(params=[2, "thread_pool", "process_pool", "dask_client"])
def workers(request):
    return request.getfixturevalue(request.param) if isinstance(request.param, str) else request.param


def blas_threads():
    return max(pool["num_threads"] for pool in threadpool_info())


def test_results_are_those_of_a_plain_loop(workers):
    matrix = np.arange(12.0).reshape(3, 4)
    draw = lambda matrix, seed: matrix @ np.random.default_rng(seed).normal(size=4)  # noqa: E731
    expected = [draw(matrix, seed) for seed in range(20)]
    for executor in (None, 1, workers):
        np.testing.assert_array_equal(map_tasks(draw, matrix, range(20), executor=executor), expected)


def test_shared_reaches_each_worker_once(workers, tmp_path):
    def arrive():
        with open(tmp_path / "arrivals", "a") as log:
            log.write(f"{os.getpid()}-{threading.get_ident()}\n")

    class Operator:
        def __reduce__(self):
            return arrive, ()

    map_tasks(lambda shared, task: task, Operator(), range(30), executor=workers)
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert 1 <= len(arrivals) == len(set(arrivals)) <= 2


def test_errors_and_warnings_come_home(workers):
    with pytest.warns(BayesinvWarning, match="remark 1"):
        map_tasks(lambda _, task: task and warn(f"remark {task}"), None, [0, 1], executor=workers)
    with pytest.raises(ZeroDivisionError):
        map_tasks(lambda _, task: 1 / task, None, [1, 0], executor=workers)


def test_work_that_cannot_be_pickled_runs_serially_and_says_so(workers):
    with pytest.warns(BayesinvWarning, match="runs serially"):
        assert map_tasks(lambda _, task: os.getpid(), threading.Lock(), [0, 1], executor=workers) == [os.getpid()] * 2


def test_work_that_cannot_be_unpickled_runs_serially_and_says_so(thread_pool):
    class Homebound:
        def __reduce__(self):
            return __import__, ("a_module_that_workers_lack",)

    with pytest.warns(BayesinvWarning, match="a_module_that_workers_lack.*serially"):
        assert map_tasks(lambda _, task: -task, Homebound(), [1, 2], executor=thread_pool) == [-1, -2]


def dying_once():
    def square(mark, task):
        if task == 5 and not mark.exists():
            mark.touch()
            os._exit(1)
        return task**2

    return square


@pytest.mark.parametrize("kind", [2, "dask_client"])
def test_a_lost_worker_loses_nothing(kind, request, tmp_path):
    executor = request.getfixturevalue(kind) if isinstance(kind, str) else kind
    assert map_tasks(dying_once(), tmp_path / "died", range(12), executor=executor) == [i**2 for i in range(12)]
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_a_broken_executor_is_replaced(tmp_path):
    with (
        ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool,
        pytest.warns(BayesinvWarning, match="lost a worker"),
    ):
        assert map_tasks(dying_once(), tmp_path / "died", range(7), executor=pool) == [i**2 for i in range(7)]


@pytest.mark.slow
def test_a_task_that_always_kills_its_worker_is_an_error():
    with pytest.raises(BayesinvError, match="died again and again"):
        map_tasks(lambda _, task: os._exit(1), None, [0, 1], executor=2)


def test_one_core_includes_blas_and_nested_work(thread_pool):
    with threadpool_limits(2):
        for executor in (1, thread_pool):
            with limit_cores(2):
                seen = map_tasks(lambda *_: (blas_threads(), count_cores()), None, range(4), executor=executor)
            assert seen == [(1, 1)] * 4
        assert blas_threads() == 2


def test_the_default_keeps_quick_work_here_and_sends_slow_work_out():
    where = lambda _, task: os.getpid()  # noqa: E731
    with limit_cores(2):
        assert set(map_tasks(where, None, range(4))) == {os.getpid()}
        assert os.getpid() not in map_tasks(where, None, range(4), seconds=60)


def test_the_iterator_is_lazy():
    started = []
    with closing(iter_tasks(lambda log, task: log.append(task), started, range(100))) as results:
        next(results)
    assert started == [0]


@pytest.mark.slow
def test_an_unguarded_script_runs_once(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from bayesinv._core.parallel import map_tasks\nprint('start')\n"
        "def add(a, b): return a + b\nprint(map_tasks(add, 1, [1, 2], executor=2))"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert run.stdout == "start\n[2, 3]\n"


@pytest.mark.parametrize("executor", [0, -1, True, 2.0, "dask"])
def test_a_wrong_executor_is_named(executor):
    with pytest.raises(InputError, match="executor is"):
        map_tasks(max, 0, [1], executor=executor)
