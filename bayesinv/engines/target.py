"""Any problem's posterior as one density, with its gradient and its Gauss-Newton product.

Its arguments are the `z` of the prior's reparameterization, and the free coordinates `t` of the unknown scales. Only
`unit_basis` and `jacobian` form matrices.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, lsmr

from bayesinv._core.arrays import Array
from bayesinv._core.scales import LOG_2PI, Values
from bayesinv.noise.base import Noise
from bayesinv.noise.whitener import Diagonal, Whitener
from bayesinv.operators.base import Operator, attempt
from bayesinv.operators.parametric import Parametric
from bayesinv.priors.reparameterization import Quadratic
from bayesinv.problem import Problem

_DENSE_CELLS = 400


def obstacle(problem: Problem, *, needs_gradient: bool = False) -> str | None:
    """Why the problem has no target, or None if it has."""
    if not problem.prior.has_density:
        return "the prior has no density"
    if needs_gradient and not (problem.is_linear or problem.forward.has_gradient):
        return "it needs the forward model's jacobian or adjoint"
    return None


def is_large(problem: Problem) -> bool:
    """Whether the problem suits matrix-free coordinates, and a posterior of low rank about a Gaussian field."""
    gaussian = problem.prior.underlying.gaussian
    if gaussian is None or problem.prior.is_structured or problem.grid.size <= _DENSE_CELLS or problem.is_linear:
        return False
    is_bounded = problem.prior.gaussian is not None and problem.noise.bounded_readings(problem.data).size
    lengths = {name for name in gaussian.length_names if not isinstance(gaussian.scales[name], float)}
    return not is_bounded and lengths <= {"prior_length"} and problem.prior.reparameterization().has_quadratic


class Point(NamedTuple):
    """One evaluation. `predicted` is None where the prior rules the point out, or the model `failed`."""

    z: Array
    v: Array
    predicted: Array | None
    log_likelihood: float
    log_density: float
    failed: bool = False


class Target:
    """Gaussian noise integrates the extra terms out. Under other noise they are flat coordinates at the end of `z`.

    With `matrix_free`, a Gaussian prior is used through the products of its field.
    """

    def __init__(self, problem: Problem, *, matrix_free: bool = False) -> None:
        self.problem = problem
        self.coordinates = problem.prior.reparameterization()
        if matrix_free:
            self.coordinates = self.coordinates.matrix_free()
        self.is_dense = self.coordinates.has_quadratic and not self.coordinates.is_matrix_free
        self.hyperpriors = dict(problem.unknowns)
        self.known = problem.known
        self.cells = problem.grid.size
        self.extras = [] if problem.noise.is_gaussian else list(problem.extras)
        self.patterns = np.array([problem.extras[name] for name in self.extras]).reshape(-1, len(problem.data))
        self.flat = np.r_[self.coordinates.flat, np.ones(len(self.extras), dtype=bool)]
        self.offset = np.r_[self.coordinates.offset, np.zeros(len(self.extras))]
        self.size = len(self.flat)
        self.own = len(self.coordinates.flat)
        parameters = problem.forward.scales if isinstance(problem.forward, Parametric) else {}
        self.parameters = [name for name in parameters if name in self.hyperpriors]
        self.levels = [name for name in self.hyperpriors if name in problem.noise.whitener_scales]
        self.lengths = [name for name in problem.prior.scales if name in self.hyperpriors and name != "prior_std"]
        if not self.coordinates.has_quadratic:
            self.lengths = []
        # Such noise may have kinks, and its information costs hundreds of simulations.
        sets = problem.noise.data_sets(len(problem.data))
        self.simulates = any(type(own.noise).information is Noise.information for own in sets)
        # A Gaussian prior lets the rate behind a count of zero fall to zero, which then bounds the posterior too.
        self.empty = problem.noise.bounded_readings(problem.data)[: None if problem.prior.gaussian else 0]

    @property
    def is_constrained(self) -> bool:
        return self.coordinates.constraints is not None or bool(self.empty.size)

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
        return self.coordinates.x(v[..., : self.cells])

    def slope(self, v: Array) -> Array:
        """`dx/dv`, cell by cell."""
        return np.exp(self.coordinates.log_slope(v[: self.cells]))

    def report(self, v: Array, values: Values) -> dict[str, float]:
        """The unknown scales and the extra terms, by name."""
        scales = {name: values[name] for name in self.hyperpriors}
        return scales | dict(zip(self.extras, v[self.cells :].tolist(), strict=True))

    def conditional(self, t: Array, like: "ConditionalDensity | None" = None) -> "ConditionalDensity":
        """The posterior at fixed scales. What `like` has computed is reused where its scales allow."""
        return ConditionalDensity(self, t, like)


class ConditionalDensity:
    """The posterior of `z` at one `t`. For rows of `t` that differ in no matrix, `latent`, `predict`, `log_prior` and
    `log_likelihood` take a row of `z` for each.
    """

    def __init__(self, target: Target, t: Array, like: "ConditionalDensity | None") -> None:
        self.target, self.t = target, t
        self.values = target.values(t)
        self._terms: list[Any] = [
            like._terms[i] if like is not None and t.ndim == 1 and t[i] == like.t[i] else p.free_logpdf(t[..., i])
            for i, p in enumerate(target.hyperpriors.values())
        ]
        self.log_hyperprior = sum(self._terms)
        stretch = target.coordinates.stretch(self.values)
        self.stretch = np.concatenate([stretch, np.ones((*stretch.shape[:-1], len(target.extras)))], axis=-1)
        shared = {"unit_basis" if target.is_dense else "basis": target.lengths, "whitener": target.levels}
        for part, names in (shared | ({"operator": target.parameters} if target.problem.is_linear else {})).items():
            if like is not None and all(self.values[name] == like.values[name] for name in names):
                vars(self)[part] = getattr(like, part)

    @cached_property
    def basis(self) -> Operator:
        """From the prior's own coordinates to the cells, at unit `prior_std`."""
        return self.target.coordinates.operator(self.target.coordinates.length_in(self.values))

    @cached_property
    def unit_basis(self) -> Array:
        """The same as a matrix, with the extra terms."""
        basis = self.basis.to_dense()
        return np.asarray(block_diag(basis, np.eye(len(self.target.extras)))) if self.target.extras else basis

    @cached_property
    def operator(self) -> Operator:
        return self.target.problem.operator(self.values)

    @cached_property
    def whitener(self) -> Whitener:
        return self.target.problem.weighting(self.values if self.target.problem.noise.is_gaussian else None)

    def expand(self, z: Array) -> Array:
        """The change in `v` from a change in `z`."""
        z, own = z * self.stretch, self.target.own
        if self.target.is_dense:
            return np.asarray(z @ self.unit_basis.T)
        return np.concatenate([self.basis.apply(z[..., :own]), z[..., own:]], axis=-1)

    def contract(self, gradient: Array) -> Array:
        """The adjoint of `expand`: a gradient in `z` from one in `v`."""
        if self.target.is_dense:
            return np.asarray(gradient @ self.unit_basis * self.stretch)
        cells = self.target.cells
        parts = [self.basis.adjoint(gradient[..., :cells]), gradient[..., cells:]]
        return np.asarray(np.concatenate(parts, axis=-1) * self.stretch)

    def latent(self, z: Array) -> Array:
        return np.asarray(self.target.offset + self.expand(z))

    def locate(self, v: Array) -> Array:
        """The `z` whose latent vector is nearest to `v`. Without a matrix, the finest detail may be left out."""
        target = self.target
        if not target.coordinates.has_quadratic:
            return np.asarray(v - target.offset)
        if target.coordinates.is_matrix_free:
            basis = LinearOperator((len(v), target.size), self.expand, self.contract, dtype=float)
            return np.asarray(lsmr(basis, v - target.offset, atol=1e-4, btol=1e-4, maxiter=200)[0])
        norms = np.linalg.norm(self.unit_basis, axis=1)
        rows = np.where(norms, norms, 1.0)  # the cells may have different units
        columns = np.linalg.norm(self.unit_basis / rows[:, None], axis=0)
        scaled = self.unit_basis / rows[:, None] / columns
        found = np.linalg.lstsq(scaled, ((v - target.offset) / rows).T, rcond=1e-10)[0].T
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
        log_prior = target.coordinates.log_prior(z[..., : target.own], v[..., : target.cells], self.values)
        return log_prior + self.log_hyperprior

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

    def tangent(self, v: Array) -> "Tangent":
        """The derivative of the readings in `v`, by its products."""
        target = self.target
        operator = self.operator if target.problem.is_linear else target.problem.operator(x=target.x(v))
        return Tangent(operator, target.slope(v), target.patterns)

    def jacobian(self, v: Array) -> Array:
        """The same as a matrix."""
        return self.tangent(v).to_dense()

    def score(self, predicted: Array) -> Array:
        """The derivative of the log likelihood in the prediction."""
        noise, data = self.target.problem.noise, self.target.problem.data
        if not noise.is_gaussian:
            return noise.score(data, predicted, self.values)
        precision = self.values.get("noise_std", 1.0) ** -2
        return np.asarray(precision * self.whitener.adjoint(self.whitener.apply(data - predicted)))

    def partials(self, point: Point) -> tuple[Array, Array]:
        """The partial derivatives of the log density in `z` and in `v`, from one adjoint product."""
        target = self.target
        assert point.predicted is not None
        in_z, in_v = np.zeros(target.size), self.tangent(point.v).adjoint(self.score(point.predicted))
        prior = target.coordinates.gradient(point.z[: target.own], point.v[: target.cells], self.values)
        in_z[: target.own] += prior[0]
        in_v[: target.cells] += prior[1]
        return in_z, in_v

    def gradient(self, point: Point) -> Array:
        """Of the log density in `z`."""
        in_z, in_v = self.partials(point)
        return in_z + self.contract(in_v)

    def gauss_newton(self, point: Point, tangent: Operator) -> LinearOperator:
        """The Gauss-Newton approximation to minus the Hessian in `z`, for a `tangent` at the point."""
        assert point.predicted is not None
        information, level = self.information(point.predicted)
        prior = self.quadratic(point, 1.0)[1].root ** 2

        def product(step: Array) -> Array:
            change = information.apply(tangent.apply(self.expand(step))) / level**2
            return np.asarray(self.contract(tangent.adjoint(information.adjoint(change))) + prior * step)

        return LinearOperator((len(prior), len(prior)), product, dtype=float)

    def gaps(self, point: Point, jacobian: Array | None = None) -> tuple[Array, Array]:
        """The signed distance to each constraint; and, given the readings' `jacobian`, its derivative in `v`."""
        target = self.target
        if target.empty.size and point.predicted is not None:
            slopes = np.zeros(0) if jacobian is None else jacobian[target.empty]
            return (point.predicted + target.problem.noise.offset(self.values))[target.empty], slopes
        if target.coordinates.constraints is None:
            return np.zeros(0), np.zeros((0, len(point.v)))
        matrix, floors = target.coordinates.constraints.inequalities
        slopes = np.zeros(0) if jacobian is None else np.pad(matrix.toarray(), [(0, 0), (0, len(target.extras))])
        return matrix @ point.v[: target.cells] - floors, slopes

    def quadratic(self, point: Point, barrier: float) -> tuple[float, Quadratic]:
        """The prior's smooth log density and its shape, with the extra terms flat."""
        target = self.target
        value, shape = target.coordinates.quadratic(point.z[: target.own], point.v[: target.cells], barrier)
        return value, Quadratic(*(np.pad(part, (0, len(target.extras))) for part in shape)) if target.extras else shape

    def information(self, predicted: Array) -> tuple[Whitener, float]:
        """`W` and `σ` for which `WᵀW / σ²` is the Fisher information about the prediction."""
        noise = self.target.problem.noise
        if noise.is_gaussian:
            return self.whitener, self.values.get("noise_std", 1.0)
        return noise.information(predicted, self.values), 1.0

    def secant(self, predicted: Array, fisher: tuple[Whitener, float] | None = None) -> tuple[Whitener, float]:
        """What stands for the information in a search: the secant of the score between prediction and reading.

        Far from the data, Fisher's makes steps too short or too long. At a kink, the secant gives iteratively
        reweighted least squares. `fisher` may have been found at another prediction.
        """
        problem = self.target.problem
        information, level = fisher or self.information(predicted)
        if problem.noise.is_gaussian or (weights := information.diagonal) is None:
            return information, level
        gap = problem.data - predicted
        if self.target.simulates:
            gap = np.copysign(np.maximum(np.abs(gap), 1e-8 / weights), gap)
        far = self.target.simulates | (np.abs(gap) * weights > 1e-3)
        secant = (self.score(problem.data - gap) - self.score(problem.data)) / np.where(far, gap, 1.0)
        return Diagonal(np.where(far & (secant > 0) & (secant < np.inf), secant, weights**2) ** -0.5), 1.0

    def whiten(
        self, predicted: Array, jacobian: Array, weights: tuple[Whitener, float] | None = None
    ) -> tuple[Array, Array]:
        """`K` and `b` with which the log likelihood, a step `s` away in `v`, is `-½ ‖K s - b‖²` and a constant.

        `weights` are by default the `information`.
        """
        information, level = weights or self.information(predicted)
        design = information.apply(jacobian.T).T / level
        if self.target.problem.noise.is_gaussian:
            return design, information.apply(self.target.problem.data - predicted) / level
        if information.diagonal is None:  # (WᵀW)⁻¹ is the covariance, which only a small problem can afford densely
            return design, level * np.linalg.solve(information.to_dense().T, self.score(predicted))
        return design, level * self.score(predicted) / information.diagonal


class Tangent(Operator):
    """The Jacobian `operator` in `x`, carried to `v` by the `slope` of each cell, beside the extra terms' patterns."""

    operator: Operator
    slope: Array
    patterns: Array

    def __init__(self, operator: Operator, slope: Array, patterns: Array) -> None:
        shape = (operator.shape[0], len(slope) + len(patterns))
        self._set(operator=operator, slope=slope, patterns=patterns, shape=shape)

    def apply(self, x: Array) -> Array:
        cells = len(self.slope)
        return np.asarray(self.operator.apply(x[..., :cells] * self.slope) + x[..., cells:] @ self.patterns)

    def adjoint(self, y: Array) -> Array:
        return np.concatenate([self.operator.adjoint(y) * self.slope, y @ self.patterns.T], axis=-1)

    def to_dense(self) -> Array:
        return np.hstack([self.operator.to_dense() * self.slope, self.patterns.T])
