"""`map_estimate` for a problem that has no closed form."""

from typing import Any

import numpy as np

from bayesinv._core.arrays import EPS, rms
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.scales import Values, weak
from bayesinv._core.solves import count_solves
from bayesinv._estimate import Estimate
from bayesinv.engines.laplace.errors import Curvature, CurvatureInX
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.laplace.laplace import determined, locate, polish, with_scales
from bayesinv.engines.laplace.search import SETTLED, Found, feasible, roughness, search
from bayesinv.engines.laplace.unstructured import unstructured_mode
from bayesinv.engines.laplace.variational import fit_variational
from bayesinv.engines.target import Target, is_large
from bayesinv.errors import InputError, warn
from bayesinv.problem import Problem

_BARRIER = 1e-10  # the last weight of the barriers at bounds
_LARGE = 0.01  # posterior standard deviations, within which a large problem's mode is found
_NO_PREFERENCE = 1e3  # the width of a hyperprior that is as good as flat in the logarithm
_ROUGH = 1e-5  # a scatter of the log density


def mode(problem: Problem, *, start: Any = None, **options: Any) -> Estimate:
    """The most probable `x`, by Gauss-Newton steps from `start`, or from the prior's centre and a few of its draws.

    For Gaussian noise and prior this is nonlinear Tikhonov about the prior's mean, which `start` does not move.
    """
    if options:
        raise InputError(f"map_estimate has no option {next(iter(options))!r} for this problem. It takes only start.")
    target = Target(_with_least_squares_noise(problem), matrix_free=is_large(problem))
    with np.errstate(all="ignore"), count_solves() as solves:
        fit = locate(target, start, tolerance=_LARGE)
        rival = fit.rival
        last, settled, reach = (fit, True, _reach_of(fit)) if target.coordinates.is_matrix_free else _refine(fit)
    diagnostics = {}
    if not last.is_determined:
        diagnostics["not converged"] = (
            "The search for the mode did not converge: it ended where the data leave a flat direction of the prior "
            "free. Pass a start= nearer the solution, or give each parameter a distribution."
        )
    elif last.found.distance > reach:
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
    values, point = last.values, last.found.point
    fields: dict[str, Any] = {"solves": solves}
    if (norm := target.coordinates.norm(point.z[: target.own])) is not None:
        fields["solution_norm"] = values["prior_std"] * norm
        if problem.noise.is_gaussian:
            fields["parameter"] = values.get("noise_std", 1.0) * last.density.whitener.level / values["prior_std"]
    if not problem.prior.is_structured and not target.is_constrained and last.found.jacobian.size:
        fields["curvature"] = CurvatureInX(last.density, point) if norm is None else Curvature(last)
    scales = target.report(point.v, values)
    return Estimate.at_mode(problem, last.x, scales, flags=tuple(diagnostics), **fields)


def mode_at(problem: Problem, scales: Values, start: Any) -> Estimate:
    """The most probable `x` at these `scales`, under a prior that is known only by its density."""
    target = Target(problem)
    with np.errstate(all="ignore"):
        density = target.conditional(target.free(scales))
        point = feasible(density, start)
        fit = determined(fit_variational(density, point, fixed_scales=True))
        point, converged = unstructured_mode(fit, explore=start is None)
    if not converged:
        warn(
            "The search for the mode did not converge. It cannot follow a prior's kinks, or edges other than bounds on "
            "the cells, among many unknowns. Use priors.Laplace or priors.Constrained, or take the median of sample."
        )
    flags = () if converged else ("not converged",)
    scales = target.report(point.v, density.values)
    return Estimate.at_mode(problem, target.x(point.v), scales, flags=flags, curvature=CurvatureInX(density, point))


def _with_least_squares_noise(problem: Problem) -> Problem:
    """For a fit of a few parameters, a default noise level is left to the residuals alone, as in least squares."""
    spare = len(problem.data) - problem.grid.size - len(problem.extras)
    levels = [name for name in problem.noise.levels if problem.noise.scales[name] is None]
    if not (problem.grid.labels and problem.noise.is_gaussian and spare > 0 and levels == ["noise_std"]):
        return problem
    unknowns = dict(problem.unknowns) | {"noise_std": weak(problem.unknowns["noise_std"].median, _NO_PREFERENCE)}
    return problem._with(unknowns=FrozenMap(unknowns), start=problem.start)


def _refine(fit: LaplaceFit) -> tuple[LaplaceFit, bool, float]:
    """The mode to rounding; whether its scales settled; and the distance within which the search can tell it."""
    target, settled = fit.density.target, True
    last = _finish(fit)
    if not last.is_determined:
        return last, True, SETTLED
    rough = 0.0
    if not target.problem.is_linear:
        step = last.gaussian.from_white(np.full(target.size, target.size**-0.5)) - last.gaussian.mean
        rough = roughness(last.density, last.found.point, step)
    if rough > _ROUGH:  # then the marginal of the scales cannot be differenced either
        last = _by_whole_steps(last)
    if target.flat.all() and list(target.hyperpriors) == ["noise_std"] and _is_least_squares(target):
        last = _at_residual_level(last)
    elif rough <= _ROUGH and len(fit.density.t):
        fit, settled = polish(fit)
        last = _finish(fit)
        if last.found.jacobian.size and _is_bounded(target) and not target.is_constrained:
            # With no barriers the search may slide to another mode, which has its own scales.
            fit, settled = polish(with_scales(last))
            last = _finish(fit)
    return last, settled, float(np.clip(3 * rough**0.5, SETTLED, 0.5))


def _reach_of(fit: LaplaceFit) -> float:
    """For a large problem. A black box's differences are of first order, and leave out some directions."""
    return 3 * _LARGE if fit.density.target.problem.forward.has_gradient else 0.5


def _is_least_squares(target: Target) -> bool:
    return getattr(target.hyperpriors["noise_std"].distribution, "width", None) == _NO_PREFERENCE


def _at_residual_level(fit: LaplaceFit) -> LaplaceFit:
    """With `noise_std² = RSS / (readings - unknowns)`, at which the marginal peaks; but no finer than rounding."""
    density, point, target = fit.density, fit.found.point, fit.density.target
    residual = density.whitener.apply(target.problem.data - point.predicted)
    rounding = EPS * rms(density.whitener.apply(target.problem.data))
    level = max(float(np.linalg.norm(residual)) / np.sqrt(len(residual) - target.size), rounding, 1e-150)
    moved = target.conditional(target.free({"noise_std": level}), density)
    point = moved.weigh(point.z, point.v, point.predicted, moved.log_prior(point.z, point.v))
    distance = fit.found.distance * density.values["noise_std"] / level
    return LaplaceFit(moved, Found(point, fit.found.jacobian, distance))


def _by_whole_steps(fit: LaplaceFit) -> LaplaceFit:
    """Gauss-Newton steps that are judged by the length of the next, which roughness blurs far less than the height."""
    for _ in range(0 if _is_bounded(fit.density.target) else 5):
        point = fit.density.evaluate(fit.gaussian.mean)
        if point.predicted is None:
            break
        moved = LaplaceFit(fit.density, search(fit.density, point, np.inf))
        if not moved.found.distance < fit.found.distance:
            break
        fit = moved
    return fit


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
