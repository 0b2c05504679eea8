"""Any problem's posterior as one density: of the chart's `z`, and of the free coordinates `t` of the unknown scales."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayesinv._core.arrays import Array
from bayesinv._core.scales import LOG_2PI, Values
from bayesinv.noise.blocks import Blocks
from bayesinv.noise.poisson import Poisson
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.base import Operator, attempt
from bayesinv.operators.parametric import Parametric
from bayesinv.priors.base import GaussianPrior
from bayesinv.priors.reparameterization import Quadratic
from bayesinv.problem import Problem


class Point(NamedTuple):
    """One evaluation. `predicted` is None where the prior rules the point out, or the model `failed`."""

    z: Array
    v: Array
    predicted: Array | None
    log_likelihood: float
    log_density: float
    failed: bool = False


class Target:
    """Gaussian noise integrates the extra terms out. Under other noise they are flat coordinates at the end of `z`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.chart, self.hyperpriors = problem, problem.prior.reparameterization(), dict(problem.unknowns)
        self.known, self.cells = problem.known, problem.grid.size
        self.extras = [] if problem.noise.is_gaussian else list(problem.extras)
        self.patterns = np.array([problem.extras[name] for name in self.extras]).reshape(-1, len(problem.data))
        self.flat = np.r_[self.chart.flat, np.ones(len(self.extras), dtype=bool)]
        self.offset = np.r_[self.chart.offset, np.zeros(len(self.extras))]
        self.size, self.own = len(self.flat), len(self.chart.flat)
        parameters = problem.forward.scales if isinstance(problem.forward, Parametric) else {}
        self.parameters = [name for name in parameters if name in self.hyperpriors]
        # Only joined data sets have a whitener that changes with the scales.
        joined = isinstance(problem.noise, Blocks) and problem.noise.is_gaussian
        self.levels = [name for name in self.hyperpriors if joined and name in problem.noise.scales]

    @cached_property
    def empty(self) -> Array:
        """The readings of no counts, whose rate a Gaussian prior lets fall to zero. That bounds the posterior too."""
        counts = isinstance(self.problem.noise, Poisson) and isinstance(self.problem.prior, GaussianPrior)
        return np.flatnonzero(counts & (self.problem.data == 0))

    @property
    def has_walls(self) -> bool:
        return self.chart.walls is not None or bool(self.empty.size)

    @property
    def start(self) -> Array:
        """The `t` at which searches and chains begin."""
        return self.free(self.problem.start)

    def free(self, values: Values) -> Array:
        """The `t` of some scales."""
        return np.array([p.to_free(values[name]) for name, p in self.hyperpriors.items()])

    def values(self, t: Array) -> dict[str, Any]:
        """The scales at one `t`, as numbers; or at rows of `t`, as columns."""
        found = {name: p.from_free(t[..., i]) for i, (name, p) in enumerate(self.hyperpriors.items())}
        return self.known | {name: value[:, None] if value.ndim else float(value) for name, value in found.items()}

    def x(self, v: Array) -> Array:
        return self.chart.x(v[..., : self.cells])

    def given(self, t: Array, like: "Given | None" = None) -> "Given":
        """The posterior at fixed scales. What `like` has computed is reused where its scales allow."""
        return Given(self, t, like)


