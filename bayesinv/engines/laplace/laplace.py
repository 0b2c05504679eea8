"""The Laplace approximation: a Gaussian about the mode, with the unknown scales at the peak of their marginal."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.differences import hessian
from bayesinv.engines.gaussian.factor.dense import check_proper
from bayesinv.engines.laplace.gaussian import Gaussian, Linearization
from bayesinv.engines.laplace.search import SETTLED, Found, feasible, search
from bayesinv.engines.target import Given, Point, Target
from bayesinv.errors import ImproperPosteriorError, InputError
from bayesinv.operators.base import attempt
from bayesinv.priors.reparameterization import Whitening
from bayesinv.problem import Problem

_ROUNDS = 30
_REACH = 3.0  # of one round, in the free coordinate of a scale; also the widest that its Gaussian may be
_WALLS = 1e-3  # the weight of the barriers at bounds
_RIVAL = 0.01  # a second mode matters if it holds this much, relative to the first


@dataclass(frozen=True, eq=False)
class Laplace:
    """The posterior as `v ≈ latent + root @ w`, with `w` standard normal, at the scales in `values`.

    `v` is `x` for a Gaussian prior, and `ln x` for `LogNormal`. For `Parameters` it is `x` where that is unbounded,
    and else `Hyperprior.to_free(x)`. Under noise that is not Gaussian, the extra terms follow. The curvature is
    Gauss-Newton's. `rival` is the mass of another mode relative to this one's, or 0 if none was seen.
    """

    given: Given
    found: Found
    rival: float = 0.0

    @property
    def values(self) -> dict[str, Any]:
        return self.given.values

    @property
    def latent(self) -> Array:
        return self.found.point.v

    @property
    def x(self) -> Array:
        return self.given.target.x(self.latent)

    @property
    def root(self) -> Array:
        steps = self.gaussian.from_white(np.eye(self.given.target.size)) - self.gaussian.mean
        return np.asarray(self.given.unit_basis * self.given.stretch @ steps.T)

    @property
    def likelihood(self) -> tuple[Array, Array]:
        """`K` and `b` of the linearized likelihood `exp(-½ ‖K (v - latent) - b‖²)`, at these scales."""
        assert self.found.point.predicted is not None
        return self.given.whiten(self.found.point.predicted, self.found.jacobian)

    @cached_property
    def linearization(self) -> Linearization:
        return Linearization.at(self.given, self.found.point, self.found.jacobian)

    @cached_property
    def gaussian(self) -> Gaussian:
        """Of the chart's `z`."""
        return self.linearization.gaussian(self.given)[0]

    @cached_property
    def log_marginal(self) -> float:
        """The logarithm of the mass about this mode, as a density of the scales' free coordinates."""
        if not self.found.jacobian.size or not self.is_determined:
            return -np.inf
        smooth = self.found.point.log_likelihood + self.given.guide(self.found.point, 1.0)[0]
        return float(smooth + self.given.log_hyperprior + self.gaussian.log_volume)

    @property
    def is_determined(self) -> bool:
        """Whether the data see each flat direction apart from the others, by more than differences can resolve."""
        triangle, flat = self.gaussian.triangle, self.given.target.flat
        least = 1e-13 if self.given.target.problem.is_linear else 1e-8
        return bool((np.abs(triangle.diagonal()) > least * np.linalg.norm(triangle, axis=0))[flat].all())

    def linear_marginal(self, t: Array) -> float:
        """The log marginal posterior of the scales at `t`, for the model as it is linearized here."""
        found = attempt(lambda: self.linearization.gaussian(self.given.target.given(t, self.given))[1])
        return found if found is not None and np.isfinite(found) else -np.inf

    @cached_property
    def scale_root(self) -> Array:
        """A root of the covariance of the scales' free coordinates."""
        steps = np.full(len(self.given.t), 0.1)
        for _ in range(2):  # the second pass has steps no longer than a standard deviation
            curvature = -np.nan_to_num(hessian(self.linear_marginal, self.given.t, steps), posinf=0, neginf=0)
            steps = np.maximum(curvature.diagonal(), 25.0) ** -0.5
        bends, vectors = np.linalg.eigh(curvature)
        return np.asarray(vectors / np.sqrt(np.maximum(np.abs(bends), _REACH**-2)))

    def at(self, t: Array, tolerance: float) -> "Laplace":
        """The approximation at other scales, searched for from this one."""
        given = self.given.target.given(t, self.given)
        guess = attempt(lambda: self.linearization.gaussian(given)[0].mean)
        starts = [given.locate(self.latent), *([] if guess is None else [guess])]
        best = max(map(given.evaluate, starts), key=lambda point: point.log_density)
        return _climb(given, feasible(given, None) if best.predicted is None else best, tolerance)


def _climb(given: Given, start: Point, tolerance: float, evaluations: int = 4000) -> Laplace:
    pressure = _WALLS if given.target.has_walls else 1.0
    return Laplace(given, search(given, start, tolerance * pressure**0.5, pressure=pressure, evaluations=evaluations))


