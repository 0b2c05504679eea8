"""Tikhonov's method for a nonlinear model: Gauss-Newton steps, with `λ` chosen afresh on each linearization.

This is Occam's inversion (Constable, Parker and Constable, 1987), for any rule. Where it ends, `x` is a minimum of the
nonlinear functional, and `λ` is the rule's choice for the model linearized there.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesinv._core.arrays import EPS, Array, as_array
from bayesinv._estimate import Estimate
from bayesinv.domains.base import on_grid
from bayesinv.errors import InputError
from bayesinv.problem import Problem
from bayesinv.regularize.modes import Tikhonov, decompose
from bayesinv.regularize.results import finish
from bayesinv.regularize.rules import Parameter, Rule, decide, read
from bayesinv.regularize.system import LeastSquares, signal

MAX_STEPS = 200
COOLING = 3.0  # Far from the solution a linearization misleads the rule, so λ falls by at most this factor a step.


def gauss_newton(problem: Problem, lam: Parameter, L: Any, x0: Any, start: Any) -> Estimate:
    """The local minimum that is reached from `start`: by default `x0` if that is given, and else the prior's centre."""
    first = next(value for value in (start, x0, problem.prior.center) if value is not None)
    x = np.array(on_grid(as_array(first, "start"), problem.grid, "start"))
    system = LeastSquares.of(problem, x0, L, about=x)
    parameter, penalty, data = read(lam, "lam", system), system.penalty(L), signal(problem)
    rough = penalty.penalty if penalty.penalty is not None else np.linalg.pinv(penalty.root().matrix)

    def functional(x: Array, lam: float) -> float:
        try:
            with np.errstate(all="ignore"):
                residual = system.weigh(data - problem.predict(x))
                return float(residual @ residual + lam**2 * np.sum((rough @ (x - system.x0)) ** 2))
        except InputError:  # The step has left the model's domain.
            return np.inf

    used, converged = np.inf, False
    for _ in range(MAX_STEPS):
        family = Tikhonov(decompose(system, penalty))
        choice = decide(family, parameter)
        least = min(used, family.modes.s.max(initial=0)) / COOLING if isinstance(parameter, Rule) else 0.0
        used = max(choice.parameter, least)
        step, value = system.x0 + family.solution(used) - x, functional(x, used)
        promised = np.sum(system.A.apply(step) ** 2) + used**2 * np.sum((rough @ step) ** 2)
        scale = value + EPS * float(system.b @ system.b)
        lengths = (t for t in 0.5 ** np.arange(40) if functional(x + t * step, used) <= value - t * promised / 10)
        # So near the minimum, rounding hides the gain, and the full step is safe.
        length = 1.0 if promised <= 1e-12 * scale else next(lengths, 0.0)
        x = x + length * step
        system = LeastSquares.of(problem, x0, L, about=x)
        # A Jacobian by differences leaves the last digits unsettled.
        converged = used == choice.parameter and promised <= (1e-14 if length else 1e-8) * scale
        if converged or (not length and used == choice.parameter):
            break
    if not converged:
        message = "The Gauss-Newton steps did not settle. Give a start nearer the solution, or a larger lam."
        choice = replace(choice, parameter=used, flags={**choice.flags, "not converged": message})
    d = x - system.x0
    return finish(Estimate, "tikhonov", system, d, float(np.linalg.norm(rough @ d)), choice)