class Given:
    """The posterior of `z` at one `t`. For rows of `t` that differ in no matrix, `latent`, `predict`, `log_prior` and
    `log_likelihood` take a row of `z` for each.
    """

    def __init__(self, target: Target, t: Array, like: "Given | None") -> None:
        self.target, self.t, self.values = target, t, target.values(t)
        self._terms: list[Any] = [
            like._terms[i] if like is not None and t.ndim == 1 and t[i] == like.t[i] else p.free_logpdf(t[..., i])
            for i, p in enumerate(target.hyperpriors.values())
        ]
        self.log_hyperprior = sum(self._terms)
        stretch = target.chart.stretch(self.values)
        self.stretch = np.concatenate([stretch, np.ones((*stretch.shape[:-1], len(target.extras)))], axis=-1)
        shared = {"unit_basis": ["prior_length"], "whitener": target.levels}
        for part, names in (shared | ({"operator": target.parameters} if target.problem.is_linear else {})).items():
            if like is not None and all(self.values.get(name) == like.values.get(name) for name in names):
                vars(self)[part] = getattr(like, part)

    @cached_property
    def unit_basis(self) -> Array:
        basis = self.target.chart.basis(self.values.get("prior_length"))
        return np.asarray(block_diag(basis, np.eye(len(self.target.extras)))) if self.target.extras else basis

    @cached_property
    def operator(self) -> Operator:
        return self.target.problem.operator(self.values)

    @cached_property
    def whitener(self) -> Whitener:
        return self.target.problem.weighting(self.values if self.target.problem.noise.is_gaussian else None)

    def latent(self, z: Array) -> Array:
        return np.asarray(self.target.offset + (z * self.stretch) @ self.unit_basis.T)

    def locate(self, v: Array) -> Array:
        """The `z` whose latent vector is nearest to `v`."""
        norms = np.linalg.norm(self.unit_basis, axis=1)
        rows = np.where(norms, norms, 1.0)  # the cells may have different units
        columns = np.linalg.norm(self.unit_basis / rows[:, None], axis=0)
        scaled = self.unit_basis / rows[:, None] / columns
        found = np.linalg.lstsq(scaled, ((v - self.target.offset) / rows).T, rcond=1e-10)[0].T
        return np.asarray(found / columns / self.stretch)

    def forward(self, x: Array) -> Array:
        """The readings for one `x`, or for rows if the model is linear. The model's own errors pass through."""
        problem = self.target.problem
        return self.operator.apply(x) if problem.is_linear else problem.readings.take(problem.forward.apply(x))

    def predict(self, v: Array) -> Array:
        target = self.target
        predicted = self.forward(target.x(v))
        return predicted + v[..., target.cells :] @ target.patterns if target.extras else predicted

    def log_prior(self, z: Array, v: Array) -> Any:
        """Of `z` and `t` together."""
        target = self.target
        return target.chart.log_prior(z[..., : target.own], v[..., : target.cells], self.values) + self.log_hyperprior

    def log_likelihood(self, predicted: Array) -> Any:
        problem = self.target.problem
        if not problem.noise.is_gaussian:
            return problem.noise.log_density(problem.data, predicted, self.values)
        white = self.whitener.apply(problem.data - predicted) / self.values.get("noise_std", 1.0)
        return self._log_peak - 0.5 * np.vecdot(white, white)

    @cached_property
    def _log_peak(self) -> Any:
        level = np.log(self.values.get("noise_std", 1.0))
        return self.whitener.log_det - self.whitener.shape[0] * (LOG_2PI / 2 + (level[:, 0] if level.ndim else level))

    def evaluate(self, z: Array) -> Point:
        """The density at one `z`. A model that raises, or returns NaN, makes it zero."""
        v = self.latent(z)
        log_prior = self.log_prior(z, v)
        if not log_prior > -np.inf:
            return Point(z, v, None, -np.inf, -np.inf)
        return self.weigh(z, v, attempt(self.predict, v), log_prior)

    def weigh(self, z: Array, v: Array, predicted: Array | None, log_prior: float) -> Point:
        """A point from its prediction."""
        if predicted is None or predicted.shape != self.target.problem.data.shape:
            return Point(z, v, None, -np.inf, -np.inf, True)
        log_likelihood = float(self.log_likelihood(predicted))
        if not log_likelihood > -np.inf:
            return Point(z, v, None, -np.inf, -np.inf, bool(np.isnan(predicted).any()))
        return Point(z, v, predicted, log_likelihood, log_likelihood + float(log_prior))

    def jacobian(self, v: Array) -> Array:
        """The derivative of the readings in `v`."""
        target = self.target
        operator = self.operator if target.problem.is_linear else target.problem.operator(x=target.x(v))
        return np.hstack([operator.to_dense() * np.exp(target.chart.log_slope(v[: target.cells])), target.patterns.T])

    def gaps(self, point: Point, jacobian: Array | None = None) -> tuple[Array, Array]:
        """The signed distance to each wall; and, given the readings' `jacobian`, its derivative in `v`."""
        target, noise = self.target, self.target.problem.noise
        if target.empty.size and isinstance(noise, Poisson) and point.predicted is not None:
            slopes = np.zeros(0) if jacobian is None else jacobian[target.empty]
            return noise.rate(point.predicted, self.values)[target.empty], slopes
        gaps = point.v[: target.cells] - np.array(target.chart.walls or [[np.inf]])
        cells = np.nonzero(np.isfinite(gaps))[1]
        return gaps[np.isfinite(gaps)], np.zeros(0) if jacobian is None else 1.0 * (
            cells[:, None] == np.arange(len(point.v))
        )

    def guide(self, point: Point, pressure: float) -> tuple[float, Quadratic]:
        """The chart's smooth log prior, with the extra terms flat."""
        target = self.target
        value, shape = target.chart.guide(point.z[: target.own], point.v[: target.cells], pressure)
        return value, Quadratic(*(np.pad(part, (0, len(target.extras))) for part in shape))

    def whiten(self, predicted: Array, jacobian: Array, *, searching: bool = False) -> tuple[Array, Array]:
        """`K` and `b` with which the log likelihood, a step `s` away in `v`, is `-½ ‖K s - b‖²` and a constant.

        `KᵀK` is the Fisher information. Far from the data that makes steps too short or too long, so when `searching`
        it gives way to the secant of the score between the prediction and the reading.
        """
        noise, data = self.target.problem.noise, self.target.problem.data
        if noise.is_gaussian:
            level = self.values.get("noise_std", 1.0)
            return self.whitener.apply(jacobian.T).T / level, self.whitener.apply(data - predicted) / level
        information, score = noise.information(predicted, self.values), noise.score(data, predicted, self.values)
        if information.diagonal is None:  # (WᵀW)⁻¹ is the covariance, which only a small problem can afford densely
            return information.apply(jacobian.T).T, np.linalg.solve(information.to_dense().T, score)
        weights = information.diagonal
        if searching:
            gap = data - predicted
            far = np.abs(gap) * weights > 1e-3
            secant = (score - noise.score(data, data, self.values)) / np.where(far, gap, 1.0)
            weights = np.sqrt(np.where(far & (secant > 0) & (secant < np.inf), secant, weights**2))
        return weights[:, None] * jacobian, score / weights
