"""Independent draws: first the unknown scales from their marginal posterior, then `x` given them, by one solve each."""

from collections.abc import Generator
from contextlib import closing
from typing import Any

import numpy as np

from bayesinv._core import progress as bars
from bayesinv._core.arrays import Array, as_number
from bayesinv._core.linalg.conjugate import Solution
from bayesinv._core.parallel import Executor, iter_tasks
from bayesinv._core.parallel.cores import limit_threads
from bayesinv._core.seeds import stream
from bayesinv.engines.gaussian.exact.draws import Plan, Task
from bayesinv.engines.gaussian.perturbed.marginal import Marginal
from bayesinv.errors import InputError

TOLERANCE = 0.01
"""The error of a draw, in posterior stds of the linear function of `x` that it moves the most."""


def as_tolerance(value: Any, name: str = "tolerance") -> float:
    """An error in posterior stds."""
    if (tolerance := as_number(value, name, positive=True)) > 0.5:
        raise InputError(f"{name} is an error in posterior stds, and {tolerance:g} would spoil them. Use 0.5 or less.")
    return tolerance


def blocks(
    marginal: Marginal, plan: Plan, executor: Executor, progress: bool | None
) -> Generator[tuple[Array, Solution], None, None]:
    """Each task's slots, and its draws. Early slots come first, so that an interrupted run leaves a fair sample."""
    tasks = sorted(plan.tasks, key=lambda task: task.slots[0])
    with (
        bars.bar(sum(len(task.slots) for task in tasks), "Drawing", progress) as advance,
        closing(iter_tasks(_draw, marginal, tasks, executor=executor, progress=False)) as results,
    ):
        for task, found in zip(tasks, results, strict=True):
            advance(len(task.slots))
            yield task.slots, found


def _draw(marginal: Marginal, task: Task) -> Solution:
    streams = (stream(task.seed, purpose, int(task.slots[0])) for purpose in (1, 2))
    with limit_threads(1):
        solver = marginal.solver(task.point)
        return solver.draws(np.exp(task.u), np.exp(task.u + task.v), marginal.aims.tolerance, *streams)
