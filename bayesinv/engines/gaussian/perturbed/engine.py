"""The engine of perturbed least squares."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._estimate import Estimate
from bayesinv.engines import limits
from bayesinv.engines.base import Cost, Draws, Engine, Request
from bayesinv.engines.gaussian.exact.draws import Plan
from bayesinv.engines.gaussian.perturbed import moments
from bayesinv.engines.gaussian.perturbed.draws import TOLERANCE, as_tolerance, blocks
from bayesinv.engines.gaussian.perturbed.marginal import Marginal
from bayesinv.engines.gaussian.perturbed.search import Aims
from bayesinv.engines.gaussian.perturbed.solver import shortfall
from bayesinv.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Perturbed(Engine):
    """Randomize-then-optimize, for linear-Gaussian problems too large to factor.

    Independent draws. On Ctrl-C, those that are finished.

    `tolerance` bounds the error of each draw. `scale_tolerance` is the error allowed in the posterior means of the
    unknown scales; by default it is the Monte Carlo error of the draws. Both are in posterior stds.

    Examples
    --------
    >>> problem = bi.gallery.tomography(8, rng=0, angles=6)
    >>> idata = bi.sample(problem, 5, method=bi.engines.Perturbed(tolerance=0.1), rng=0, executor=1)
    """

    name = "perturbed"
    tolerance: float = TOLERANCE
    scale_tolerance: float | None = None

    def unsupported(self, problem: Problem) -> str | None:
        if not problem.is_linear_gaussian:
            return "it needs a linear operator, Gaussian noise and a Gaussian prior"
        if (count := len(problem.unknowns)) > limits.ITERATIVE_SCALES:
            return f"it infers at most {limits.ITERATIVE_SCALES} scales and parameters, and there are {count}"
        return None

    def sample(self, problem: Problem, request: Request) -> Draws:
        chains = request.chains
        count = chains * request.draws
        allowed = as_tolerance(self.tolerance)
        goal = (
            min(count**-0.5, 0.1)
            if self.scale_tolerance is None
            else as_tolerance(self.scale_tolerance, "scale_tolerance")
        )
        marginal = Marginal(problem, Aims(request.seed, count, allowed, goal), request.executor, request.progress)
        plan = Plan(marginal, count, request.seed)
        x, errors, steps = request.allocate(problem.grid.size), np.full(count, np.nan), np.zeros(count, dtype=int)
        try:
            with closing(blocks(marginal, plan, request.executor, request.progress)) as results:
                for slots, found in results:
                    x[slots % chains, slots // chains], steps[slots], errors[slots] = found.x, found.steps, found.errors
        except KeyboardInterrupt:
            if np.isnan(errors[:chains]).any():
                raise
        kept = int(np.argmax(np.isnan(np.r_[errors, np.nan]))) // chains

        def by_chain(values: Array) -> Array:
            return values.reshape(-1, chains).T[:, :kept]

        reached, recipe = float(by_chain(errors).max()), marginal.evaluator.recipe
        flags = shortfall(reached, allowed)
        return Draws(
            x=x[:, :kept],
            values={name: by_chain(value) for name, value in plan.values.items()},
            stats={"diverging": np.zeros((chains, kept), bool), "n_steps": by_chain(steps), "error": by_chain(errors)},
            independent=True,
            exact=False,
            tolerance=max(reached, allowed),
            details={
                "path": recipe.path,
                "scale_error": marginal.error,
                "probes": marginal.probes,
                "flags": " ".join(flags),
            },
        )

    def cost(self, problem: Problem, request: Request) -> Cost:
        """For a solve of about thirty steps, which is usual with the best of the preconditioners."""
        size, stored = max(problem.grid.size, len(problem.data)), getattr(problem.operator(), "matrix", None)
        entries, unknowns = getattr(stored, "size", 0), len(problem.unknowns)  # of a sparse matrix, those it stores
        solves = request.chains * request.draws + (100 * 3**unknowns if unknowns else 10)
        return Cost(solves * 30 * (5e-8 * size + 6e-10 * entries), 8.0 * size * 16 * 12 + 12 * entries)

    def posterior(self, problem: Problem, **options: Any) -> Any:
        options.setdefault("tolerance", self.tolerance)
        return moments.posterior(problem, **options)

    def mode(self, problem: Problem, **options: Any) -> Estimate:
        return moments.mode(problem, **options)
