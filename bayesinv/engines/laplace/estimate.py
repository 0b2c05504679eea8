"""`map_estimate` for a problem that has no closed form."""

from typing import Any

import numpy as np

from bayesinv._estimate import Estimate
from bayesinv.engines.laplace.laplace import Laplace, locate, polish, with_scales
from bayesinv.engines.laplace.search import SETTLED, search
from bayesinv.engines.target import Target
from bayesinv.errors import InputError, warn
from bayesinv.priors.reparameterization import Named, Whitening
from bayesinv.problem import Problem

_PRESSURE = 1e-10  # the last weight of the barriers at bounds


def mode(problem: Problem, *, start: Any = None, **options: Any) -> Estimate:
    """The most probable `x`, by Gauss-Newton steps from `start`, or from the prior's centre and a few of its draws.

    For Gaussian noise and prior this is nonlinear Tikhonov about the prior's mean, which `start` does not move.
    """
    if options:
        raise InputError(f"map_estimate has no option {next(iter(options))!r} for this problem. It takes only start.")
    target = Target(problem)
    with np.errstate(all="ignore"):
        fit, settled = polish(locate(target, start))
        rival, last = fit.rival, _finish(fit)
        if isinstance(target.chart, Named) and len(fit.given.t) and last.found.jacobian.size and _is_bounded(target):
            # With no barriers the search may slide to another mode, which has its own scales.
            fit, settled = polish(with_scales(last))
            last = _finish(fit)
        determined = bool(last.found.jacobian.size) and last.is_determined
    doubts = {}
    if not determined:
        doubts["not converged"] = (
            "The search for the mode did not converge: it ended where the data leave a flat direction of the prior "
            "free. Pass a start= nearer the solution, or give each parameter a distribution."
        )
    elif last.found.distance > SETTLED:
        doubts["not converged"] = (
            f"The search for the mode did not converge: the next step would be {last.found.distance:.2g} standard "
            "deviations long, and none gains. Pass a start= nearer the solution, and check that the model is smooth."
        )
    elif not settled:
        doubts["not converged"] = "The unknown scales did not converge. State them, or give them tighter hyperpriors."
    if rival:
        doubts["several modes"] = several_modes(rival)
    for message in doubts.values():
        warn(message)
    values, point, fields = fit.values, last.found.point, {}
    if isinstance(target.chart, Whitening):
        fields["solution_norm"] = values["prior_std"] * float(np.linalg.norm(point.z[~target.flat]))
        if problem.noise.is_gaussian:
            fields["parameter"] = values.get("noise_std", 1.0) * fit.given.whitener.level / values["prior_std"]
    scales = {name: values[name] for name in problem.unknowns}
    scales |= dict(zip(target.extras, point.v[target.cells :].tolist(), strict=True))
    return Estimate.at_mode(problem, last.x, scales, flags=tuple(doubts), **fields)


def _is_bounded(target: Target) -> bool:
    return target.has_walls or bool(np.isfinite(getattr(target.problem.prior, "bounds", np.inf)).any())


def _finish(fit: Laplace) -> Laplace:
    """The mode to rounding, with the barriers at bounds taken away."""
    pressure = _PRESSURE if _is_bounded(fit.given.target) else 1.0
    return Laplace(fit.given, search(fit.given, fit.found.point, 1e-9, pressure=pressure))


def several_modes(rival: float) -> str:
    """The warning for a second mode."""
    return (
        f"The posterior has several modes: another holds about {rival:.2g} times the mass of the one that was used. "
        'Use sample(problem, method="smc"), or a prior that tells them apart.'
    )
