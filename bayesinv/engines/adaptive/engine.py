"""The engine for adaptive curves. Numba loads when it runs."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayesinv._core import memory
from bayesinv._core.arrays import EPS, as_count
from bayesinv._core.maxima import disagreement, find_maxima
from bayesinv._core.parallel import limit_cores
from bayesinv._core.parallel.cores import count_cores
from bayesinv._io.files.source import PathLike
from bayesinv.engines.base import Cost, Draws, Engine, Request
from bayesinv.engines.mcmc.chains import run_chains
from bayesinv.errors import warn
from bayesinv.problem import Problem


@dataclass(frozen=True, kw_only=True)
class ReversibleJump(Engine):
    """Birth, death, split, merge and random-walk moves of the terms of an `Adaptive` curve.

    The heights of the terms are integrated out of each move. The sampler is exact for every operator and noise, and
    fastest for a linear operator with Gaussian noise.

    Parameters
    ----------
    tune : the steps of the warm-up, which are dropped.
    moves : how many lie between two draws. By default the warm-up chooses, from how fast the chain mixes.
    checkpoint : a file to which the run is saved as it goes, and from which it continues.

    Examples
    --------
    >>> engine = bi.engines.ReversibleJump(moves=2000)
    """

    name = "adaptive"
    description: ClassVar[str] = "reversible-jump Markov chain Monte Carlo"
    references: ClassVar[tuple[str, ...]] = ("Green (1995), Biometrika 82, 711",)
    tune: int = 200
    moves: int | None = None
    checkpoint: PathLike | None = None

    def unsupported(self, problem: Problem) -> str | None:
        return "it needs priors.Adaptive on a 1-D grid" if problem.prior.atoms is None else None

    def cost(self, problem: Problem, request: Request) -> Cost:
        cells, readings = problem.grid.size, len(problem.data)
        rank = min(cells, readings)
        step = (self.moves or 350) * (4e-6 + 1e-8 * cells + 2e-10 * cells * rank)
        others = len(set(problem.unknowns) - {"prior_std", "noise_std"})
        evaluations = 2 * others + (0 if problem.is_linear and problem.noise.is_gaussian else 8)
        step += evaluations * (2e-4 + 5e-9 * cells * readings)
        steps = request.chains * (self.tune + request.draws * request.thin)
        return Cost(steps * step + 1e-9 * cells * readings * rank, 8.0 * cells * (5 * readings + 1000))

    def sample(self, problem: Problem, request: Request) -> Draws:
        from bayesinv.engines.adaptive.corrected import CorrectedKernel
        from bayesinv.engines.adaptive.kernel import JumpKernel

        moves = None if self.moves is None else as_count(self.moves, "moves")
        tune = as_count(self.tune, "tune", least=0)
        what = f"The dense operator of {len(problem.data)} readings and {problem.grid.size} cells"
        memory.require(self.cost(problem, request).bytes, what, "Use fewer cells, or average neighbouring readings.")
        is_exact = problem.is_linear and problem.noise.is_gaussian
        with limit_cores(1):
            kernel = (JumpKernel if is_exact else CorrectedKernel)(problem, tune, moves)
        own_cores = request.executor is None or isinstance(request.executor, int)
        is_compiled = is_exact and not kernel.walked
        threads = min(count_cores(request.executor), request.chains) if is_compiled and own_cores else 1
        with ExitStack() as stack:
            if threads > 1:  # they start at once, where processes would take longer than the run
                stack.enter_context(limit_cores(1))
                request = replace(request, executor=stack.enter_context(ThreadPoolExecutor(threads)))
            found = run_chains(
                problem, request, kernel, tune=tune, checkpoint=self.checkpoint, settings={"moves": moves}
            )
        _warn_of_limits(problem, kernel, found)
        return found


def _warn_of_limits(problem: Problem, kernel: Any, found: Draws) -> None:
    from bayesinv.priors.adaptive.curve_terms import MOST_ATOMS

    if (found.stats["peak_atoms"] + found.stats["box_atoms"]).max() >= MOST_ATOMS:
        warn(
            f"The curve has {MOST_ATOMS} peaks and steps, which is all that Adaptive allows, so some may be missing. "
            "Invert a part of the range at a time, or use priors.Matern or priors.Laplace."
        )
    chains, draws, size = found.x.shape
    some = np.asarray(found.x[:, :: -(-draws // 250)], dtype=float) - problem.prior.center
    counts = np.array([len(tops) for tops in find_maxima(some.reshape(-1, size))])
    if message := disagreement(counts.reshape(chains, -1)):
        warn(message)
    if kernel.is_exact:
        reduced = kernel.linear.first
        noise = float(np.median(found.values.get("noise_std", problem.known.get("noise_std", 1.0))))
        if 10 * EPS * (reduced.data @ reduced.data) > noise**2:
            warn(
                "The signal is so far above the noise that rounding disturbs the sampler, so its error bars are "
                "unreliable. If the data are simulated, add noise to them. If a bound is far from x, leave it out."
            )