def fit_laplace(problem: Problem, start: Any = None) -> Laplace:
    """The approximation about the best mode that is found; with `start`, about the one that is reached from there.

    It raises if there is no Gaussian, since the data leave a flat direction free.
    """
    fit = locate(Target(problem), start)
    if not fit.is_determined:
        raise ImproperPosteriorError(
            "The posterior seems improper: where the search for its mode ended, the data leave a flat direction of "
            "the prior free. Give each parameter a distribution, or pass a better start=."
        )
    return fit


def locate(target: Target, start: Any) -> Laplace:
    """As `fit_laplace`, but for that check. Its scales are the peak for the model as linearized at the mode."""
    with np.errstate(all="ignore"):
        given = target.given(target.start)
        fit = _climb(given, feasible(given, None if start is None else target.chart.as_start(start)), 0.01)
        if not fit.found.jacobian.size:
            raise InputError(
                "The forward model has no finite derivative where the search begins. Pass another start=, or correct "
                "its jacobian."
            )
        fit = with_scales(fit)
        if start is None and not target.problem.is_linear:
            fit = _best_of_several(fit)
    if isinstance(target.chart, Whitening) and target.chart.flat.any() and target.problem.is_linear:
        design = fit.likelihood[0][:, : target.cells]
        check_proper(design @ target.chart.basis(None)[:, target.chart.flat], float(np.linalg.norm(design)))
    return fit


def with_scales(fit: Laplace) -> Laplace:
    """Set the scales for the linearized model and find the mode at them, in turns."""
    for turn in range(_ROUNDS if len(fit.given.t) else 0):
        t, height = fit.given.t, fit.linear_marginal(fit.given.t)
        if not np.isfinite(height):
            break
        reach = _REACH * 0.8 ** max(turn - 10, 0)  # a shrinking reach ends any cycle
        best = minimize(
            lambda t, fit=fit, height=height: min(height - fit.linear_marginal(t), 1e12),
            t,
            method="L-BFGS-B",
            bounds=list(zip(t - reach, t + reach, strict=True)),
            options={"eps": 1e-6, "gtol": 1e-2, "ftol": 1e-6},
        )
        if best.fun > -1e-3:
            break
        moved = fit.at(best.x, 0.01)
        if not moved.found.jacobian.size:
            break
        fit = moved
    return fit


def _best_of_several(first: Laplace) -> Laplace:
    """Search again from draws of the prior, since its centre may be a saddle or lie under a lesser mode."""
    given, target = first.given, first.given.target
    rng, fits = np.random.default_rng(0), [first]  # the same problem must give the same mode
    for _ in range(4 if target.size <= 20 else 1):
        move = rng.standard_normal(target.size)
        for z in (move, -move):
            point = given.evaluate(np.where(target.flat, first.found.point.z * np.exp(z), z))
            if point.predicted is not None:
                fits.append(_climb(given, point, 0.01, evaluations=240))
    fits = [fit for fit in fits if fit is first or fit.found.distance < 0.1]
    height = [fit.found.point.log_density if fit.found.jacobian.size else -np.inf for fit in fits]
    # The first stays unless another is clearly higher.
    best = first if max(height) < height[0] + 0.01 else fits[int(np.argmax(height))]
    masses = [fit.log_marginal - best.log_marginal for fit in fits if _are_apart(best, fit)]
    rival = float(np.exp(np.nan_to_num(max(masses, default=-np.inf), nan=-np.inf, posinf=0.0)))
    if best is not first:
        best = with_scales(best)
    return replace(best, rival=rival if rival >= _RIVAL else 0.0)


def _are_apart(one: Laplace, other: Laplace) -> bool:
    """Whether two modes are several standard deviations apart, with a valley between."""
    a, b = one.found.point, other.found.point
    if not np.linalg.norm(one.gaussian.triangle @ (a.z - b.z)) > 3:
        return False
    between = [one.given.evaluate(a.z + share * (b.z - a.z)).log_density for share in (0.25, 0.5, 0.75)]
    return min(between) < min(a.log_density, b.log_density) - 3


def polish(fit: Laplace) -> tuple[Laplace, bool]:
    """The scales at the peak of the marginal itself, whose curvature moves with the mode; and if they settled."""
    if not len(fit.given.t) or not np.isfinite(fit.log_marginal):
        return fit, not len(fit.given.t)
    root, t = fit.scale_root, fit.given.t

    def depth(white: Array) -> float:
        moved = attempt(fit.at, t + root @ white, SETTLED**2)
        return min(fit.log_marginal - (-np.inf if moved is None else moved.log_marginal), 1e12)

    def with_slope(white: Array) -> tuple[float, Array]:
        moves = 0.01 * np.eye(len(t))
        return depth(white), np.array([depth(white + move) - depth(white - move) for move in moves]) / 0.02

    best = minimize(with_slope, np.zeros(len(t)), jac=True, method="BFGS", options={"gtol": 1e-3, "maxiter": 30})
    return replace(fit.at(t + root @ best.x, SETTLED), rival=fit.rival), bool(np.abs(best.jac).max() < 0.05)
