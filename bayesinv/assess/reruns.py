"""Running a comparison again: on part of the readings, or on new simulated noise."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.readings import Readings
from bayesinv._core.seeds import as_seed, stream
from bayesinv._estimate import Estimate
from bayesinv.assess.methods import Method, Outcome, Outcomes, fraction_inside, relative_error, run_methods
from bayesinv.operators.base import Operator
from bayesinv.operators.combine import StackedNonlinear, measured
from bayesinv.operators.parametric import Parametric
from bayesinv.problem import Problem

_FOLD, _REPEAT = 1, 2


@dataclass(frozen=True, eq=False)
class Rerun:
    """What each task needs."""

    problem: Problem
    methods: list[Method]
    values: dict[str, float]
    prob: float
    seed: int

    def run(self, problem: Problem, rng: np.random.Generator) -> Outcomes:
        """A result that was made beforehand says nothing about other data, so its outcome is left empty."""
        found = run_methods(problem, self.methods, None, self.prob, as_seed(rng), executor=1, progress=False)
        for i, method in enumerate(found.methods, start=1):
            if not callable(method.run):
                found.outcomes[i] = Outcome(method.name)
        return found


def _rows_of(problem: Problem, kept: Readings, /, **values: float) -> Operator:
    return measured(problem.operator(values), kept)


def _without(problem: Problem, held: Array) -> Problem:
    """The problem less the readings at which `held` is true."""
    if len(problem.noise.data_sets(len(problem.data))) == 1:
        return problem.subset(~np.isin(np.arange(problem.readings.outputs), problem.readings.source[held]).reshape(-1))
    rows = np.flatnonzero(~held)
    kept = Readings(held.shape, rows)
    if isinstance(problem.forward, Parametric):
        forward: Any = Parametric(partial(_rows_of, problem, kept), **problem.forward.scales)
    else:
        forward = (
            _rows_of(problem, kept) if problem.is_linear else StackedNonlinear([(problem.forward, kept)], problem.grid)
        )
    extras = {name: pattern[rows] for name, pattern in problem.extras.items()}
    noise = problem.noise.subset(~held, problem.data)
    return problem.replace(forward=forward, data=problem.data[rows], noise=noise, extras=extras, at=None)


def fold_of(problem: Problem, folds: int) -> Array:
    """The fold of each reading. They are interleaved, along diagonals in an image; a complex reading stays whole."""
    readings = problem.readings
    if readings.rows is None:
        return np.asarray(sum(np.unravel_index(readings.source, readings.shape)) % folds)
    return np.asarray(np.searchsorted(readings.rows, readings.source) % folds)


def held_out(rerun: Rerun, task: tuple[int, Array]) -> tuple[Array, list[str]]:
    """Each method's residuals at the held readings, from a fit to the others; and why any method could give none."""
    (fold, held), problem = task, rerun.problem
    training = _without(problem, held)
    found = rerun.run(training, stream(rerun.seed, _FOLD, fold))
    residuals = np.full((len(found.outcomes), held.sum()), np.nan)
    for row, outcome in zip(residuals, found.outcomes, strict=True):
        if (x := outcome.whole) is not None:
            values = Estimate.at_mode(training.extended, x, found.values).scales
            row[:] = (problem.data - problem.extended.predict(x, values) - problem.noise.offset(values))[held]
    return residuals, [outcome.messages[0] for outcome in found.outcomes if "failed" in outcome.flags]


def whole_truth(problem: Problem) -> Array:
    """The flat truth, mirrored into the margin of an unknown boundary."""
    assert problem.truth is not None
    truth = problem.truth.reshape(-1)
    return truth if problem.frame is None else problem.frame.pad(truth, "symmetric")


def repeat(rerun: Rerun, number: int) -> list[dict[str, Any]]:
    """A row for each method, on one new draw of the noise."""
    problem, rng = rerun.problem, stream(rerun.seed, _REPEAT, number)
    assert problem.truth is not None
    data = problem.noise.simulate(problem.extended.predict(whole_truth(problem), rerun.values), rerun.values, rng)
    found = rerun.run(problem.replace(data=data), rng)
    rows = []
    for outcome in found.outcomes:
        summary, parameter = outcome.summary, getattr(outcome.result, "parameter", None)
        error_size = np.nan if summary is None else relative_error(summary.mean, problem.truth)
        rows.append(
            {
                "parameter": np.nan if parameter is None else parameter,
                "error": error_size,
                "coverage": fraction_inside(problem.truth, summary.band if summary else None),
                "failed": "failed" in outcome.flags or error_size > 1,
                "flags": ", ".join(outcome.flags),
            }
        )
    return rows
