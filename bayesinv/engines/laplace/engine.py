"""The engine that draws from the Laplace approximation. It is not exact, and says how far it is off."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core import progress
from bayesinv._core.arrays import as_count
from bayesinv._core.parallel import Executor, limit_cores
from bayesinv._core.seeds import as_seed, stream
from bayesinv._core.solves import count_solves
from bayesinv._estimate import Estimate
from bayesinv.engines.base import Cost, Draws, Engine, Request, refuse_options
from bayesinv.engines.cost import general_cost
from bayesinv.engines.counting import reports_solves
from bayesinv.engines.laplace import fit_laplace
from bayesinv.engines.laplace.estimate import mode, mode_at
from bayesinv.engines.laplace.fit import LaplaceFit
from bayesinv.engines.laplace.posterior import LaplacePosterior
from bayesinv.engines.laplace.weights import Weighted, draw, warnings_of, weigh
from bayesinv.engines.target import is_large, obstacle
from bayesinv.errors import InputError, warn
from bayesinv.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Laplace(Engine):
    """The Laplace approximation: a Gaussian about the mode, of low rank for a large field. It is not exact.

    Its draws are weighed against the true density. Where the weights' Pareto k is at most 0.7 they correct the draws,
    and where it is not, there is a warning. The result records `pareto_k`, whether it was `corrected`, and the
    `efficiency`: the fraction of the draws that count, which is 1 if the approximation is exact.

    Parameters
    ----------
    start : the `x` from which the search for the mode begins.

    Examples
    --------
    >>> model = bi.operators.Nonlinear(np.exp, 2)
    >>> problem = bi.Problem(model, [1.0, 2.0], noise=bi.noise.Gaussian(std=0.05), prior=bi.priors.Gaussian(std=1))
    >>> idata = bi.sample(problem, 100, method=bi.engines.Laplace(), rng=0)
    """

    name = "laplace"
    start: Any = None

    def unsupported(self, problem: Problem) -> str | None:
        if problem.prior.is_structured:
            return "a bounded or non-smooth prior is nothing like a Gaussian"
        return obstacle(problem)

    def _fit(self, problem: Problem, seed: int, count: int, executor: Executor) -> tuple[LaplaceFit, Weighted]:
        with limit_cores(1), np.errstate(all="ignore"):
            fit = fit_laplace(problem, self.start, executor=executor)
            weighted = weigh(fit, seed, count)
            messages = warnings_of(fit, weighted)
        for message in messages:
            warn(message)
        return fit, weighted

    @reports_solves
    def sample(self, problem: Problem, request: Request) -> Draws:
        shape, rng = (request.chains, request.draws), stream(request.seed, 0)
        count = request.chains * request.draws
        fit, weighted = self._fit(problem, request.seed, count, request.executor)
        corrected = weighted.corrects
        chosen = weighted.resample(count, rng) if corrected else None
        x, rows = request.allocate(problem.grid.size), []
        with limit_cores(1), np.errstate(all="ignore"), progress.bar(count, "Drawing", request.progress) as advance:
            for index in range(count):
                own = draw(fit, rng) if chosen is None else (weighted.x[chosen[index]], weighted.values[chosen[index]])
                x[index % request.chains, index // request.chains] = own[0]
                rows.append(own[1])
                advance()
        details = {"efficiency": weighted.efficiency, "pareto_k": weighted.pareto_k, "corrected": int(corrected)}
        return Draws(
            x=x,
            values={name: np.reshape([row[name] for row in rows], shape[::-1]).T for name in rows[0]},
            stats={"diverging": np.zeros(shape, dtype=bool)},
            independent=True,
            exact=False,
            tolerance=weighted.tolerance,
            details={"approximation": "Laplace", **details},
        )

    def posterior(self, problem: Problem, **options: Any) -> LaplacePosterior:
        """`options` are `start`, `executor`, and the `draws` and `rng` of the importance weights."""
        engine = Laplace(start=options.pop("start", self.start))
        seed, draws = as_seed(options.pop("rng", 0)), as_count(options.pop("draws", 2000), "draws")
        executor = options.pop("executor", None)
        options.pop("progress", None)
        refuse_options("posterior", options, "the Laplace approximation takes start, executor, draws and rng")
        with count_solves() as solves:
            fit, weighted = engine._fit(problem, seed, draws, executor)
        return LaplacePosterior(fit, weighted, solves)

    def cost(self, problem: Problem, request: Request) -> Cost:
        count = request.chains * request.draws
        return general_cost(problem, 300 if is_large(problem) else 2 * count, 2 * count)

    def mode(self, problem: Problem, **options: Any) -> Estimate:
        if reason := obstacle(problem):
            raise InputError(f"There is no MAP estimate: {reason}. Take the mean or median of sample(problem).")
        options = {"start": self.start} | options
        if problem.prior.reparameterization().has_quadratic:
            return mode(problem, **options)
        if problem.unknowns:
            raise InputError("The scales of this prior have no Laplace approximation. Use map_estimate(problem).")
        start = options.pop("start")
        refuse_options("map_estimate", options, "this problem takes only start")
        return mode_at(problem, {}, start)
