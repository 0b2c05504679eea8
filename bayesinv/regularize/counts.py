"""The classical method for counts: the iteration of Richardson (1972) and Lucy (1974), stopped early."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.errors import InputError
from bayesinv.regularize.search import Choice
from bayesinv.regularize.system import LeastSquares

_MAX_STEPS = 1000


def are_counts(system: LeastSquares) -> bool:
    """Whether the readings are whole numbers with Poisson's error bars, and the operator is non-negative."""
    problem, operator = system.problem, system.operator
    data, values = problem.data, dict(problem.start) | problem.known
    if problem.noise.is_gaussian or problem.extras or (data < 0).any() or (data != np.round(data)).any():
        return False
    bars = problem.noise.error_bars(data + 1, values)
    if not np.allclose(bars**2, data + 1 + problem.noise.offset(values)):
        return False
    probe = operator.adjoint(np.eye(1, len(data), len(data) // 2)[0])
    return bool(probe.min() >= -1e-9 * probe.max() and operator.apply(np.ones(problem.grid.size)).min() >= 0)


def _iterates(system: LeastSquares, counts: Array) -> Iterator[tuple[Array, Array]]:
    """Each iterate with its expected counts, from a flat start."""
    operator, problem = system.operator, system.problem
    background = problem.noise.offset(problem.known)
    sensitivity = operator.adjoint(np.ones(len(counts)))
    seen = sensitivity > 1e-9 * sensitivity.max()
    if not counts.any():
        raise InputError("There are no counts.")
    x = np.where(seen, counts.sum() / sensitivity.sum(), 0.0)
    while True:
        expected = np.maximum(operator.apply(x), 0) + background
        yield x, expected
        ratio = np.divide(counts, expected, out=np.zeros(len(counts)), where=expected > 0)
        x = x * np.maximum(operator.adjoint(ratio), 0) / np.where(seen, sensitivity, 1.0)


def richardson_lucy(system: LeastSquares, error: Callable[[Array], float] | None = None) -> tuple[Array, Choice]:
    """The iterate of least `error`; or without one, the iterate of least predictive risk.

    That risk is Pearson's χ² plus twice the degrees of freedom, which come from a second run on perturbed counts.
    """
    counts = system.problem.data
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(counts))
    change = 0.01 * signs * np.sqrt(counts)
    perturbed = _iterates(system, counts + change)
    best = (np.inf, 0, np.zeros(0))
    for step, (x, expected) in enumerate(islice(_iterates(system, counts), _MAX_STEPS + 1)):
        if error is None:
            bars = np.sqrt(np.maximum(counts, 1.0))
            fitted = signs @ ((next(perturbed)[1] - expected) / bars) / 0.01
            score = np.sum((counts - expected) ** 2 / np.maximum(expected, 1.0)) + 2 * fitted
        else:
            score = error(x)
        if score < best[0]:
            best = (float(score), step, x)
        elif step > 1.5 * best[1] + 10:
            break
    flags = {"max_steps": f"It was still improving after {_MAX_STEPS} steps."} if best[1] == _MAX_STEPS else {}
    return best[2], Choice(best[1], "upre" if error is None else "truth", flags=flags)
