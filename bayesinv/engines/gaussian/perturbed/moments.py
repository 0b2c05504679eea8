"""`posterior` and `map_estimate` where there is no factorization. No draw is kept."""

import math
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any, NoReturn

import numpy as np
from scipy.special import ndtri

from bayesinv._core import memory
from bayesinv._core import progress as bars
from bayesinv._core.arrays import Array, Seed, as_count, as_probability, frozen
from bayesinv._core.parallel import Executor, limit_cores
from bayesinv._core.seeds import as_seed
from bayesinv._estimate import Estimate
from bayesinv._summary import summarize
from bayesinv.engines.gaussian.exact.draws import Plan
from bayesinv.engines.gaussian.exact.marginals import Marginals, Part
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.engines.gaussian.perturbed.draws import TOLERANCE, as_tolerance, blocks
from bayesinv.engines.gaussian.perturbed.marginal import Marginal
from bayesinv.engines.gaussian.perturbed.search import Aims
from bayesinv.engines.gaussian.perturbed.solver import shortfall
from bayesinv.engines.gaussian.perturbed.systems import batch_size
from bayesinv.errors import InputError, warn
from bayesinv.problem import Problem

_SCALES = (
    0.1  # the tolerance of their posterior, which shifts the mean and std of x by far less than their other errors
)
_FEWEST_DRAWS = 8
_NEGLIGIBLE = 1e-4  # the weight of a component
_SHARP = 1e-5  # the tolerance of a single estimate, where that costs little more


class Simulated(Marginals):
    """Means from solves, and stds from draws about them. `std_error` is the Monte Carlo standard error of `std`."""

    std_error: Array
    _kurtosis: float

    def __init__(self, moments: Array, count: int) -> None:
        """`moments` stacks the means, and the second and fourth moments of `count` draws about them."""
        mean, second, fourth = moments
        std, kurtosis = np.sqrt(second), np.where(second > 0, fourth / np.where(second > 0, second, 1) ** 2, 3)
        self._set(_moments=(frozen(mean), frozen(std)), _shape=mean.shape, _kurtosis=float(kurtosis.mean()))
        # Few draws understate the kurtosis, which is at least a normal's for a mixture over scales.
        self._set(std_error=frozen(std * np.sqrt((np.maximum(kurtosis, 3) - 1) / (4 * count))))

    def interval(self, prob: float = 0.95, *, simultaneous: bool = False) -> tuple[Array, Array]:
        """The central interval of a normal with each mean and std; or from draws, the `simultaneous` band of `x`."""
        if simultaneous and (band := summarize(self, prob, simultaneous=True).band):
            return band
        if self._kurtosis > 4.5:
            warn(
                f"These intervals take each posterior to be normal, but its kurtosis is about {self._kurtosis:.1f}, as "
                "the data say little about the scales. Take intervals from the draws of sample(problem)."
            )
        reach = ndtri((1 + as_probability(prob)) / 2) * self.std
        return frozen(self.mean - reach), frozen(self.mean + reach)


