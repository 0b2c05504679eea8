"""The mode and the scales of a large nonlinear problem, in a number of solves that does not grow with the mesh.

Each step solves the Gauss-Newton system in the prior's white coordinates: directly where the readings are few, and
otherwise inexactly by conjugate gradients (Villa, Petra and Ghattas 2021). Between steps, the scales move to the
peak of the linearized model's evidence, which costs no solve.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

from bayesinv._core.arrays import Array
from bayesinv._core.parallel import Executor
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.laplace.lowrank import LowRank
from bayesinv.engines.laplace.search import Arrived, Depth, Found
from bayesinv.engines.laplace.sketch import informed_rows, is_complete, linearize
from bayesinv.engines.target import ConditionalDensity, Point
from bayesinv.operators.base import attempt

_ROUNDS = 60  # linearizations
_NEAR = 3.0  # posterior standard deviations, within which the curvature in hand is good enough to finish with
_STILL = 0.05  # a change in the scales' free coordinates that is not worth another linearization


def fit_low_rank(density: ConditionalDensity, point: Point, tolerance: float, executor: Executor = 1) -> LaplaceFit:
    """From a feasible point, until the mode is within `tolerance` standard deviations or no step gains."""
    problem = density.target.problem
    is_direct = is_complete(problem)
    if problem.forward.has_gradient and not is_direct:
        point = _newton_cg(density, point, None, _NEAR)
    for turn in range(_ROUNDS):
        fit = _linearized(density, point, linearize(density, point, executor))
        if not fit.is_determined:
            break
        t = fit.best_scales(0.8 ** max(turn - 10, 0))
        is_still = np.abs(t - density.t).max(initial=0) < _STILL
        if is_still and fit.found.distance <= tolerance:
            break
        linear = fit.linearization
        assert isinstance(linear, LowRank)
        if not is_still:
            moved = density.target.conditional(t, density)
            if (nearest := moved.evaluate(linear.nearest(moved))).predicted is None:
                break
            density, point = moved, nearest
        gaussian = linear.gaussian(density)
        if not problem.forward.has_gradient:
            point = _within(density, point, linear, tolerance / 2, executor)
        elif not is_direct and fit.found.distance > _NEAR:
            point = _newton_cg(density, point, gaussian.solve, _NEAR / 3)
        elif fit.found.distance > _NEAR:
            point = _line_search(density, point, gaussian.mean - point.z, fit.found.distance**2)
        else:
            point = _quasi_newton(density, point, LaplaceFit(density, fit.found, linear), tolerance / 2)
        if is_still and point.log_density < fit.found.point.log_density + tolerance**2 / 100:
            break
    return fit


def _linearized(density: ConditionalDensity, point: Point, linear: LowRank) -> LaplaceFit:
    """With the length of the next step. A sketch's own gradient is only near the true one, which an adjoint gives."""
    gaussian = linear.gaussian(density)
    if density.target.problem.forward.has_gradient:
        distance = np.linalg.norm(gaussian.contract(density.gradient(point)))
    else:
        distance = np.linalg.norm(gaussian.inside.whiten(gaussian.subspace.project(point.z)))
    return LaplaceFit(density, Found(point, linear.jacobian, float(np.nan_to_num(distance, nan=np.inf))), linear)


def _line_search(density: ConditionalDensity, point: Point, step: Array, slope: float) -> Point:
    """Armijo's backtracking, where `slope` is the derivative along the whole step. It stays if nothing gains."""
    for fraction in 0.5 ** np.arange(25):
        moved = density.evaluate(point.z + fraction * step)
        if moved.log_density > point.log_density + 0.05 * fraction * slope:
            return moved
    return point


def _newton_cg(
    density: ConditionalDensity, point: Point, preconditioner: Callable[[Array], Array] | None, tolerance: float
) -> Point:
    """Inexact Newton steps, each solved as far as Eisenstat and Walker's forcing term asks."""
    size, first = density.target.size, None
    inverse = None if preconditioner is None else LinearOperator((size, size), preconditioner, dtype=float)
    for _ in range(_ROUNDS):
        gradient = attempt(density.gradient, point)
        if gradient is None or not (norm := np.linalg.norm(gradient)) > 0:
            break
        first = first or norm
        hessian = density.gauss_newton(point, density.tangent(point.v))
        step = cg(hessian, gradient, rtol=min(0.5, np.sqrt(norm / first)), maxiter=100, M=inverse)[0]
        before, point = point, _line_search(density, point, step, gradient @ step)
        if point is before or (gradient @ step < tolerance**2 and norm < first):
            break
    return point


def _quasi_newton(density: ConditionalDensity, start: Point, fit: LaplaceFit, tolerance: float) -> Point:
    """L-BFGS where the Gaussian is white. At two solves a step, it learns the curvature that Gauss-Newton omits."""
    origin = fit.gaussian.whiten(start.z)
    depth = Depth(density, start, lambda u: fit.gaussian.from_white(origin + u), fit.gaussian.contract, tolerance)
    with suppress(Arrived):
        minimize(depth, 0 * origin, jac=True, method="L-BFGS-B", options={"gtol": 0.0, "ftol": 0.0, "maxfun": 100})
    return depth.best


def _within(density: ConditionalDensity, point: Point, linear: LowRank, tolerance: float, executor: Executor) -> Point:
    """Gauss-Newton steps of a black box, which after the first is differenced in the informed directions alone."""
    rows = informed_rows(linear, density)
    for _ in range(_ROUNDS):
        gaussian = linear.gaussian(density)
        inside = gaussian.subspace.project(point.z)
        distance = float(np.linalg.norm(gaussian.inside.whiten(inside)))
        if np.isnan(linear.neglected):  # what lies across these directions is held
            goal = gaussian.subspace.replace(point.z, inside, gaussian.inside.mean)
        else:
            goal = gaussian.mean
        before, point = point, _line_search(density, point, goal - point.z, distance**2)
        if point is before or distance < max(tolerance, 0.1 * _NEAR):
            break
        linear = linearize(density, point, executor, rows)
    return point
