"""The mode at fixed scales: Gauss-Newton steps in SciPy's trust region."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from bayesinv._core.arrays import Array, rms
from bayesinv.engines.laplace.gaussian import DenseGaussian
from bayesinv.engines.target import ConditionalDensity, Point
from bayesinv.errors import InputError
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import attempt
from bayesinv.priors.reparameterization import Quadratic

SETTLED = 1e-3
"""A search has converged if it ends within this many posterior standard deviations of the mode."""

_RESTARTS = 4
_DIRECT = 200  # up to this many unknowns the trust region is solved by an SVD, and beyond by LSMR


class Found(NamedTuple):
    """`distance` is the length of the next Gauss-Newton step, in posterior standard deviations."""

    point: Point
    jacobian: Array
    distance: float


class Arrived(Exception):
    """Ends SciPy's search, whose own tolerances depend on the units."""


@dataclass
class Depth:
    """What L-BFGS minimizes: the fall of the log density below `start`, with its gradient, at `z = place(u)`.

    `u` is 0 at the start, and `contract` carries a gradient from `z` to `u`. It keeps the `best` point, and raises
    `Arrived` if the gradient there is shorter than `tolerance`.
    """

    density: ConditionalDensity
    start: Point
    place: Callable[[Array], Array]
    contract: Callable[[Array], Array]
    tolerance: float = 0.0

    def __post_init__(self) -> None:
        self.best = self.start

    def __call__(self, u: Array) -> tuple[float, Array]:
        point = self.density.evaluate(self.place(u))
        gradient = None if point.predicted is None else attempt(self.density.gradient, point)
        if gradient is None or not np.isfinite(gradient).all():
            return 1 + float(u @ u), 2 * u  # above the start, so the line search steps back
        gradient = self.contract(gradient)
        if point.log_density >= self.best.log_density:
            self.best = point
            if np.linalg.norm(gradient) < self.tolerance:
                raise Arrived
        return self.start.log_density - point.log_density, -gradient


class _Search:
    """SciPy takes the gradient and curvature from residuals and their Jacobian, and the cost from `loss`.

    So the residuals need only describe the density near the point, and it need not be a sum of squares.
    """

    def __init__(self, density: ConditionalDensity, start: Point, tolerance: float, barrier: float) -> None:
        self.density, self.tolerance, self.barrier = density, tolerance, barrier
        self.trial, self.cost = start, np.inf
        self.best = Found(start, np.zeros((0, 0)), np.inf)
        self.linearized: Point | None = None
        assert start.predicted is not None
        self.fisher = density.information(start.predicted) if density.target.simulates else None

    def _weights(self, predicted: Array) -> tuple[Whitener, float]:
        return self.density.secant(predicted, self.fisher)

    def residuals(self, z: Array) -> Array:
        if not np.array_equal(z, self.trial.z):
            self.trial = self.density.evaluate(np.array(z))
        if self.trial.predicted is None:
            return np.full(len(self.rows), np.inf)
        log_prior, prior = self.density.quadratic(self.trial, self.barrier)
        gaps = self.density.gaps(self.trial)[0]
        weights = np.full(len(gaps), self.barrier**0.5)
        self.cost = -self.trial.log_likelihood - log_prior - self.barrier * float(np.log(np.abs(gaps)).sum())
        target = self.density.whiten(
            self.trial.predicted, np.zeros((len(self.trial.predicted), 1)), self._weights(self.trial.predicted)
        )[1]
        return np.where(np.isfinite(self.cost), -np.concatenate([target, weights, prior.residual]), np.inf)

    def loss(self, squares: Array) -> Array:
        found = np.zeros((3, len(squares)))
        found[0, 0], found[1] = 2 * self.cost, 1.0
        return found

    def jacobian(self, z: Array) -> Array:
        density, point = self.density, self.trial
        if point is self.linearized:
            return self.rows
        jacobian = attempt(density.jacobian, point.v)
        if jacobian is None or point.predicted is None or not np.isfinite(jacobian).all():
            raise Arrived
        design, target = density.whiten(point.predicted, jacobian, self._weights(point.predicted))
        gaps, slopes = density.gaps(point, jacobian)
        weights = np.full(len(gaps), self.barrier**0.5)  # with `rows`, the quadratic of `barrier · Σ ln |gap|`
        rows = (weights / gaps)[:, None] * slopes
        design, target = np.vstack([design, rows]) @ density.unit_basis * density.stretch, np.r_[target, weights]
        prior = density.quadratic(point, self.barrier)[1]
        if not (np.isfinite(design).all() and np.isfinite(prior).all()):
            raise Arrived
        self.step, distance = _step(design, target, prior)
        # Exact data leave a posterior narrower than rounding, and then no step can come nearer.
        if (np.abs(density.latent(point.z + self.step) - point.v) <= 1e-12 * np.abs(point.v)).all():
            distance = 0.0
        self.best, self.linearized = Found(point, jacobian, distance), point
        self.rows: Array = np.vstack([design, np.diag(prior.root)])
        if distance <= self.tolerance:
            raise Arrived
        return self.rows

    def run(self, evaluations: int) -> Found:
        with suppress(Arrived):
            for restart in range(_RESTARTS):  # each renews the scaling of the flat coordinates
                self.trial = before = self.best.point
                rows, flat = self.jacobian(before.z), self.density.target.flat
                sizes = 1 / np.linalg.norm(rows, axis=0) if restart % 2 else np.where(before.z, before.z, self.step)
                sizes = np.where(flat & np.isfinite(sizes) & (sizes != 0), np.abs(sizes), 1.0)
                lsmr = {"tr_solver": "lsmr", "tr_options": {"atol": 1e-12, "btol": 1e-12, "regularize": False}}
                least_squares(
                    self.residuals,
                    before.z,
                    self.jacobian,
                    loss=self.loss,
                    x_scale=sizes,
                    ftol=None,
                    gtol=None,
                    xtol=1e-14,
                    max_nfev=evaluations // _RESTARTS,
                    **(lsmr if len(flat) > _DIRECT else {}),
                )
                if self.best.distance < SETTLED or (restart and self.best.point is before):
                    break
        return self.best


