"""The likelihood of the scales with `x` integrated out, from iterations, and polynomials that stand in for it.

`ln p(y | σ, θ) = base(θ) - dof · ln σ - Q(θ) / 2σ²`, where `θ` holds the coordinates of `exact.mixture` and then, if it
can vary, `v = ln(τ/σ)`. `Q` takes one solve. `base` holds a log-determinant, which each random probe estimates without
bias. A probe is the same at every `θ`, so its estimate is a smooth function, and few values of `θ` describe it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesinv._core.arrays import Array, rms
from bayesinv._core.linalg import boxes
from bayesinv._core.linalg.boxes import Box
from bayesinv._core.parallel import Executor, iter_tasks
from bayesinv._core.parallel.cores import limit_threads
from bayesinv._core.scales import LOG_2PI
from bayesinv._core.seeds import stream
from bayesinv.engines.gaussian.exact.mixture import Coordinate
from bayesinv.engines.gaussian.perturbed.solver import Solver
from bayesinv.engines.gaussian.perturbed.systems import System, Systems, batch_size, signs
from bayesinv.engines.gaussian.perturbed.tuning import Recipe, probed, tune
from bayesinv.problem import Problem

PILOT = 4
"""The first probes, which are evaluated at every node."""

_PROBES = 3  # the purpose of their random stream


class Space:
    """What `θ` means for one problem. `levels` names the noise scales that move with `σ`."""

    def __init__(self, problem: Problem, coordinates: Sequence[Coordinate], levels: Sequence[str]) -> None:
        self.problem, self.systems, self.coordinates, self.levels = problem, Systems(problem), coordinates, levels
        self.prior_std = problem.unknowns.get("prior_std")
        self.has_v = bool(levels) or self.prior_std is not None
        self.dimension = len(coordinates) + self.has_v
        self.sigma = None if levels else problem.known.get("noise_std", 1.0)

    def values(self, theta: Sequence[float] | Array) -> dict[str, float]:
        return {c.name: float(c.value(place)) for c, place in zip(self.coordinates, theta, strict=False)}

    def lam(self, theta: Array) -> float:
        return math.exp(-theta[-1]) if self.has_v else (self.sigma or 1.0) / self.problem.known["prior_std"]

    @cached_property
    def dof(self) -> int:
        precision = self.systems.precision
        return self.problem.weighting().shape[0] - (precision.nullity if precision else 0)

    def start(self) -> Array:
        """The medians of the coordinates, and a `v` at which the data outweigh the prior only mildly."""
        theta = np.zeros(self.dimension)
        if self.has_v:
            system = self.systems(self.systems.forms[-1], self.values(theta))
            rows = signs(4, system.size, np.random.default_rng(0))
            ratio = abs((rows * system.prior_term(rows)).sum() / ((rows * system.data_term(rows)).sum() or 1.0))
            known = self.problem.known
            noise = (
                self.problem.unknowns[self.levels[0]].log_support if self.levels else [math.log(self.sigma or 1)] * 2
            )
            prior = self.prior_std.log_support if self.prior_std else [math.log(known["prior_std"])] * 2
            lo, hi = prior[0] - noise[1], prior[1] - noise[0]
            inset = min((hi - lo) / 2, 0.5)
            theta[-1] = np.clip(
                math.log(ratio or 1.0) / 2 + (0 if self.systems.precision else 2), lo + inset, hi - inset
            )
        return theta

    def heights(self, theta: Array, base: Array, misfit: Array) -> tuple[Array, Array]:
        """For rows `θ`: the log posterior at the best `u = ln σ`, and that `u`. It only says where to look."""
        ties = []
        for name in self.levels:
            ratios = [c.value(theta[:, i]) for i, c in enumerate(self.coordinates) if c.name == name]
            ties.append((self.problem.unknowns[name], np.log(ratios[0]) if ratios else np.zeros(len(theta))))
        ties += [(self.prior_std, theta[:, -1])] if self.prior_std else []

        def height(u: Array) -> Array:
            with np.errstate(over="ignore", invalid="ignore"):
                priors = sum(p.log_logpdf(u + offset) for p, offset in ties)
                return np.asarray(np.fmax(base - self.dof * u - misfit * np.exp(-2 * u) / 2 + priors, -np.inf))

        if self.sigma is not None:
            u = np.full(len(theta), math.log(self.sigma))
        elif self.prior_std is None:
            u = math.log(self.problem.known["prior_std"]) - theta[:, -1]
        else:
            lo = np.max([p.log_support[0] - offset for p, offset in ties], axis=0)
            hi = np.min([p.log_support[1] - offset for p, offset in ties], axis=0)
            u = np.log(misfit / max(self.dof, 1)) / 2
            for zoom in range(12):
                tried = np.clip(u + np.linspace(-8, 8, 7)[:, None] / 2.5**zoom, lo + 1e-9, hi - 1e-9)
                u = tried[height(tried).argmax(axis=0), np.arange(len(u))]
        total = height(u)
        for coordinate, places in zip(self.coordinates, theta.T, strict=False):
            some = np.linspace(places.min(), places.max(), 65)
            total += np.interp(places, some, [max(coordinate.log_density(place), -1e100) for place in some])
        return total, u


@dataclass(frozen=True, eq=False)
class Fit:
    """Chebyshev coefficients on `box`: of `ln Q`, and a column of `base` for each probe."""

    box: Box
    degree: int
    bases: Array
    log_misfit: Array

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """`base` and `Q` at rows `θ`."""
        columns = boxes.basis(self.box.local(theta), self.degree)
        return columns @ self._base, np.exp(np.minimum(columns @ self.log_misfit, 700))

    @cached_property
    def _base(self) -> Array:
        return np.asarray(self.bases.mean(axis=1))

    def at_center(self) -> Array:
        """Each probe's `base` in the middle of the box."""
        return np.asarray(boxes.basis(np.zeros((1, len(self.box.center))), self.degree)[0] @ self.bases)

    def lowered(self) -> "Fit":
        """The least-squares fit, of a lower degree, to the same values."""
        t, degree = boxes.nodes(len(self.box.center), self.degree), self.degree - (1 if self.degree <= 4 else 2)
        project = np.linalg.pinv(boxes.basis(t, degree)) @ boxes.basis(t, self.degree)
        return Fit(self.box, degree, project @ self.bases, project @ self.log_misfit)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Evaluates the likelihood near the point that `recipe` was tuned at. `sigma` is roughly the noise level there."""

    space: Space
    recipe: Recipe
    sigma: float
    seed: int
    rebuilds: bool = False
    """Whether the probes get a new preconditioner at each point."""

    @classmethod
    def at(
        cls, space: Space, theta: Array, sigma: float | None, seed: int, solves: float, last: Recipe | None = None
    ) -> "Evaluator":
        recipe = tune(space.systems, space.values(theta), space.lam(theta), solves, last)
        sigma = space.sigma or sigma or 0.01 * rms(space.systems(recipe.form, space.values(theta)).data) or 1.0
        return cls(space, recipe, sigma, seed)

    def _misfit(self, system: System, lam: float) -> float:
        """`Q`, to 1e-4 of `σ²`. Where `σ` is unknown, `Q` itself says how small that is."""
        floor = self.recipe.floor / 10 if abs(math.log(lam / self.recipe.lam)) < 0.5 else None
        sigma = self.sigma * (1 if self.space.sigma else min(1, lam / self.recipe.lam))
        while True:
            misfit = system.misfit(Solver(system, self.recipe, lam, 0.01 * sigma, floor).mean, lam)
            implied = math.sqrt(max(misfit, 0) / max(self.space.dof, 1))
            if self.space.sigma or not 0 < implied < sigma / 3:
                return misfit
            sigma = implied / 3

    def _task(self, task: tuple[Array, range]) -> Array:
        """`base` from each of the numbered probes; with none, `ln Q`."""
        (theta, numbers), space = task, self.space
        with limit_threads(1):
            system, lam = space.systems(self.recipe.form, space.values(theta)), space.lam(theta)
            if not numbers:
                return np.log([max(self._misfit(system, lam), np.finfo(float).tiny)])
            rows = np.vstack([signs(1, system.size, stream(self.seed, _PROBES, number)) for number in numbers])
            preconditioner = self.recipe.rebuilt(system, lam) if self.rebuilds else self.recipe.at(lam)
            log_dets = probed(system, preconditioner, lam, rows).log_dets
        return system.whitener.log_det - space.dof * LOG_2PI / 2 + system.rank * math.log(lam) - log_dets / 2

    def _map(self, points: Array, groups: list[range], executor: Executor, progress: bool | None) -> Array:
        tasks = [(theta, numbers) for theta in points for numbers in groups]
        found = iter_tasks(Evaluator._task, self, tasks, executor=executor, label="Weighing scales", progress=progress)
        return np.concatenate(list(found)).reshape(len(points), -1)

    def _groups(self, start: int, stop: int) -> list[range]:
        size = batch_size(self.space.problem.operator())
        return [range(first, min(first + size, stop)) for first in range(start, stop, size)]

    def values(self, points: Array, probes: int, executor: Executor, progress: bool | None) -> tuple[Array, Array]:
        """`base` and `Q` at rows `θ`."""
        found = self._map(points, [range(0), *self._groups(0, probes)], executor, progress)
        return found[:, 1:].mean(axis=1), np.exp(found[:, 0])

    def fit(self, box: Box, degree: int, probes: int, executor: Executor, progress: bool | None) -> Fit:
        """Interpolate on `box`."""
        t = boxes.nodes(len(box.center), degree)
        values = self._map(box.points(t), [range(0), *self._groups(0, probes)], executor, progress)
        coefficients = np.linalg.solve(boxes.basis(t, degree), values)
        return Fit(box, degree, coefficients[:, 1:], coefficients[:, 0])

    def extend(self, fit: Fit, probes: int, region: Box, degree: int, executor: Executor, progress: bool | None) -> Fit:
        """`fit` with `probes` in all. Each new one is the mean plus a polynomial of `degree` from `region`."""
        points = region.points(boxes.nodes(len(region.center), degree))
        groups = [range(PILOT)] * (degree < fit.degree) + self._groups(fit.bases.shape[1], probes)
        values = self._map(points, groups, executor, progress)
        if degree < fit.degree:  # the first probes show the polynomial's own error here, which must not be extrapolated
            fitted = boxes.basis(fit.box.local(points), fit.degree) @ fit.bases[:, :PILOT]
            values = values[:, PILOT:] + (fitted - values[:, :PILOT]).mean(axis=1, keepdims=True)
        change = np.linalg.solve(boxes.basis(fit.box.local(points), degree), values - fit(points)[0][:, None])
        added = fit.bases.mean(axis=1, keepdims=True) + np.pad(change, [(0, len(fit.bases) - len(change)), (0, 0)])
        return replace(fit, bases=np.hstack([fit.bases, added]))
