"""The mode under a prior that is known only by its density."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from bayesinv._core.arrays import Array
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.laplace.search import SETTLED, Depth
from bayesinv.engines.laplace.variational import edges
from bayesinv.engines.target import ConditionalDensity, Point

_STARTS = 4  # besides the mean of the approximation
_SIMPLEX = 12  # up to this many unknowns, Nelder and Mead's simplex follows kinks and slanted edges
_RESTARTS = 8


def unstructured_mode(fit: LaplaceFit, *, explore: bool) -> tuple[Point, bool]:
    """The highest point that is reached from the mean and, to `explore`, from some draws; and if it is a peak."""
    density, mean = fit.density, fit.found.point
    root = solve_triangular(fit.gaussian.triangle, np.eye(len(mean.z)))
    steps = np.random.default_rng(0).standard_normal((_STARTS // 2 * explore, len(root))) @ root.T
    starts = [mean, *map(density.evaluate, mean.z + 2 * np.r_[steps, -steps])]
    ends = [_climb(density, start, root) for start in starts if start.predicted is not None]
    return max(ends, key=lambda end: end[0].log_density + SETTLED * end[1])


def _climb(density: ConditionalDensity, point: Point, root: Array) -> tuple[Point, bool]:
    spreads = np.linalg.norm(root, axis=1)
    for _ in range(_RESTARTS):
        before, box = point, _box(density, point, 30 * spreads)
        point, slope = _quasi_newton(density, point, np.diag(spreads) if np.isfinite(box).any() else root, box)
        if slope < SETTLED and _is_box(density, point, box, spreads):
            return point, True
        if len(root) <= _SIMPLEX:
            point = _simplex(density, point, root)
        if point.log_density < before.log_density + SETTLED**2:
            return point, len(root) <= _SIMPLEX
    return point, False


def _box(density: ConditionalDensity, point: Point, reach: Array) -> Array:
    """The lowest and highest `z` of each cell, with the others held."""
    return np.asarray(point.z + np.array([[-1], [1]]) * edges(density, point.z, reach, 45) * (1 - 1e-12))


def _is_box(density: ConditionalDensity, point: Point, box: Array, spreads: Array) -> bool:
    """Whether the edges that hold the point stay where they are when the cells move, as bounds do."""
    held = np.abs(box - point.z) < SETTLED * spreads
    if not held.any():
        return True
    inward = spreads * (0.01 * held[0] - 0.01 * held[1] + 1e-3 * ~held.any(axis=0))
    moved = density.evaluate(np.clip(point.z + inward, *box))
    return bool((np.abs(_box(density, moved, spreads) - box) < 1e-6 * spreads)[held].all())


def _quasi_newton(density: ConditionalDensity, start: Point, root: Array, box: Array) -> tuple[Point, float]:
    """L-BFGS-B on `start + root @ u`, and the length of the gradient that is left. A finite box needs a diagonal."""
    depth = Depth(density, start, lambda u: np.clip(start.z + root @ u, *box), lambda gradient: gradient @ root)
    limits = (box - start.z) / np.abs(root.diagonal())
    options = {"gtol": SETTLED**2, "ftol": 0.0, "maxcor": 30, "maxiter": 200 + 20 * len(root)}
    found = minimize(depth, np.zeros(len(root)), jac=True, method="L-BFGS-B", bounds=limits.T, options=options)
    slope = np.linalg.norm(np.clip(found.x - found.jac, *limits) - found.x)
    is_best = start.log_density - found.fun > depth.best.log_density - SETTLED**2
    return depth.best, float(slope) if is_best else np.inf


def _simplex(density: ConditionalDensity, start: Point, root: Array) -> Point:
    size = len(root)
    corners = np.r_[np.zeros((1, size)), 0.3 * np.eye(size)]
    options = {"initial_simplex": corners, "xatol": SETTLED**2, "fatol": SETTLED**3, "maxfev": 1000 * size}
    found = minimize(
        lambda u: -density.evaluate(start.z + root @ u).log_density, corners[0], method="Nelder-Mead", options=options
    )
    return density.evaluate(start.z + root @ found.x)
