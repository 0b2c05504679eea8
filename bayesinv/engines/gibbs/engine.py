"""The engine for linear problems with Gaussian noise and a bounded or sparse prior. Numba loads when it runs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace

from bayesinv._core.arrays import as_count, one_of
from bayesinv._core.parallel import limit_cores
from bayesinv._core.parallel.cores import count_cores
from bayesinv._io.files.source import PathLike
from bayesinv.engines import limits
from bayesinv.engines.base import Draws, Engine, Request
from bayesinv.engines.gibbs.inputs import data_sets
from bayesinv.engines.mcmc.chains import run_chains
from bayesinv.errors import InputError
from bayesinv.operators.base import Operator
from bayesinv.priors.bounded import unwrapped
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
        if problem.grid.size <= limits.DENSE_SWEEP:
            return None
        if unwrapped(problem.prior).penalty is None:
            return f"a bounded prior with a dense covariance may have at most {limits.DENSE_SWEEP} cells"
        if sum(part.entries() for part in data_sets(problem)) > limits.SWEEP_ENTRIES:
            return "the operator has too many entries that are not zero"
        return None

    def sample(self, problem: Problem, request: Request) -> Draws:
        from bayesinv.engines.gibbs.choose import kernel

        settings = {"sweeps": None if self.sweeps is None else as_count(self.sweeps, "sweeps")}
        if (
            one_of(self.moves, "moves", ("auto", "block", "cells")) == "cells"
            and unwrapped(problem.prior).penalty is None
        ):
            raise InputError('moves="cells" needs a prior with a penalty matrix, such as Smooth. Use moves="block".')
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
