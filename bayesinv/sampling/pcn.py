"""The preconditioned Crank-Nicolson engine, whose acceptance holds as the grid is refined."""

import math
from typing import Any

from bayesinv.arrays import as_number
from bayesinv.errors import InputError
from bayesinv.files.source import PathLike
from bayesinv.problem import Problem
from bayesinv.sampling.mh import TUNE, refusal, run_metropolis
from bayesinv.sampling.request import Draws, Request

__all__ = ["refusal", "run"]


def run(
    problem: Problem,
    request: Request,
    *,
    tune: int = TUNE,
    steps: int | None = None,
    informed: bool = True,
    start: Any = None,
    beta: float | None = None,
    cheap: Any = None,
    checkpoint: PathLike | None = None,
) -> Draws:
    """Propose `m + √(1 - β²) (x - m) + β ξ` with `ξ ~ N(0, C)`.

    `N(m, C)` is the Laplace approximation, or the prior if not `informed`. Left out, `beta` is tuned.
    """
    if beta is not None and not 0 < as_number(beta, "beta") <= 1:
        raise InputError(f"beta must be above 0 and at most 1; got {beta!r}. Leave it out to have it tuned.")
    angle = None if beta is None else math.asin(beta)
    return run_metropolis(problem, request, "pcn", tune, steps, informed, start, cheap, checkpoint, angle=angle)