class IterativePosterior(Simulated, Posterior):
    """The posterior of `x` by iterations. The mean is solved for, and the std comes from `.draws` draws.

    `.std_error` is the Monte Carlo standard error of `.std`, and `.tolerance` its typical size relative to `.std`.
    `.functional` has no such error. `.flags` holds any reasons for doubt.
    """

    mixture: Marginal
    draws: int
    flags: tuple[str, ...]
    _readings: Simulated

    def __init__(self, marginal: Marginal, draws: int, executor: Executor, progress: bool | None) -> None:
        problem, plan = marginal.problem, Plan(marginal, draws, marginal.aims.seed)
        mean, reached = _mean(marginal)
        sums, count = np.zeros((2, len(mean))), 0
        owners = {int(task.slots[0]): task.point for task in plan.tasks}
        try:
            with closing(blocks(marginal, plan, executor, progress)) as results:
                for slots, found in results:
                    operator = problem.operator(problem.known | marginal.conditional(owners[slots[0]]).values)
                    squares = (np.hstack([found.x, operator.apply(found.x)]) - mean) ** 2
                    sums, count = sums + np.array([squares.sum(axis=0), (squares**2).sum(axis=0)]), count + len(slots)
                    reached = max(reached, float(found.errors.max()))
        except KeyboardInterrupt:
            if count < _FEWEST_DRAWS:
                raise
            warn(f"The run was interrupted: the std rests on {count} of the {draws} draws.")
        cells, readings = np.split(np.vstack([mean, sums / count]), [problem.grid.size], axis=1)
        self._set(problem=problem, grid=problem.grid, mixture=marginal, draws=count)
        self._set(flags=shortfall(reached, marginal.aims.tolerance), _readings=Simulated(readings, count))
        Simulated.__init__(self, cells.reshape(3, *problem.grid.shape), count)

    @property
    def path(self) -> str:
        return self.mixture.evaluator.recipe.path

    @property
    def exact(self) -> bool:
        return False

    @property
    def tolerance(self) -> float:
        return math.sqrt((max(self._kurtosis, 3) - 1) / (4 * self.draws))

    @property
    def log_evidence(self) -> float:
        """An estimate of `ln p(data)`, with the standard error `.log_evidence_error`."""
        return self.mixture.log_evidence[0]

    @property
    def log_evidence_error(self) -> float:
        return self.mixture.log_evidence[1]

    def draw(self, count: int, rng: Seed = None) -> Array:
        """Independent draws of `x`, along the first axis."""
        count = as_count(count, "count")
        memory.require(8 * count * self.grid.size, f"{count} draws of {self.grid.size} unknowns", "Ask for fewer.")
        x, reached = np.empty((count, self.grid.size)), 0.0
        for slots, found in blocks(self.mixture, Plan(self.mixture, count, as_seed(rng)), None, None):
            x[slots], reached = found.x, max(reached, float(found.errors.max()))
        shortfall(reached, self.mixture.aims.tolerance)
        return x.reshape(count, *self.grid.shape)

    def _linear(self, rows: Array | None, shape: tuple[int, ...]) -> Marginals:
        if rows is None:
            return self._readings
        return Marginals(partial(iter, list(_parts(self.mixture, rows))), shape)

    def resolution(self, cell: int | None = None) -> Array:
        """The estimate, at `.scales`, of a unit spike in the `cell` of this flat index; shaped like the grid."""
        if cell is None:
            _needs_factors("The whole resolution matrix", "Ask for one cell, as in .resolution(0)")
        if as_count(cell, "cell", least=0) >= self.grid.size:
            raise InputError(f"cell is {cell}, but the grid has only {self.grid.size} cells.")
        solver, lam = self.mixture.solver(self.mixture.peak.point), math.exp(-self.mixture.peak.scales.peak[1])
        data = solver.system.forward(np.eye(1, self.grid.size, cell)[0])
        column = solver.estimates(data, np.array([lam]), _SHARP * (float(np.linalg.norm(data)) or 1.0))[0]
        return frozen(column.reshape(self.grid.shape))

    def covariance(self) -> Array:
        _needs_factors("The whole covariance", "Use .functional(weights), or the draws of .draw(count)")

    def modes(self, count: int | None = None) -> Any:
        _needs_factors("A set of modes", "Use .resolution(cell) to see what the data resolve")

    def at(self, points: Any) -> Marginals:
        _needs_factors("The posterior between cells", "Pass interpolation weights to .functional")

    def __repr__(self) -> str:
        return (
            f"Posterior of {self.grid.size} unknowns (by iterations: {self.path})\n"
            f"  prior           {self.problem.prior!r}\n"
            f"  integrated out  {', '.join([*self.problem.unknowns, *self.problem.extras]) or 'nothing'}\n"
            f"  std             from {self.draws} draws, so each errs by about {self.tolerance:.1%}"
        )


def _needs_factors(what: str, way_out: str) -> NoReturn:
    raise InputError(f"{what} needs a factorization, and this problem is too large for one. {way_out}.")


def _components(marginal: Marginal) -> Iterator[tuple[float, Any]]:
    total = marginal.cubature.weights[marginal.cubature.weights > _NEGLIGIBLE].sum()
    return ((weight / total, component) for weight, component in marginal if weight > _NEGLIGIBLE)


