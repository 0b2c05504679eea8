"""Which engine samples a problem.

An engine is a module with `refusal(problem)`, which gives the reason that it cannot be used or None, and
`run(problem, request, *, option=...)`, whose keywords are the options of `sample`.
"""

import importlib
from types import ModuleType

from bayesinv.arrays import one_of
from bayesinv.errors import InputError
from bayesinv.factor.choose import has_closed_form
from bayesinv.problem import Problem

METHODS = ("exact", "perturbed", "structured", "nuts", "pcn", "mh", "smc", "laplace")

_FIELD = 20  # from this many unknowns, pCN beats a random walk


def engine(method: str) -> ModuleType:
    """The module of a method. They are loaded on demand, since some import PyMC or Numba."""
    return importlib.import_module(f"bayesinv.sampling.{method}")


def choose(problem: Problem, method: str = "auto") -> str:
    """The method that `sample` runs: the one asked for, if it can be used, or else the best that can."""
    if one_of(method, "method", ("auto", *METHODS)) != "auto":
        if reason := engine(method).refusal(problem):
            raise InputError(f'method={method!r} cannot sample this problem: {reason}. Use method="auto".')
        return method
    if has_closed_form(problem):
        return "exact"
    if problem.is_linear_gaussian:
        candidates = ["perturbed", "exact"]
    else:
        candidates = ["structured", "nuts", *(["pcn"] if problem.grid.size >= _FIELD else []), "mh"]
    reasons = []
    for candidate in candidates:
        if not (reason := engine(candidate).refusal(problem)):
            return candidate
        reasons.append(f"{candidate}: {reason}")
    raise InputError(f"No engine can sample this problem ({'; '.join(reasons)}). Simplify its prior or noise.")
