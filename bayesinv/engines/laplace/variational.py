"""A Gaussian approximation under a prior that is known only by its density.

Such a prior may have kinks, heavy tails or edges, where its curvature at the mode says nothing of its width. So its
gradient and curvature are averaged over the approximation itself, and the two are updated in turn: the fixed point
of Gaussian variational inference (Opper and Archambeau 2009). The forward model is linearized at the mean.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesinv._core.arrays import Array, rms
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.laplace.gaussian import Linearization
from bayesinv.engines.laplace.search import Found
from bayesinv.engines.target import ConditionalDensity, Point
from bayesinv.errors import InputError
from bayesinv.operators.base import attempt
from bayesinv.priors.reparameterization import Quadratic

_ROUNDS = 60
_SETTLED = 0.1  # posterior standard deviations
_FLOOR = 1e-4  # the least curvature of the prior, as a fraction of the posterior's; a slope needs some to be stated
_FEW = 16  # pairs of nodes over which the dependence on the scales is averaged
_RUNAWAY = 1e8  # a posterior that has widened so much since the first round has no width


@dataclass(frozen=True, eq=False)
class Averaged(Linearization):
    """The prior's precision grows as `exp(growth · (t - anchor.t))`, and its height is its mean over the `nodes`."""

    nodes: Array
    growth: Array

    def prior_at(self, density: ConditionalDensity) -> Quadratic:
        factor = np.exp(self.growth @ (density.t - self.anchor.t) / 2)
        return Quadratic(factor * self.prior.root, factor * self.prior.residual)

    def log_constant(self, density: ConditionalDensity) -> float:
        prior = self.prior_at(density)
        misfit = prior.times(self.nodes) - prior.residual
        return float(np.mean(_log_prior(density, self.nodes) + np.vecdot(misfit, misfit) / 2))


class _Shape(NamedTuple):
    """The log prior as `slope · (z - at) - ½ (z - at)ᵀ curvature (z - at)`."""

    at: Array
    slope: Array
    curvature: Array

    def blend(self, new: "_Shape", weight: float) -> "_Shape":
        slope = self.slope - self.curvature @ (new.at - self.at)
        curvature = self.curvature + weight * (new.curvature - self.curvature)
        return _Shape(new.at, slope + weight * (new.slope - slope), curvature)

    def quadratic(self, triangle: Array) -> Quadratic:
        """About zero. In the coordinates that `triangle` whitens, negative curvature is taken as none."""
        inverse = solve_triangular(triangle, np.eye(len(triangle)), check_finite=False)
        bends, axes = np.linalg.eigh(inverse.T @ self.curvature @ inverse)
        sizes = np.sqrt(np.maximum(bends, _FLOOR))
        rotation, root = np.linalg.qr(sizes[:, None] * axes.T @ triangle)
        return Quadratic(root, (self.slope @ inverse @ axes / sizes) @ rotation + root @ self.at)


def fit_variational(density: ConditionalDensity, point: Point, *, fixed_scales: bool = False) -> LaplaceFit:
    """From a feasible point. It ends when the approximation stops changing, as it only has to be near."""
    target, size = density.target, density.target.size
    widths = _widths(density, point.z)
    point = _inside(density, point, widths)
    fit = _first_fit(density, point, widths)
    pairs = max(3 * size, 64) if target.problem.prior.has_gradient else max(size, 32)
    white = np.linalg.qr(np.random.default_rng(0).standard_normal((pairs, size)))[0] * np.sqrt(pairs)
    shape, first = None, fit
    for turn in range(_ROUNDS if fit.is_determined else 0):
        before, triangle = fit, fit.gaussian.triangle
        steps = _feasible_steps(density, point.z, solve_triangular(triangle, white.T, check_finite=False).T)
        new = _average(density, point.z, steps, triangle)
        shape = new if shape is None else shape.blend(new, 0.7 if turn < 10 else 0.3)
        nodes = point.z + np.r_[steps[:_FEW], -steps[:_FEW]]
        prior = _with_barrier(shape, density, fit).quadratic(triangle)
        linear = Averaged(density, point, fit.found.jacobian, prior, nodes, _growth(density, nodes, point.z))
        fit = LaplaceFit(density, fit.found, linear)
        t = density.t if fixed_scales else fit.best_scales(1.0)
        moved = target.conditional(t, density)
        if (kept := moved.weigh(point.z, point.v, *_at_scales(moved, point))).predicted is not None:
            factor = np.exp(linear.growth @ (t - density.t))
            shape = shape._replace(slope=factor * shape.slope, curvature=factor * shape.curvature)
            density, point = moved, kept
        fit = _step(LaplaceFit(density, fit.found._replace(point=point), linear))
        point = fit.found.point
        if not fit.is_determined or _spreads(fit).max() > _RUNAWAY * _spreads(first).max():
            return LaplaceFit(density, fit.found, fit.linearization, is_bounded=False)
        widened = np.abs(np.log(_spreads(fit) / _spreads(before))).max()
        if turn and max(fit.found.distance, widened, *np.abs(density.t - before.density.t)) < _SETTLED:
            break
    return fit


