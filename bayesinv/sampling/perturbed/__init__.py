"""The engine for linear-Gaussian problems where nothing diagonalizes: perturbed least squares.

`systems` states the linear systems, `tuning` picks a preconditioner, and `solver` solves them. `evidence`, `search`
and `marginal` find the posterior of the unknown scales. `draws` and `moments` make the results.
"""

from bayesinv.problem import Problem
from bayesinv.sampling.perturbed.draws import run
from bayesinv.sampling.perturbed.moments import mode, posterior

__all__ = ["mode", "posterior", "refusal", "run"]

_MOST_UNKNOWNS = 5


def refusal(problem: Problem) -> str | None:
    """Why this engine cannot sample the problem, or None."""
    if not problem.is_linear_gaussian:
        return "it needs a linear operator, Gaussian noise and a Gaussian prior"
    if len(problem.unknowns) > _MOST_UNKNOWNS:
        return f"it infers at most {_MOST_UNKNOWNS} scales and parameters, and there are {len(problem.unknowns)}"
    return None
