"""The engine that draws from the closed form."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from bayesinv import progress
from bayesinv.arrays import Array
from bayesinv.exact.draws import Plan, Task
from bayesinv.exact.mixture import Conditional, Mixture
from bayesinv.parallel import count_cores, iter_tasks, limit_cores
from bayesinv.parallel.cores import as_count_of_cores, limit_threads
from bayesinv.problem import Problem
from bayesinv.sampling.request import Draws, Request

_WORTH_THREADS = 2**18  # numbers in all the draws


def refusal(problem: Problem) -> str | None:
    """Why this engine cannot sample the problem, or None."""
    return None if problem.is_linear_gaussian else "it needs a linear operator, Gaussian noise and a Gaussian prior"


def run(problem: Problem, request: Request) -> Draws:
    """Independent draws. On Ctrl-C, those that are finished."""
    chains, count = request.chains, request.chains * request.draws
    # The singular vectors of tiny singular values, and so the draws, would change with the number of BLAS threads.
    with limit_cores(1):
        mixture = Mixture(problem, request.progress)
        plan = Plan(mixture, count, request.seed)
    mixture.warn_if_rounded()
    # In rounds that double, so that an interrupt keeps the early slots and a component is seldom factored again.
    tasks = sorted(plan.tasks, key=lambda task: int(task.slots[0]).bit_length())
    x, done = request.allocate(problem.grid.size), np.zeros(count, dtype=bool)

    def keep(slots: Array, block: Array) -> None:
        x[slots % chains, slots // chains], done[slots] = block, True

    def fill(task: Task, component: Conditional) -> None:
        for slots, block in task.blocks(component, mixture.prior):
            keep(slots, block)

    try:
        with progress.bar(count, "Drawing", request.progress) as advance, limit_threads(1):
            # Sending draws between local processes would cost as much as making them, so cores share them by threads.
            if request.executor is None or as_count_of_cores(request.executor):
                jobs = (partial(fill, task, mixture.conditional(task.point)) for task in tasks)
                finished = _on_threads(jobs, count_cores(request.executor) if x.size > _WORTH_THREADS else 1)
            else:
                finished = iter_tasks(_run, mixture, tasks, executor=request.executor, progress=False)
            with closing(finished):
                for task, block in zip(tasks, finished, strict=True):
                    if block is not None:
                        keep(task.slots, block)
                    advance(len(task.slots))
    except KeyboardInterrupt:
        # Tasks go by component, so only an unbroken run of finished draws is a fair sample.
        if not done[:chains].all():
            raise
    kept = int(np.argmin(np.r_[done, False])) // chains
    return Draws(
        x=x[:, :kept],
        values={name: value.reshape(-1, chains).T[:, :kept] for name, value in plan.values.items()},
        stats={"diverging": np.zeros((chains, kept), dtype=bool)},
        independent=True,
        exact=mixture.is_exact,
        tolerance=mixture.tolerance,
        details={"path": mixture.heaviest.spectrum.path, "log_evidence": mixture.cubature.log_integral},
    )


def _run(mixture: Mixture, task: Task) -> Array:
    with limit_cores(1):
        return task.run(mixture)


def _on_threads(jobs: Iterable[Callable[[], None]], cores: int) -> Generator[Any, None, None]:
    """Run the jobs, taking only a few ahead, and yield as each in turn is finished."""
    if cores == 1:
        yield from (job() for job in jobs)
        return
    with ThreadPoolExecutor(cores) as pool:
        running: deque[Future[None]] = deque()
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > 2 * cores:
                yield running.popleft().result()
        yield from (future.result() for future in running)
