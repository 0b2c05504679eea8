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
from bayesinv.engines.base import Draws, Engine, Request
from bayesinv.engines.gibbs.inputs import data_sets, whitener_unknowns
from bayesinv.engines.mcmc.chains import run_chains
from bayesinv.errors import InputError
from bayesinv.operators.base import Operator
from bayesinv.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Structured(Engine):
    """Gibbs and reflective Hamiltonian moves, for a bounded or sparse prior on a linear problem with Gaussian noise.

    Draws that are `sweeps` apart; by default far enough to be nearly independent. The first `tune` are dropped.

    `moves` is `"block"` to move all of `x` at once, or `"cells"` for one cell at a time, which suits large images.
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
