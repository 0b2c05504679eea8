"""Independent draws: first the unknown scales from their marginal posterior, then `x` given them, by one solve each."""

from collections.abc import Generator
from contextlib import closing
from typing import Any

import numpy as np

from bayesinv import progress as bars
from bayesinv.arrays import Array, as_number
from bayesinv.errors import InputError
from bayesinv.exact.draws import Plan, Task
from bayesinv.linalg.conjugate import Solution
from bayesinv.parallel import Executor, iter_tasks
from bayesinv.parallel.cores import limit_threads
from bayesinv.problem import Problem
from bayesinv.sampling.perturbed.marginal import Marginal
from bayesinv.sampling.perturbed.search import Aims
from bayesinv.sampling.perturbed.solver import shortfall
from bayesinv.sampling.request import Draws, Request
from bayesinv.seeds import stream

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


def run(
    problem: Problem, request: Request, *, tolerance: float = TOLERANCE, scale_tolerance: float | None = None
) -> Draws:
    """Independent draws. On Ctrl-C, those that are finished.

    `tolerance` bounds the error of each draw. `scale_tolerance` is the error allowed in the posterior means of the
    unknown scales; by default it is the Monte Carlo error of the draws. Both are in posterior stds.
    """
    chains, count, tolerance = request.chains, request.chains * request.draws, as_tolerance(tolerance)
    goal = min(count**-0.5, 0.1) if scale_tolerance is None else as_tolerance(scale_tolerance, "scale_tolerance")
    marginal = Marginal(problem, Aims(request.seed, count, tolerance, goal), request.executor, request.progress)
    plan = Plan(marginal, count, request.seed)
    x, errors, steps = request.allocate(problem.grid.size), np.full(count, np.nan), np.zeros(count, dtype=int)
    try:
        with closing(blocks(marginal, plan, request.executor, request.progress)) as results:
            for slots, found in results:
                x[slots % chains, slots // chains], steps[slots], errors[slots] = found.x, found.steps, found.errors
    except KeyboardInterrupt:
        if np.isnan(errors[:chains]).any():
            raise
    kept = int(np.argmax(np.isnan(np.r_[errors, np.nan]))) // chains

    def by_chain(values: Array) -> Array:
        return values.reshape(-1, chains).T[:, :kept]

    reached, recipe = float(by_chain(errors).max()), marginal.evaluator.recipe
    flags = shortfall(reached, tolerance)
    return Draws(
        x=x[:, :kept],
        values={name: by_chain(value) for name, value in plan.values.items()},
        stats={"diverging": np.zeros((chains, kept), bool), "n_steps": by_chain(steps), "error": by_chain(errors)},
        independent=True,
        exact=False,
        tolerance=max(reached, tolerance),
        details={
            "path": recipe.path,
            "scale_error": marginal.error,
            "probes": marginal.probes,
            "flags": " ".join(flags),
        },
    )
