"""Hamiltonian Monte Carlo on function space, for large models that have an adjoint."""

from dataclasses import dataclass
from typing import Any, ClassVar

from bayesinv._io.files.source import PathLike
from bayesinv.engines.base import Cost, Draws, Engine, Request
from bayesinv.engines.cost import general_cost
from bayesinv.engines.mcmc.mh import run_metropolis
from bayesinv.engines.target import obstacle
from bayesinv.problem import Problem


@dataclass(frozen=True, kw_only=True)
class HMC(Engine):
    """Hamiltonian Monte Carlo about the Laplace approximation, whose cost in solves holds as the mesh is refined.

    The Gaussian's part of each trajectory is a rotation, which is exact. Only the posterior's departure from that
    Gaussian is integrated in steps, each of one forward and one adjoint solve. The draws are exact.

    Parameters
    ----------
    tune : the draws of the warm-up, which sets the step.
    steps : the trajectories in one draw. By default the warm-up chooses.
    start : the `x` from which the search for the mode begins.
    checkpoint : a file to which the run is saved as it goes, and from which it continues.

    Examples
    --------
    >>> model = bi.operators.Nonlinear(np.exp, 2, adjoint=lambda x, v: np.exp(x) * v)
    >>> problem = bi.Problem(model, [1.0, 2.0], noise=bi.noise.Gaussian(std=0.1), prior=bi.priors.Gaussian(std=1))
    >>> idata = bi.sample(problem, 300, chains=1, method=bi.engines.HMC(tune=30), rng=0)
    """

    name = "hmc"
    description: ClassVar[str] = "Hamiltonian Monte Carlo on function space, preconditioned by a Laplace approximation"
    references: ClassVar[tuple[str, ...]] = (
        "Beskos, Pinski, Sanz-Serna and Stuart (2011), Stochastic Process. Appl. 121, 2201",
    )
    tune: int = 150
    steps: int | None = None
    start: Any = None
    checkpoint: PathLike | None = None

    def unsupported(self, problem: Problem) -> str | None:
        if problem.prior.is_structured:
            return "its trajectories cannot follow a bounded or non-smooth prior"
        return obstacle(problem, needs_gradient=True)

    def sample(self, problem: Problem, request: Request) -> Draws:
        return run_metropolis(problem, request, "hmc", self.tune, self.steps, True, self.start, None, self.checkpoint)

    def cost(self, problem: Problem, request: Request) -> Cost:
        sweeps = request.chains * (self.tune + request.draws * request.thin)
        return general_cost(problem, 20 * sweeps * (self.steps or 1), 4 * sweeps)