def _step(design: Array, target: Array, prior: Quadratic) -> tuple[Array, float]:
    gaussian = DenseGaussian.of(design, target, prior)
    distance = float(np.linalg.norm(gaussian.triangle @ gaussian.mean))
    return gaussian.mean, distance if np.isfinite(distance) else np.inf


def search(
    density: ConditionalDensity, start: Point, tolerance: float, *, barrier: float = 1.0, evaluations: int = 4000
) -> Found:
    """Climb from a feasible point until the mode is within `tolerance` standard deviations, or no step gains.

    Bounds act as logarithmic barriers, whose weight falls in steps from 1 to `barrier`.
    """
    for level in np.geomspace(1.0, barrier, 1 + int(np.ceil(-np.log10(barrier) / 1.5)))[:-1]:
        start = _Search(density, start, 0.3 * level**0.5, level).run(evaluations).point
    return _Search(density, start, tolerance, barrier).run(evaluations)


def feasible(density: ConditionalDensity, start: Any) -> Point:
    """Where a search begins: at a user's `start`, or else near the prior's centre, where the density is not zero."""
    target = density.target

    def at(x: Array) -> Point:
        v = np.r_[target.coordinates.latent(x), np.zeros(len(target.extras))]
        z = np.zeros(target.size) if np.array_equal(v, target.offset) else density.locate(np.nan_to_num(v))
        point = density.evaluate(z)
        inside = np.isfinite(v).all() and density.gaps(point)[0].all()
        return point if inside else point._replace(predicted=None, log_density=-np.inf)

    first = at(target.problem.prior.center if start is None else target.coordinates.as_start(start))
    if first.predicted is not None:
        return first
    if start is not None:
        cause = "the forward model fails there" if first.failed else "the prior or the noise model rules it out"
        raise InputError(f"The posterior is zero at start: {cause}. Choose another start, inside any bounds.")
    best = max(map(at, _levels(density)), key=lambda point: point.log_density)
    if best.predicted is not None:
        return best
    for point in map(density.evaluate, np.random.default_rng(0).standard_normal((100, target.size))):
        if point.predicted is not None:
            return point
    raise InputError(
        "No x was found at which the posterior is above zero: near the prior's centre the forward model fails, or "
        "its predictions are impossible under the noise model. Pass start=, or centre the prior where the model works."
    )


def _levels(density: ConditionalDensity) -> Iterator[Array]:
    """The prior's centre, raised or lowered by various amounts and kept inside any constraints."""
    target = density.target
    center, constraints = target.problem.prior.center, target.coordinates.constraints
    size = rms(density.expand(np.random.default_rng(0).standard_normal((8, target.size)) * ~target.flat))
    for shift in size * 10.0 ** np.arange(-2, 4) if size else 10.0 ** np.arange(-24, 25):
        for sign in (1, -1):
            if constraints is None:
                yield center + sign * shift
            else:
                yield constraints.inward(center + sign * shift * constraints.is_box, shift)


def roughness(density: ConditionalDensity, point: Point, step: Array) -> float:
    """The scatter of the log density about a smooth curve, along a `step` of one posterior standard deviation.

    A model that prints few digits, or iterates to a tolerance, has some (Moré and Wild 2011). No search can see a gain
    that is smaller.
    """
    places = np.linspace(-0.2, 0.2, 17)
    heights = np.array([density.evaluate(point.z + place * step).log_density for place in places]) - point.log_density
    if not np.isfinite(heights).all():
        return 0.0
    return float(np.std(heights - np.polyval(np.polyfit(places, heights, 4), places), ddof=5))
