"""The engine that draws from the closed form."""

import numpy as np

from bayesinv import progress
from bayesinv.arrays import Array
from bayesinv.exact.draws import Plan, Task
from bayesinv.exact.mixture import Mixture
from bayesinv.parallel import iter_tasks, limit_cores
from bayesinv.problem import Problem
from bayesinv.sampling.request import Draws, Request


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
    x, done = request.allocate(problem.grid.size), np.zeros(count, dtype=bool)
    if request.executor is None:  # sending the draws between processes would cost as much as making them
        blocks = (task.run(mixture) for task in plan.tasks)
    else:
        blocks = iter_tasks(_run, mixture, plan.tasks, executor=request.executor, progress=False)
    try:
        with progress.bar(count, "Drawing", request.progress) as advance:
            for task, block in zip(plan.tasks, blocks, strict=True):
                x[task.slots % chains, task.slots // chains], done[task.slots] = block, True
                advance(len(block))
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