def _at_scales(density: ConditionalDensity, point: Point) -> tuple[Array | None, float]:
    predicted = attempt(density.predict, point.v) if density.target.parameters else point.predicted
    log_prior = density.log_prior(point.z, point.v)
    return predicted if log_prior > -np.inf else None, log_prior


def _spreads(fit: LaplaceFit) -> Array:
    inverse = solve_triangular(fit.gaussian.triangle, np.eye(len(fit.latent)), check_finite=False)
    return np.asarray(np.linalg.norm(inverse, axis=1))


def _log_prior(density: ConditionalDensity, z: Array) -> Array:
    return np.asarray(density.log_prior(z, density.latent(z)) - density.log_hyperprior)


def _gradients(density: ConditionalDensity, z: Array) -> Array:
    """Of the log prior, at rows of `z`. One that is not finite, as next to an edge, counts as zero."""
    target = density.target
    found = target.coordinates.gradient(z, density.latent(z)[:, : target.cells], density.values)[1]
    return np.pad(np.nan_to_num(found, posinf=0.0, neginf=0.0), [(0, 0), (0, len(target.extras))])


def _widths(density: ConditionalDensity, z: Array) -> Array:
    """How far each cell alone can move before the log prior changes by about one; infinite if it never does."""
    here, cells = _log_prior(density, z), density.target.cells
    widths = np.full(len(z), np.inf)
    step = rms(density.latent(z)[:cells]) or 1.0

    def is_far(cell: int, step: float) -> bool:
        changes = np.abs(_log_prior(density, z + np.outer([step, -step], np.arange(len(z)) == cell)) - here)
        return bool(changes[np.isfinite(changes)].max(initial=0) > 1 or not np.isfinite(changes).any())

    for cell in range(cells):
        far = is_far(cell, step)
        for trial in step * (0.25 if far else 4.0) ** np.arange(1, 40):
            if is_far(cell, trial) != far:
                step = min(trial, trial * (4.0 if far else 0.25))
                widths[cell] = 2 * step
                break
        else:
            widths[cell] = 0.0 if far else np.inf
    return widths


def edges(density: ConditionalDensity, z: Array, reach: Array, halvings: int = 3) -> Array:
    """How far each cell alone can fall, and rise, before the prior is zero; infinite if that is beyond `reach`."""
    gaps = np.full((2, len(z)), np.inf)
    for side, cell in np.ndindex(2, density.target.cells):
        direction = (2 * side - 1.0) * (np.arange(len(z)) == cell)

        def is_inside(gap: Any, direction: Array = direction) -> bool:
            return bool(_log_prior(density, z + gap * direction) > -np.inf)

        if is_inside(reach[cell]):
            continue
        gap = next((gap for gap in reach[cell] * 0.5 ** np.arange(1, 60) if is_inside(gap)), 0.0)
        for more in gap * 0.5 ** np.arange(1, halvings + 1):
            gap += more if is_inside(gap + more) else 0.0
        gaps[side, cell] = gap
    return gaps


