"""The engine for linear problems with a Gaussian prior and heavy-tailed noise."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array, as_count
from bayesinv._core.parallel import limit_cores
from bayesinv._core.seeds import stream
from bayesinv._io.files.source import PathLike
from bayesinv.engines.base import Cost, Draws, Engine, Request
from bayesinv.engines.gaussian.factor.choose import factorize
from bayesinv.engines.mcmc.chains import Kernel, State, run_chains
from bayesinv.engines.outliers.proposals import Proposals
from bayesinv.engines.outliers.sweeps import Gibbs, Walk
from bayesinv.operators.base import Operator
from bayesinv.problem import Problem

_MOST_CELLS, _MOST_ENTRIES = 800, 2**25  # every sweep forms and factors the normal equations
_PILOT = 3000  # the purpose of the pilot chain's random stream
_ROUNDS = (28, 40, 100, 300)  # its sweeps. It ends early once the proposals are good.
_SHORT = 50  # a round of fewer sweeps says too little of the hyperparameters' spread
_EXCELLENT, _GOOD, _USEFUL = 0.6, 0.45, 0.25  # their acceptance
_TOLERANCE = 3e-3  # of their closed form


@dataclass(frozen=True, kw_only=True)
class ScaleMixture(Engine):
    """For `noise.StudentT`, which is Gaussian given each reading's weight, on a linear problem with a Gaussian prior.

    A Gibbs sampler draws the weights, and then the scales and `x` given them. Where the readings are many for each
    degree of freedom, most steps are cheaper Metropolis proposals from the closed form of a fitted Gaussian likelihood.

    Parameters
    ----------
    tune : the sweeps that each chain drops. By default 100, or 2 where it starts from such a proposal.
    checkpoint : a file that the run is saved to as it goes, and continues from.

    Examples
    --------
    >>> problem = bi.gallery.gravity(8, rng=0).replace(noise=bi.noise.StudentT())
    >>> bi.explain(problem).engine
    """

    name = "scale_mixture"
    description = "Gibbs sampling of the noise as a scale mixture of Gaussians, with Metropolis steps"
    references = ("Andrews and Mallows (1974), Journal of the Royal Statistical Society B 36, 99",)
    tune: int | None = None
    checkpoint: PathLike | None = None

    def unsupported(self, problem: Problem) -> str | None:
        if problem.noise.is_gaussian or not problem.noise.is_scale_mixture:
            return "it needs Student's t noise"
        if not isinstance(problem.forward, Operator) or problem.prior.gaussian is None:
            return "it needs a linear operator with no unknown parameters, and a Gaussian prior"
        if set(problem.prior.scales) & set(problem.unknowns) - {"prior_std", "prior_length"}:
            return "the prior may have no unknowns but its std and one length"
        if problem.grid.size > _MOST_CELLS or problem.grid.size * len(problem.data) > _MOST_ENTRIES:
            return f"it takes at most {_MOST_CELLS} cells, and an operator of {_MOST_ENTRIES:.1e} entries"
        return None

    def sample(self, problem: Problem, request: Request) -> Draws:
        tune = None if self.tune is None else as_count(self.tune, "tune", least=0)
        with limit_cores(1):
            kernel = ScaleMixtureKernel(problem, stream(request.seed, _PILOT))
        proposals = kernel.proposals
        tune = (2 if kernel.is_quick else 100) if tune is None else tune
        found = run_chains(problem, request, kernel, tune=tune, checkpoint=self.checkpoint)
        details = {**found.details, "proposals_accepted": proposals.acceptance if proposals else 0.0}
        return replace(found, tolerance=proposals.mixture.tolerance if proposals else 0.0, details=details)

    def cost(self, problem: Problem, request: Request) -> Cost:
        m, n = len(problem.data), problem.grid.size
        steps = request.chains * request.draws * request.thin
        sweep = 1e-3 + 2e-7 * m + (m * n**2 + 15 * n**3) / 2e10
        sweeps = 70 + steps / 100 if m >= 4 * n else sum(_ROUNDS) + 100 * request.chains + 2 * steps
        return Cost(0.2 + sweeps * sweep + steps * m * (2e-8 + n / 1e10), 8.0 * n * (4 * m + 60 * n))


class ScaleMixtureKernel(Kernel):
    """Each step is a proposal, if those are useful; and every `period`-th step is a Gibbs sweep too.

    The true likelihood has heavier tails than the proposals, and a chain that is in them accepts few. So there it also
    makes Gibbs moves, which are rejected if they leave the tails: that keeps the posterior invariant, and soon leads
    to a state that proposals can replace.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.gibbs = gibbs = Gibbs(problem)
        length = problem.start.get("prior_length")
        if problem.extras or gibbs.prior.root(length).null.size:  # it raises if the posterior is improper
            factorize(problem.operator(), problem.weighting(), gibbs.prior, length)
        state, self.walk = gibbs.start(rng), gibbs.first_walk()
        gibbs.climb(state, rng, self.walk)
        for count in _ROUNDS:
            t, x = self._pilot(state, count, rng)
            proposals = Proposals(gibbs, t, x, rng)
            acceptance = proposals.acceptance if proposals.mixture.tolerance <= _TOLERANCE else 0.0
            if acceptance > (_EXCELLENT if count == _ROUNDS[0] else _GOOD):
                break
            if count == _ROUNDS[0]:  # the closed form finds the prior's scales at once, where the pilot must walk
                state = {"t": proposals.starts[0][0], "x": proposals.starts[1][0]}
            if count > _SHORT:
                self.walk = Walk.fitted(t[:, gibbs.collapsed.index], gibbs.precision / 2)
        self.proposals = proposals if acceptance > _USEFUL else None
        self.is_quick = acceptance > _GOOD
        self.period = 200 if acceptance > _EXCELLENT else 20 if self.is_quick else 2 if self.proposals else 1
        self.block = 1000 if self.is_quick else 100

    def _pilot(self, state: State, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Rows of `t` and `x` from some sweeps."""
        rows = []
        for _ in range(count):
            self.gibbs.sweep(state, rng, self.walk, 2 if count > _SHORT else 1)
            rows.append((state["t"], state["x"]))
        t, x = zip(*rows, strict=True)
        return np.array(t), np.array(x)

    def start(self, rng: np.random.Generator) -> State:
        if self.proposals is None or not self.is_quick:
            state = self.gibbs.start(rng)
            self.gibbs.climb(state, rng, self.gibbs.first_walk())
            return state
        t, x = self.proposals.starts
        row = rng.integers(len(t))
        return {"t": t[row], "x": x[row]}

    def warm(self, state: State, rng: np.random.Generator, steps: range) -> None:
        for _ in steps:
            self._sweep(state, rng)

    def _sweep(self, state: State, rng: np.random.Generator) -> None:
        for _ in range(1 if self.proposals else 2):
            self.gibbs.sweep(state, rng, self.walk, 1 if self.is_quick else 2)

    def draw(self, state: State, rng: np.random.Generator, count: int, thin: int) -> Mapping[str, Any]:
        steps, proposals, problem = count * thin, self.proposals, self.gibbs.problem
        if proposals:
            t, x = proposals.draw(steps, rng)
            logs, slack = proposals.log_weights(t, x), rng.exponential(size=steps)
        rows, height = [], None
        for step in range(steps):
            if proposals:
                if height is None:
                    height = proposals.log_weights(state["t"][None], state["x"][None])[0]
                if logs[step] + slack[step] > height:
                    state["t"], state["x"], height = t[step], x[step], logs[step]
                if height > proposals.tail and self.is_quick:
                    moved = self.gibbs.redraw(state["t"], state["x"], rng)
                    if (rival := proposals.log_weights(state["t"][None], moved[None])[0]) > proposals.tail:
                        state["x"], height = moved, rival
            if (step + 1) % self.period == 0:
                self._sweep(state, rng)
                height = None
            rows.append((state["t"], state["x"]))
        t, x = (np.array(column) for column in zip(*rows[thin - 1 :: thin], strict=True))
        found = {name: column[:, 0] for name, column in self.gibbs.all.values(t).items()}
        n = problem.grid.size
        return {"x": x[:, :n], **found, **dict(zip(problem.extras, x[:, n:].T, strict=True))}
