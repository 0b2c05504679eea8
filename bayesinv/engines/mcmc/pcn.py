"""The preconditioned Crank-Nicolson engine, whose acceptance holds as the grid is refined."""

import math
from dataclasses import dataclass
from typing import Any

from bayesinv._core.arrays import as_number
from bayesinv._io.files.source import PathLike
from bayesinv.engines.base import Cost, Draws, Engine, Request
from bayesinv.engines.cost import general_cost
from bayesinv.engines.mcmc.mh import TUNE, run_metropolis
from bayesinv.engines.target import obstacle
from bayesinv.errors import InputError
from bayesinv.problem import Problem


@dataclass(frozen=True, kw_only=True)
class PCN(Engine):
    """Preconditioned Crank-Nicolson steps, whose acceptance holds as the grid is refined.

    Propose `m + √(1 - β²) (x - m) + β ξ` with `ξ ~ N(0, C)`.

    `N(m, C)` is the Laplace approximation, or the prior if not `informed`.

    Parameters
    ----------
    beta : the step, up to 1. By default it is tuned.
    tune, steps, informed, start, cheap, checkpoint : as for `MH`.

    Examples
    --------
    >>> problem = bi.Problem(np.eye(1), [1.0], noise=bi.noise.Gaussian(std=1), prior=bi.priors.Gaussian(std=1))
    >>> idata = bi.sample(problem, 300, chains=1, method=bi.engines.PCN(tune=50), rng=0)
    """

    name = "pcn"
    tune: int = TUNE
    steps: int | None = None
    informed: bool = True
    start: Any = None
    beta: float | None = None
    cheap: Any = None
    checkpoint: PathLike | None = None

    def unsupported(self, problem: Problem) -> str | None:
        return obstacle(problem)

    def cost(self, problem: Problem, request: Request) -> Cost:
        sweeps = request.chains * (self.tune + request.draws * request.thin)
        return general_cost(problem, sweeps * (self.steps or (6 if problem.is_linear else 30)), 4 * sweeps)

    def sample(self, problem: Problem, request: Request) -> Draws:
        if self.beta is not None and not 0 < as_number(self.beta, "beta") <= 1:
            raise InputError(f"beta must be above 0 and at most 1; got {self.beta!r}. Leave it out to have it tuned.")
        angle = None if self.beta is None else math.asin(self.beta)
        return run_metropolis(
            problem,
            request,
            "pcn",
            self.tune,
            self.steps,
            self.informed,
            self.start,
            self.cheap,
            self.checkpoint,
            angle=angle,
        )
