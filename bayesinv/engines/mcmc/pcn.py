"""The preconditioned Crank-Nicolson engine, whose acceptance holds as the grid is refined."""

import math
from dataclasses import dataclass
from typing import Any

from bayesinv._core.arrays import as_number
from bayesinv._io.files.source import PathLike
from bayesinv.engines.base import Draws, Engine, Request
from bayesinv.engines.mcmc.mh import TUNE, run_metropolis
from bayesinv.errors import InputError
from bayesinv.problem import Problem


@dataclass(frozen=True, kw_only=True)
class PCN(Engine):
    """Preconditioned Crank-Nicolson steps, whose acceptance holds as the grid is refined.

    Propose `m + √(1 - β²) (x - m) + β ξ` with `ξ ~ N(0, C)`.

    `N(m, C)` is the Laplace approximation, or the prior if not `informed`. Left out, `beta` is tuned.
    """

    name = "pcn"
    tune: int = TUNE
    steps: int | None = None
    informed: bool = True
    start: Any = None
    beta: float | None = None
    cheap: Any = None
    checkpoint: PathLike | None = None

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
