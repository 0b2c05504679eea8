"""`map_estimate` for a problem that has no closed form."""

from typing import Any

import numpy as np

from bayesinv._core.scales import Values
from bayesinv._estimate import Estimate
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.laplace.laplace import determined, locate, polish, with_scales
from bayesinv.engines.laplace.search import SETTLED, feasible, search
from bayesinv.engines.laplace.unstructured import unstructured_mode
from bayesinv.engines.laplace.variational import fit_variational
from bayesinv.engines.target import Target
from bayesinv.errors import InputError, warn
from bayesinv.problem import Problem

_BARRIER = 1e-10  # the last weight of the barriers at bounds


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
        if len(fit.density.t) and last.found.jacobian.size and _is_bounded(target) and not target.is_constrained:
            # With no barriers the search may slide to another mode, which has its own scales.
            fit, settled = polish(with_scales(last))
            last = _finish(fit)
    diagnostics = {}
    if not last.is_determined:
        diagnostics["not converged"] = (
            "The search for the mode did not converge: it ended where the data leave a flat direction of the prior "
            "free. Pass a start= nearer the solution, or give each parameter a distribution."
        )
    elif last.found.distance > SETTLED:
        diagnostics["not converged"] = (
            f"The search for the mode did not converge: the next step would be {last.found.distance:.2g} standard "
            "deviations long, and none gains. Pass a start= nearer the solution, and check that the model is smooth."
        )
    elif not settled:
        diagnostics["not converged"] = (
            "The unknown scales did not converge. State them, or give them tighter hyperpriors."
        )
    if rival:
        diagnostics["several modes"] = several_modes(rival)
    for message in diagnostics.values():
        warn(message)
    values, point, fields = fit.values, last.found.point, {}
    if (norm := target.coordinates.norm(point.z[: target.own])) is not None:
        fields["solution_norm"] = values["prior_std"] * norm
        if problem.noise.is_gaussian:
            fields["parameter"] = values.get("noise_std", 1.0) * fit.density.whitener.level / values["prior_std"]
    scales = target.report(point.v, values)
    return Estimate.at_mode(problem, last.x, scales, flags=tuple(diagnostics), **fields)


def mode_at(problem: Problem, scales: Values, start: Any) -> Estimate:
    """The most probable `x` at these `scales`, under a prior that is known only by its density."""
    target = Target(problem)
    with np.errstate(all="ignore"):
        density = target.conditional(target.free(scales))
        point = feasible(density, None if start is None else target.coordinates.as_start(start))
        fit = determined(fit_variational(density, point, fixed_scales=True))
        point, converged = unstructured_mode(fit, explore=start is None)
    if not converged:
        warn(
            "The search for the mode did not converge. It cannot follow a prior's kinks, or edges other than bounds on "
            "the cells, among many unknowns. Use priors.Laplace or priors.Constrained, or take the median of sample."
        )
    flags = () if converged else ("not converged",)
    return Estimate.at_mode(problem, target.x(point.v), target.report(point.v, density.values), flags=flags)


def _is_bounded(target: Target) -> bool:
    return target.is_constrained or target.coordinates.has_barrier


def _finish(fit: LaplaceFit) -> LaplaceFit:
    """The mode to rounding, with the barriers at bounds taken away."""
    barrier = _BARRIER if _is_bounded(fit.density.target) else 1.0
    return LaplaceFit(fit.density, search(fit.density, fit.found.point, 1e-9, barrier=barrier))


def several_modes(rival: float) -> str:
    """The warning for a second mode."""
    return (
        f"The posterior has several modes: another holds about {rival:.2g} times the mass of the one that was used. "
        'Use sample(problem, method="smc"), or a prior that tells them apart.'
    )


def peak_of_draws(problem: Problem, draws: Values) -> dict[str, float]:
    """The mean of the draws of the log scales, less half their skewness: the mode, to first order in the skew."""
    positive = np.array([hyperprior.positive for hyperprior in problem.unknowns.values()])
    points = np.column_stack([np.ravel(draws[name]) for name in problem.unknowns])
    points[:, positive] = np.log(points[:, positive])
    offsets = points - points.mean(axis=0)
    distances = len(points) * (np.linalg.qr(offsets)[0] ** 2).sum(axis=1)
    peak = points.mean(axis=0) - distances @ offsets / (2 * len(points))
    peak = np.clip(peak, points.min(axis=0), points.max(axis=0))
    peak[positive] = np.exp(peak[positive])
    return dict(zip(problem.unknowns, peak.tolist(), strict=True))
