"""The engine for linear problems with Gaussian noise and a bounded or sparse prior. Numba loads when it runs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from bayesinv._core.arrays import as_count, one_of
from bayesinv._core.parallel import limit_cores
from bayesinv._core.parallel.cores import count_cores
from bayesinv._io.files.source import PathLike
from bayesinv.engines import limits
from bayesinv.engines.base import Cost, Draws, Engine, Request
from bayesinv.engines.gibbs.inputs import data_sets, whitener_unknowns
from bayesinv.engines.mcmc.chains import run_chains
from bayesinv.errors import InputError
from bayesinv.operators.base import Operator
from bayesinv.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Structured(Engine):
    """Gibbs and reflective Hamiltonian moves, for a truncated or sparse prior on a linear problem with Gaussian noise.

    Parameters
    ----------
    tune : how many draws of each chain are dropped at the start.
    sweeps : how many lie between two draws. By default, enough for the draws to be nearly independent.
    moves : `"block"` to move all of `x` at once, or `"cells"` for one cell at a time, which suits large images.
    checkpoint : a file in which the run is kept, and from which it resumes.

    Examples
    --------
    >>> engine = bi.engines.Structured(sweeps=4)
    >>> print(bi.explain(bi.gallery.gravity(32, rng=0).replace(prior=bi.priors.Positive()), method=engine))
    """

    name = "structured"
    tune: int = 200
    sweeps: int | None = None
    moves: str = "auto"
    checkpoint: PathLike | None = None

    def unsupported(self, problem: Problem) -> str | None:
        if not problem.prior.is_structured:
            return "it needs a bounded or sparse prior"
        if not isinstance(problem.forward, Operator) or not problem.noise.is_gaussian:
            return "it needs a linear operator with no unknown parameters, and Gaussian noise"
        levels = {block.key("noise_std") for block in problem.noise.data_sets(len(problem.data))}
        if others := set(problem.unknowns) - {"prior_std", *levels, *whitener_unknowns(problem)}:
            return f"it cannot infer {', '.join(sorted(others))}"
        if problem.grid.size <= limits.DENSE_SWEEP:
            return None
        if not _has_cell_moves(problem):
            return (
                "with a dense covariance, constraints other than bounds or unknown correlations in the noise, there "
                f"may be at most {limits.DENSE_SWEEP} cells"
            )
        if sum(part.entries() for part in data_sets(problem)) > limits.SWEEP_ENTRIES:
            return "the operator has too many entries that are not zero"
        return None

    def cost(self, problem: Problem, request: Request) -> Cost:
        n, m = problem.grid.size, len(problem.data)
        mixture, is_limited = problem.prior.underlying.scale_mixture, problem.prior.constraints is not None
        draws = request.chains * (self.tune + request.draws * request.thin)
        is_large = n > limits.DENSE_SWEEP or (mixture is not None and n > 300 and problem.grid.dimension > 1)
        if _has_cell_moves(problem) and (self.moves == "cells" or is_large):
            entries = sum(part.entries() for part in data_sets(problem))
            return Cost(draws * (self.sweeps or 16) * (5e-5 + 1e-7 * n + 3e-9 * entries), 40.0 * entries + 200.0 * n)
        if mixture is None:
            sweeps, sweep = 3, 2e-5 + 1e-8 * n**2
        elif is_limited:
            sweeps, sweep = 16 if mixture.rate else 50, 3e-4 + 7e-10 * n**3
        else:
            sweeps, sweep = 4, 2e-5 + 4e-11 * n**3
        if unknowns := len(whitener_unknowns(problem)):
            sweeps, sweep = sweeps + 3, 2 * sweep + unknowns * (7e-4 + 1e-7 * m) + 1e-10 * m * n**2
        return Cost(
            0.1 + 1e-10 * n**2 * (m + 100 * n) + draws * (self.sweeps or sweeps) * sweep, 8.0 * n * (3 * m + 30 * n)
        )

    def sample(self, problem: Problem, request: Request) -> Draws:
        from bayesinv.engines.gibbs.choose import kernel

        settings = {"sweeps": None if self.sweeps is None else as_count(self.sweeps, "sweeps")}
        if one_of(self.moves, "moves", ("auto", "block", "cells")) == "cells" and not _has_cell_moves(problem):
            raise InputError(
                'moves="cells" needs a prior with a penalty matrix, such as Smooth, no constraints but bounds, and no '
                'unknown correlations in the noise. Use moves="block".'
            )
        with limit_cores(1):
            chosen = kernel(problem, self.moves, settings["sweeps"])
        own_cores = request.executor is None or isinstance(request.executor, int)
        threads = min(count_cores(request.executor), request.chains) if chosen.is_compiled and own_cores else 1
        with ExitStack() as stack:
            if threads > 1:  # they start at once, where processes would take longer than the run
                stack.enter_context(limit_cores(1))
                request = replace(request, executor=stack.enter_context(ThreadPoolExecutor(threads)))
            found = run_chains(
                problem,
                request,
                chosen,
                tune=self.tune,
                checkpoint=self.checkpoint,
                settings=settings | {"moves": self.moves},
            )
        details = {**found.details, "moves": chosen.moves}
        return replace(found, tolerance=chosen.scales.tolerance(found.values), details=details)


def _has_cell_moves(problem: Problem) -> bool:
    prior: Any = problem.prior
    is_box = prior.constraints is None or prior.constraints.is_box
    return is_box and prior.underlying.penalty is not None and not whitener_unknowns(problem)
