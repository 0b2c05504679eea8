"""The Metropolis-Hastings engine, and the set-up that it shares with `pcn`."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from bayesinv._core.arrays import as_count
from bayesinv._core.parallel import limit_cores
from bayesinv._io.files.source import PathLike
from bayesinv.engines.base import Cost, Draws, Engine, Request
from bayesinv.engines.cost import general_cost
from bayesinv.engines.counting import reports_solves
from bayesinv.engines.laplace import fit_laplace
from bayesinv.engines.laplace.estimate import several_modes
from bayesinv.engines.mcmc.chains import run_chains
from bayesinv.engines.mcmc.checkpoint import as_begun, saved_run
from bayesinv.engines.mcmc.delayed import Surrogate
from bayesinv.engines.mcmc.metropolis import Metropolis, Proposal
from bayesinv.engines.mcmc.moves import Move
from bayesinv.engines.mcmc.shear import CALLS, directions_to_shift
from bayesinv.engines.target import Target, is_large, obstacle
from bayesinv.errors import InputError, warn
from bayesinv.problem import Problem

TUNE = 500

_LEARNS = 200  # up to this many unknowns, the warm-up corrects the shape of the proposals


@dataclass(frozen=True, kw_only=True)
class MH(Engine):
    """Metropolis-Hastings.

    A random walk shaped by the Laplace approximation (by the prior, if not `informed`) and by the warm-up.

    Parameters
    ----------
    tune : the draws of the warm-up, which are dropped.
    steps : the steps in one draw. By default the warm-up chooses.
    informed : whether the Laplace approximation shapes the steps.
    start : the `x` from which the search for the mode, or else each chain, begins.
    proposal : `proposal(x, rng)` replaces the walk. It returns the new `x` and `ln q(x | new) - ln q(new | x)`.
    cheap : a cheap forward model, for delayed acceptance.
    checkpoint : a file to which the run is saved as it goes, and from which it continues.

    Examples
    --------
    >>> problem = bi.Problem(np.eye(1), [1.0], noise=bi.noise.Gaussian(std=1), prior=bi.priors.Gaussian(std=1))
    >>> idata = bi.sample(problem, 800, chains=1, method=bi.engines.MH(tune=50), rng=0)
    """

    name = "mh"
    tune: int = TUNE
    steps: int | None = None
    informed: bool = True
    start: Any = None
    proposal: Proposal | None = None
    cheap: Any = None
    checkpoint: PathLike | None = None

    def unsupported(self, problem: Problem) -> str | None:
        return obstacle(problem)

    def cost(self, problem: Problem, request: Request) -> Cost:
        sweeps = request.chains * (self.tune + request.draws * request.thin)
        return general_cost(problem, sweeps * (self.steps or 2 * problem.grid.size + 6), 4 * sweeps)

    def sample(self, problem: Problem, request: Request) -> Draws:
        if self.proposal is not None and not callable(self.proposal):
            raise InputError(f"proposal must be a function of x and rng; got {type(self.proposal).__name__}.")
        return run_metropolis(
            problem,
            request,
            "walk",
            self.tune,
            self.steps,
            self.informed,
            self.start,
            self.cheap,
            self.checkpoint,
            proposal=self.proposal,
        )


@reports_solves
def run_metropolis(
    problem: Problem,
    request: Request,
    kind: Literal["walk", "pcn", "hmc"],
    tune: int,
    steps: int | None,
    informed: bool,
    start: Any,
    cheap: Any,
    checkpoint: PathLike | None,
    *,
    proposal: Proposal | None = None,
    angle: float | None = None,
) -> Draws:
    """Build the kernel, run it, and say if the model failed or a second mode was seen."""
    tune, steps = as_count(tune, "tune", least=0), None if steps is None else as_count(steps, "steps")
    if not isinstance(informed, bool | np.bool_):
        raise InputError(f"informed must be True or False; got {informed!r}.")
    problem = as_begun(problem, checkpoint)
    dense = kind == "walk" or not is_large(problem) or _was_dense(checkpoint)
    with limit_cores(1):  # the draws must not change with the number of BLAS threads
        fit = fit_laplace(problem, start, dense=dense, executor=request.executor) if informed else None
        target = Target(problem, matrix_free=not dense) if fit is None else fit.density.target
        origin = None if start is None else target.coordinates.as_start(start)
        surrogate = None if cheap is None else Surrogate(target, cheap, fit)
        is_plain = kind == "pcn" and cheap is None and angle is None
        shifted = directions_to_shift(fit) if is_plain and fit is not None else 0
        if proposal is not None:
            _check_density(target)
        elif fit is None and target.flat.any():
            raise InputError(
                "informed=False shapes the proposals by the prior, and this one is flat, "
                "or known only by its density. Leave it out."
            )
    move = _move(target, kind, steps, informed, angle, is_users=proposal is not None)
    if shifted:  # the coordinates are then better than a short warm-up could make them, and a step is several calls
        most = move.repeats[1] // CALLS  # a warm-up seldom meets the tails where more steps are needed
        move = replace(move, learns=False, repeats=move.repeats if steps else (min(target.size, most), most))
    kernel = Metropolis(target, fit, move, tune, origin, proposal, surrogate, shifted)
    settings: dict[str, Any] = {"method": "mh" if kind == "walk" else kind, "steps": steps, "start": origin}
    settings |= {"informed": bool(informed), "beta": angle and round(math.sin(angle), 12), "proposal": proposal}
    settings["cheap"] = None if surrogate is None else surrogate.problem.forward
    settings |= {} if dense else {"coordinates": "field"}
    found = run_chains(problem, request, kernel, tune=tune, checkpoint=checkpoint, settings=settings)
    counts = {name: int(found.stats[name].sum()) for name in ("evaluations", "failures")}
    report_failures(**counts)
    if fit is not None and fit.rival:
        warn(several_modes(fit.rival))
    details = dict(found.details) | ({"shifted_directions": shifted} if shifted else {})
    error = target.coordinates.error
    return replace(found, exact=not error, tolerance=error, details=details | counts)


def _was_dense(checkpoint: PathLike | None) -> bool:
    """Whether a run that is to be continued began in dense coordinates, as all did before there were others."""
    run = saved_run(checkpoint)
    return run is not None and "coordinates" not in run


def _move(
    target: Target,
    kind: Literal["walk", "pcn", "hmc"],
    steps: int | None,
    informed: bool,
    angle: float | None,
    *,
    is_users: bool,
) -> Move:
    size, prior = target.size, target.problem.prior
    usual = (1, 1) if is_users else (size + 2, 4 * size + 20) if kind == "walk" else (3, 100)
    repeats = (steps, steps) if steps else usual
    if kind == "hmc":
        return Move("x", kind, size, size <= _LEARNS, None, (steps, steps) if steps else (1, 5))
    if kind == "walk":
        return Move("x", kind, size, size <= _LEARNS and not is_users, None, repeats)
    # A Gaussian prior is its own best reference, and within constraints so is the untruncated posterior. Any other is
    # only near the truth, so it is corrected, and given heavy tails lest a chain stick where the posterior is wider.
    is_gaussian = target.coordinates.has_quadratic and prior.underlying.gaussian is not None
    if (
        angle is not None
        or target.coordinates.is_matrix_free
        or (is_gaussian and (target.coordinates.constraints is not None or not informed))
    ):
        return Move("x", kind, size, False, angle, repeats)
    return Move("x", "student", size, size <= _LEARNS, None, repeats)


def report_failures(evaluations: int, failures: int) -> None:
    """Say that the posterior was cut off where the model failed."""
    if failures:
        warn(
            f"The forward model raised an error or returned NaN at {failures} of {evaluations} proposals. They were "
            "rejected, so the posterior is taken as zero there. If such x are possible, correct the model."
        )


def _check_density(target: Target) -> None:
    basis = target.conditional(target.start).unit_basis
    if (
        target.extras
        or np.linalg.matrix_rank(basis / np.abs(basis).max(axis=1, keepdims=True).clip(1e-300), rtol=1e-7)
        < target.cells
    ):
        cause = "the extra terms would never move" if target.extras else "the prior's covariance is singular"
        raise InputError(f"A proposal for x cannot be used, since {cause}. Leave proposal out.")