def _means(marginal: Marginal, component: Any) -> tuple[Array, float]:
    """The mean of `x` at each node of the component's scales, and the largest error in posterior stds."""
    solver = marginal.solver(component.point)
    x, error = solver.estimates(solver.system.data, np.exp(-component.scales.nodes.v), solver.goal, solver.mean)
    return x + marginal.prior.center, error * marginal.aims.tolerance


def _mean(marginal: Marginal) -> tuple[Array, float]:
    """The means of `x` and of the noise-free readings, end to end, and the largest error."""
    total, reached = np.zeros(()), 0.0
    for weight, component in _components(marginal):
        means, error = _means(marginal, component)
        x, reached = component.scales.nodes.weights @ means, max(reached, error)
        total = total + weight * np.r_[x, marginal.solver(component.point).system.operator.apply(x)]
    return total, reached


def _parts(marginal: Marginal, rows: Array) -> Iterator[Part]:
    tolerance, reached, components = marginal.aims.tolerance, 0.0, list(_components(marginal))
    with bars.bar(len(rows) * sum(len(c.scales.nodes.v) for _, c in components), "Solving") as advance:
        for weight, component in components:
            solver, nodes = marginal.solver(component.point), component.scales.nodes
            variances, size = np.empty((len(nodes.v), len(rows))), batch_size(solver.system.operator)
            for node, lam in enumerate(np.exp(-nodes.v)):
                for start in range(0, len(rows), size):
                    some = slice(start, start + size)
                    variances[node, some], error = solver.variances(rows[some], lam, tolerance)
                    reached = max(reached, error * tolerance)
                    advance(len(rows[some]))
            yield Part(weight, nodes, _means(marginal, component)[0] @ rows.T, variances)
    shortfall(reached, tolerance)


def _refuse(function: str, unused: dict[str, Any], options: str) -> None:
    if unused:
        raise InputError(f"{function} has no option {next(iter(unused))!r}. For this problem they are: {options}.")


def posterior(
    problem: Problem,
    *,
    draws: int = 1000,
    rng: Seed = 0,
    tolerance: float = TOLERANCE,
    executor: Executor = None,
    progress: bool | None = None,
    **unused: Any,
) -> IterativePosterior:
    """The mean, and the std to a relative error of about `1 / sqrt(2 draws)`. The default seed is fixed."""
    _refuse("posterior", unused, "draws, rng, tolerance, executor, progress")
    draws = as_count(draws, "draws", least=_FEWEST_DRAWS)
    with limit_cores(executor):
        marginal = Marginal(problem, Aims(as_seed(rng), draws, as_tolerance(tolerance), _SCALES), executor, progress)
        return IterativePosterior(marginal, draws, executor, progress)


def mode(
    problem: Problem, *, rng: Seed = 0, executor: Executor = None, progress: bool | None = None, **unused: Any
) -> Estimate:
    """Tikhonov's solution, at scales within about a tenth of their posterior std of the peak."""
    _refuse("map_estimate", unused, "rng, executor, progress")
    with limit_cores(executor):
        marginal = Marginal(problem, Aims(as_seed(rng), 4, TOLERANCE, _SCALES), executor, progress)
        peak = marginal.peak
        u, v, _ = peak.scales.peak
        solver, lam = marginal.solver(peak.point), math.exp(-v)
        (x,), error = solver.estimates(solver.system.data, np.array([lam]), _SHARP * math.exp(u), solver.mean)
    penalty = abs(solver.system.forward(x) @ (solver.system.data - solver.system.forward(x))) ** 0.5 / lam
    return Estimate.at_mode(
        problem,
        marginal.prior.center + x,
        {name: float(value) for name, value in marginal.named(peak.values, u, v).items()},
        parameter=lam * solver.system.whitener.level,
        solution_norm=penalty,  # at the minimum, λ² ‖x‖² in the prior's norm is (Bx)ᵀ(b - Bx)
        flags=shortfall(error * _SHARP, TOLERANCE),
    )
