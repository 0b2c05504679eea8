"""The posterior of the unknown scales and parameters: the closed form's quadrature, run on the estimated evidence."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.boxes import Box
from bayesinv._core.linalg.lattice import Cubature, Point
from bayesinv._core.parallel import Executor
from bayesinv._core.parallel.cores import limit_threads
from bayesinv.engines.gaussian.exact.evidence import Evidence
from bayesinv.engines.gaussian.exact.mixture import Mixture
from bayesinv.engines.gaussian.exact.scales import ScalePosterior
from bayesinv.engines.gaussian.perturbed.evidence import Evaluator, Fit, Space
from bayesinv.engines.gaussian.perturbed.search import Aims, Search
from bayesinv.engines.gaussian.perturbed.solver import Solver
from bayesinv.errors import warn
from bayesinv.problem import Problem

_KEPT = 6  # solvers


class _Interpolated(Evidence):
    """The polynomial along `v`, at one point of the coordinates. Beyond its box, where nothing matters, it falls."""

    def __init__(self, space: Space, fit: Fit | None, point: Point) -> None:
        self.space, self.fit, self.point, self.dof = space, fit, point, space.dof if fit else 0

    def terms(self, v: Array) -> tuple[Array, Array]:
        if self.fit is None:
            return np.zeros(v.shape), np.zeros(v.shape)
        theta = np.column_stack([np.tile(self.point, (v.size, 1)), v.reshape(-1)])[:, : self.space.dimension]
        t = self.fit.box.local(theta)
        inside = np.clip(t, -1, 1)
        base, misfit = self.fit(self.fit.box.points(inside))
        beyond = np.linalg.norm(t - inside, axis=1)
        return (base - 25 * beyond * (1 + beyond)).reshape(v.shape), misfit.reshape(v.shape)


@dataclass(frozen=True, eq=False)
class Component:
    """The posterior of the two scales at fixed `values` of the coordinates."""

    point: Point
    values: dict[str, float]
    scales: ScalePosterior


class Marginal(Mixture):
    """A mixture whose components have solvers in place of spectra.

    `error` bounds the shift of a posterior mean, in posterior stds, that the estimated evidence causes.
    """

    heaviest: Any
    peak: Any

    def __init__(self, problem: Problem, aims: Aims, executor: Executor, progress: bool | None) -> None:
        self.aims, self._executor = aims, executor
        self.fit: Fit | None = None
        self.error = self._evidence_error = 0.0
        self._components: dict[Point, Component] = {}
        self._solvers: dict[Point, Solver] = {}
        with limit_threads(1):  # rounding, and so the step at which a solve ends, changes with the number of threads
            super().__init__(problem, progress)
        self._executor = None  # it cannot be sent to workers with the rest

    def _integrate(self, progress: bool | None) -> Cubature:
        self.space = Space(self.problem, self.coordinates, self.levels)
        if not self.space.dimension:
            self.evaluator = Evaluator.at(self.space, np.zeros(0), None, self.aims.seed, self.aims.draws)
            return super()._integrate(progress)
        found = Search(self.space, self.aims, self._executor, progress).run()
        self.evaluator, self.fit, self._evidence_error = found.evaluator, found.fit, found.evidence_error
        self.error = math.hypot(found.fit_error, found.probe_error)
        if found.fit_error > max(0.1, self.aims.scale_tolerance):
            warn(
                f"The posterior of {', '.join(self.problem.unknowns)} is too wide or rough to interpolate well: a mean "
                f'may be off by {found.fit_error:.1g} stds. Narrow their hyperpriors, or use method="exact".'
            )
        return super()._integrate(False)

    def conditional(self, point: Point) -> Component:  # type: ignore[override]
        if point not in self._components:
            values = self.space.values(point)
            scales = self.scale_posterior(_Interpolated(self.space, self.fit, point), values)
            self._components[point] = Component(point, values, scales)
        return self._components[point]

    def solver(self, point: Point) -> Solver:
        """The solver of one component."""
        if (solver := self._solvers.get(point)) is None:
            component, recipe = self.conditional(point), self.evaluator.recipe
            nodes, system = component.scales.nodes, self.space.systems(recipe.form, component.values)
            goal = self.aims.tolerance * math.sqrt(nodes.weights @ nodes.noise_variance)
            solver = Solver(system, recipe, math.exp(-nodes.weights @ nodes.v), goal)
            self._solvers = dict(list(self._solvers.items())[1 - _KEPT :]) | {point: solver}
        return solver

    @property
    def probes(self) -> int:
        return 0 if self.fit is None else self.fit.bases.shape[1]

    @cached_property
    def log_evidence(self) -> tuple[float, float]:
        """`ln p(data)`, and its error: from the probes (one sigma) and from the polynomial."""
        space, fit, total, error = self.space, self.fit, self.cubature.log_integral, self._evidence_error
        if fit is None:
            fit = self.evaluator.fit(Box(np.zeros(0), np.zeros((0, 0))), 0, 64, None, None)
            total = self.scale_posterior(_Interpolated(space, fit, ()), {}).log_evidence
            error = float(fit.at_center().std(ddof=1) / math.sqrt(fit.bases.shape[1]))
        total += space.systems.precision.log_det / 2 if space.systems.precision else 0.0
        return total, error
