"""The search for the Laplace approximation: the mode and the scales in turn, from several starts."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayesinv._core.arrays import Array
from bayesinv._core.parallel import Executor
from bayesinv.engines.gaussian.factor.dense import check_proper
from bayesinv.engines.laplace.fit import REACH, LaplaceFit
from bayesinv.engines.laplace.newton import fit_low_rank
from bayesinv.engines.laplace.search import SETTLED, feasible, search
from bayesinv.engines.laplace.variational import fit_variational
from bayesinv.engines.target import ConditionalDensity, Point, Target, is_large
from bayesinv.errors import ImproperPosteriorError, InputError
from bayesinv.operators.base import attempt
from bayesinv.problem import Problem

_ROUNDS = 30
_BARRIER = 1e-3  # the weight of the barriers at bounds
_RIVAL = 0.01  # a second mode matters if it holds this much, relative to the first


def at_scales(fit: LaplaceFit, t: Array, tolerance: float) -> LaplaceFit:
    """The approximation at other scales, searched for from this one."""
    density = fit.density.target.conditional(t, fit.density)
    guess = attempt(lambda: fit.linearization.gaussian(density).mean)
    starts = [density.locate(fit.latent), *([] if guess is None else [guess])]
    best = max(map(density.evaluate, starts), key=lambda point: point.log_density)
    return _climb(density, feasible(density, None) if best.predicted is None else best, tolerance)


def _climb(density: ConditionalDensity, start: Point, tolerance: float, evaluations: int = 4000) -> LaplaceFit:
    barrier = _BARRIER if density.target.is_constrained else 1.0
    return LaplaceFit(
        density, search(density, start, tolerance * barrier**0.5, barrier=barrier, evaluations=evaluations)
    )


def fit_laplace(problem: Problem, start: Any = None, *, dense: bool = False, executor: Executor = 1) -> LaplaceFit:
    """The approximation about the best mode that is found; with `start`, about the one that is reached from there.

    It raises if there is no Gaussian, since the data leave a flat direction free. A large problem gets a
    Gaussian of low rank, unless it must be `dense`, and a large black box is differenced on the `executor`.
    """
    return determined(locate(Target(problem, matrix_free=not dense and is_large(problem)), start, executor))


def determined(fit: LaplaceFit) -> LaplaceFit:
    """The fit, unless the posterior seems improper."""
    if not fit.is_determined:
        raise ImproperPosteriorError(
            "The posterior seems improper: where the search for its mode ended, the data leave a flat direction of "
            "the prior free. Give each parameter a distribution or make the prior proper, or pass a better start=."
        )
    return fit


def locate(target: Target, start: Any, executor: Executor = 1, tolerance: float = 0.1) -> LaplaceFit:
    """As `fit_laplace`, but for that check. Its scales are the peak for the model as linearized at the mode."""
    with np.errstate(all="ignore"):
        density = target.conditional(target.start)
        point = feasible(density, start)
        if target.coordinates.is_matrix_free:
            return fit_low_rank(density, point, tolerance, executor)
        fit = _climb(density, point, 0.01) if target.coordinates.has_quadratic else fit_variational(density, point)
        if not fit.found.jacobian.size:
            raise InputError(
                "The forward model has no finite derivative where the search begins. Pass another start=, or correct "
                "its jacobian."
            )
        if not target.coordinates.has_quadratic:
            return fit
        fit = with_scales(fit)
        if start is None and not target.problem.is_linear:
            fit = _best_of_several(fit)
    if (
        target.coordinates.norm(point.z[: target.own]) is not None
        and target.coordinates.flat.any()
        and target.problem.is_linear
    ):
        design = fit.likelihood[0][:, : target.cells]
        check_proper(design @ target.coordinates.basis(None)[:, target.coordinates.flat], float(np.linalg.norm(design)))
    return fit


def with_scales(fit: LaplaceFit) -> LaplaceFit:
    """Set the scales for the linearized model and find the mode at them, in turns."""
    for turn in range(_ROUNDS if len(fit.density.t) else 0):
        t = fit.best_scales(REACH * 0.8 ** max(turn - 10, 0))  # a shrinking reach ends any cycle
        if t is fit.density.t:
            break
        moved = at_scales(fit, t, 0.01)
        if not moved.found.jacobian.size:
            break
        fit = moved
    return fit


def _best_of_several(first: LaplaceFit) -> LaplaceFit:
    """Search again from draws of the prior, since its centre may be a saddle or lie under a lesser mode."""
    density, target = first.density, first.density.target
    rng, fits = np.random.default_rng(0), [first]  # the same problem must give the same mode
    for _ in range(4 if target.size <= 20 else 1):
        move = rng.standard_normal(target.size)
        for z in (move, -move):
            point = density.evaluate(np.where(target.flat, first.found.point.z * np.exp(z), z))
            if point.predicted is not None:
                fits.append(_climb(density, point, 0.01, evaluations=240))
    fits = [fit for fit in fits if fit is first or fit.found.distance < 0.1]
    height = [fit.found.point.log_density if fit.found.jacobian.size else -np.inf for fit in fits]
    # The first stays unless another is clearly higher.
    best = first if max(height) < height[0] + 0.01 else fits[int(np.argmax(height))]
    masses = [fit.log_marginal - best.log_marginal for fit in fits if _are_apart(best, fit)]
    rival = float(np.exp(np.nan_to_num(max(masses, default=-np.inf), nan=-np.inf, posinf=0.0)))
    if best is not first:
        best = with_scales(best)
    return replace(best, rival=rival if rival >= _RIVAL else 0.0)


def _are_apart(one: LaplaceFit, other: LaplaceFit) -> bool:
    """Whether two modes are several standard deviations apart, with a valley between."""
    a, b = one.found.point, other.found.point
    if not np.linalg.norm(one.gaussian.triangle @ (a.z - b.z)) > 3:
        return False
    between = [one.density.evaluate(a.z + fraction * (b.z - a.z)).log_density for fraction in (0.25, 0.5, 0.75)]
    return min(between) < min(a.log_density, b.log_density) - 3


def polish(fit: LaplaceFit) -> tuple[LaplaceFit, bool]:
    """The scales at the peak of the marginal itself, whose curvature moves with the mode; and if they settled."""
    if not len(fit.density.t) or not np.isfinite(fit.log_marginal):
        return fit, not len(fit.density.t)
    if fit.density.target.simulates:  # that curvature is too rough to be differenced
        return fit, True
    root, t = fit.scale_root, fit.density.t

    def depth(white: Array) -> float:
        moved = attempt(at_scales, fit, t + root @ white, SETTLED**2)
        return min(fit.log_marginal - (-np.inf if moved is None else moved.log_marginal), 1e12)

    def with_slope(white: Array) -> tuple[float, Array]:
        moves = 0.01 * np.eye(len(t))
        return depth(white), np.array([depth(white + move) - depth(white - move) for move in moves]) / 0.02

    best = minimize(with_slope, np.zeros(len(t)), jac=True, method="BFGS", options={"gtol": 3e-4, "maxiter": 30})
    return replace(at_scales(fit, t + root @ best.x, SETTLED), rival=fit.rival), bool(np.abs(best.jac).max() < 0.05)
