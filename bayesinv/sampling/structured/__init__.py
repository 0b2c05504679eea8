"""The engine for linear problems with Gaussian noise and a bounded or sparse prior."""

from dataclasses import replace

from bayesinv.arrays import as_count
from bayesinv.files.source import PathLike
from bayesinv.operators.base import Operator
from bayesinv.parallel import limit_cores
from bayesinv.priors.base import GaussianPrior
from bayesinv.priors.bounded import Bounded
from bayesinv.problem import Problem
from bayesinv.sampling.chains import run_chains
from bayesinv.sampling.request import Draws, Request


def refusal(problem: Problem) -> str | None:
    """Why this engine cannot sample the problem, or None."""
    if not (isinstance(problem.prior, Bounded) and isinstance(problem.prior.base, GaussianPrior)):
        return "it needs a bounded Gaussian prior"
    if not isinstance(problem.forward, Operator) or not problem.noise.is_gaussian:
        return "it needs a fixed linear operator and Gaussian noise"
    return None


def run(
    problem: Problem,
    request: Request,
    *,
    tune: int = 200,
    sweeps: int | None = None,
    checkpoint: PathLike | None = None,
) -> Draws:
    """Each draw, and each of the `tune` that are dropped first, is `sweeps` sweeps; by default enough to decorrelate."""
    from bayesinv.sampling.structured.truncated import Truncated

    sweeps = None if sweeps is None else as_count(sweeps, "sweeps")
    with limit_cores(1):
        kernel = Truncated(problem, sweeps)
    found = run_chains(problem, request, kernel, tune=tune, checkpoint=checkpoint, settings={"sweeps": sweeps})
    details = {**found.details, "moves": kernel.moves}
    return replace(found, tolerance=kernel.scales.tolerance(found.values), details=details)
