"""The engine for linear problems with Gaussian noise and a bounded or sparse prior. Numba loads when it runs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

from bayesinv.arrays import as_count, one_of
from bayesinv.errors import InputError
from bayesinv.files.source import PathLike
from bayesinv.operators.base import Operator
from bayesinv.parallel import limit_cores
from bayesinv.parallel.cores import count_cores
from bayesinv.priors.bounded import unwrapped
from bayesinv.problem import Problem
from bayesinv.sampling.chains import run_chains
from bayesinv.sampling.request import Draws, Request
from bayesinv.sampling.structured.estimate import mode
from bayesinv.sampling.structured.inputs import DENSE, data_sets

__all__ = ["mode", "refusal", "run"]

_ENTRIES = 5e7  # of a large operator, above which its products are the cheaper way, and so NUTS


def refusal(problem: Problem) -> str | None:
    """Why this engine cannot sample the problem, or None."""
    if not problem.prior.is_structured:
        return "it needs a bounded or sparse prior"
    if not isinstance(problem.forward, Operator) or not problem.noise.is_gaussian:
        return "it needs a linear operator with no unknown parameters, and Gaussian noise"
    if problem.grid.size <= DENSE:
        return None
    if unwrapped(problem.prior).penalty is None:
        return f"a bounded prior with a dense covariance may have at most {DENSE} cells"
    if sum(part.entries() for part in data_sets(problem)) > _ENTRIES:
        return "the operator has too many entries that are not zero"
    return None


def run(
    problem: Problem,
    request: Request,
    *,
    tune: int = 200,
    sweeps: int | None = None,
    moves: str = "auto",
    checkpoint: PathLike | None = None,
) -> Draws:
    """Draws that are `sweeps` apart; by default far enough to be nearly independent. The first `tune` are dropped.

    `moves` is `"block"` to move all of `x` at once, or `"cells"` for one cell at a time, which suits large images.
    """
    from bayesinv.sampling.structured.choose import kernel

    settings = {"sweeps": None if sweeps is None else as_count(sweeps, "sweeps")}
    if one_of(moves, "moves", ("auto", "block", "cells")) == "cells" and unwrapped(problem.prior).penalty is None:
        raise InputError('moves="cells" needs a prior with a penalty matrix, such as Smooth. Use moves="block".')
    with limit_cores(1):
        chosen = kernel(problem, moves, settings["sweeps"])
    own_cores = request.executor is None or isinstance(request.executor, int)
    threads = min(count_cores(request.executor), request.chains) if chosen.is_compiled and own_cores else 1
    with ExitStack() as stack:
        if threads > 1:  # they start at once, where processes would take longer than the run
            stack.enter_context(limit_cores(1))
            request = replace(request, executor=stack.enter_context(ThreadPoolExecutor(threads)))
        found = run_chains(
            problem, request, chosen, tune=tune, checkpoint=checkpoint, settings=settings | {"moves": moves}
        )
    details = {**found.details, "moves": chosen.moves}
    return replace(found, tolerance=chosen.scales.tolerance(found.values), details=details)
