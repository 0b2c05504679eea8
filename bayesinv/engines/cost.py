"""What the general engines can tell of their cost without running."""

import time

import numpy as np

from bayesinv.engines.base import Cost
from bayesinv.engines.target import is_large
from bayesinv.operators.base import attempt
from bayesinv.problem import Problem


def general_cost(problem: Problem, evaluations: float, scale_moves: float = 0.0, *, overhead: float = 6e-5) -> Cost:
    """Of the search for the mode, so many evaluations, and so many new factorizations at other scales.

    The model is called twice, to time it. `overhead` is the engine's own time for one evaluation.
    """
    n, m = problem.grid.size, len(problem.data)
    center, seconds = np.array(problem.prior.center), np.inf
    for factor in (1.0, 1 + 1e-9):  # two points, since a simulator may remember its last
        began = time.process_time() if problem.is_linear else time.perf_counter()
        attempt(problem.predict, factor * center + (factor - 1))
        seconds = min(seconds, (time.process_time() if problem.is_linear else time.perf_counter()) - began)
    has_gradient = problem.is_linear or problem.forward.has_gradient
    if is_large(problem):
        rank = min(m, 200) if has_gradient else 400
        own, factorization, size = overhead + 1e-6 * n, 2e-3 + 1e-9 * rank**3 + 1e-6 * n, 64 * rank * n
    else:
        rank = min(m, n) if has_gradient else 2 * n
        own, factorization, size = overhead + 1e-9 * n * n, 4e-4 + 3e-10 * n * n * (n + m), 80 * n * (n + m)
    search = 20 * (rank * seconds + 20 * factorization)
    return Cost(search + evaluations * (seconds + own) + bool(problem.unknowns) * scale_moves * factorization, size)