def _inside(density: ConditionalDensity, point: Point, widths: Array) -> Point:
    """The point, moved off any edge of the prior on which it lies."""
    reach = np.where(np.isfinite(widths), widths, rms(point.v) or 1.0) / 8
    on_edge = edges(density, point.z, reach, 0) < 1e-9 * reach
    inward = reach * (1.0 * on_edge[0] - on_edge[1])
    if widths.all() and not on_edge.any():
        return point
    if widths.all() and not on_edge.all(axis=0).any():
        for fraction in 0.25 ** np.arange(20):
            if (moved := density.evaluate(point.z + fraction * inward)).predicted is not None:
                return moved
    raise InputError(
        "The search begins on an edge of the prior, where no single cell can move without making its density zero. "
        "Pass a start=, or give the prior a center, that lies strictly inside the region that it allows."
    )


def _first_fit(density: ConditionalDensity, point: Point, widths: Array) -> LaplaceFit:
    jacobian = attempt(density.jacobian, point.v)
    if jacobian is None or not np.isfinite(jacobian).all():
        return LaplaceFit(density, Found(point, np.zeros((0, 0)), np.inf))
    linear = Linearization(density, point, jacobian, Quadratic(1 / widths, point.z / widths))
    return LaplaceFit(density, Found(point, jacobian, np.inf), linear)


def _feasible_steps(density: ConditionalDensity, z: Array, steps: Array) -> Array:
    """The steps, each halved until the prior is above zero both that far ahead and that far behind."""
    outside = np.ones(len(steps), dtype=bool)
    for _ in range(60):
        heights = _log_prior(density, z + steps[outside]) + _log_prior(density, z - steps[outside])
        outside[outside] = ~np.isfinite(heights)
        if not outside.any():
            break
        steps[outside] /= 2
    return steps


def _average(density: ConditionalDensity, z: Array, steps: Array, triangle: Array) -> _Shape:
    """The regression of the prior's gradient on the steps, which by Stein's identity is its mean curvature."""
    ahead, behind = _gradients(density, z + steps), _gradients(density, z - steps)
    curvature = triangle.T @ np.linalg.lstsq(steps @ triangle.T, (behind - ahead) / 2)[0]
    return _Shape(z, (ahead + behind).mean(axis=0) / 2, (curvature + curvature.T) / 2)


def _with_barrier(shape: _Shape, density: ConditionalDensity, fit: LaplaceFit) -> _Shape:
    """With the logarithm of the distance to each near edge, which keeps the Gaussian inside."""
    spreads = _spreads(fit)
    gaps = np.maximum(edges(density, shape.at, 3 * spreads), 1e-6 * spreads)
    slope = shape.slope + 1 / gaps[0] - 1 / gaps[1]
    return _Shape(shape.at, slope, shape.curvature + np.diag((gaps**-2.0).sum(axis=0)))


def _growth(density: ConditionalDensity, nodes: Array, z: Array) -> Array:
    """The slope, in each `t`, of the logarithm of the prior's mean curvature."""
    target = density.target

    def log_curvature(t: Array) -> float:
        return float(np.log(np.vecdot(_gradients(target.conditional(t, density), nodes), z - nodes).sum()))

    growth = np.zeros(len(density.t))
    for i, (name, step) in enumerate(zip(target.hyperpriors, 0.3 * np.eye(len(growth)), strict=True)):
        if name in target.problem.prior.scales:
            growth[i] = (log_curvature(density.t + step) - log_curvature(density.t - step)) / 0.6
    return np.asarray(np.clip(np.nan_to_num(growth), -4, 4))


def _step(fit: LaplaceFit) -> LaplaceFit:
    """One Gauss-Newton step under the fitted prior, shortened until it gains and keeps clear of any edge."""
    density, point, linear = fit.density, fit.found.point, fit.linearization
    prior, step = linear.prior_at(density), fit.gaussian.mean - point.z
    distance = float(np.linalg.norm(fit.gaussian.triangle @ step))

    def height(point: Point) -> float:
        return point.log_likelihood - float(np.sum((prior.times(point.z) - prior.residual) ** 2)) / 2

    for fraction in 0.5 ** np.arange(40):
        if not _log_prior(density, point.z + 1.3 * fraction * step) > -np.inf:
            continue
        if height(moved := density.evaluate(point.z + fraction * step)) >= height(point):
            jacobian = attempt(density.jacobian, moved.v)
            if jacobian is not None and np.isfinite(jacobian).all():
                return LaplaceFit(density, Found(moved, jacobian, distance), linear.moved(moved, jacobian))
    return LaplaceFit(density, fit.found._replace(distance=distance), linear)
