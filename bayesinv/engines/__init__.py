"""The ways of computing a posterior. `sample` chooses one, unless `method=` names it or is one of these."""

from bayesinv.engines.adaptive.engine import ReversibleJump
from bayesinv.engines.base import Cost, Draws, Engine, Request
from bayesinv.engines.density import LogDensity
from bayesinv.engines.gaussian.exact.engine import Exact
from bayesinv.engines.gaussian.perturbed.engine import Perturbed
from bayesinv.engines.gibbs.engine import Structured
from bayesinv.engines.laplace.engine import Laplace
from bayesinv.engines.mcmc.hmc import HMC
from bayesinv.engines.mcmc.mh import MH
from bayesinv.engines.mcmc.nuts import NUTS
from bayesinv.engines.mcmc.pcn import PCN
from bayesinv.engines.mcmc.smc import SMC
from bayesinv.engines.outliers.engine import ScaleMixture
from bayesinv.engines.variational.engine import Variational

__all__ = [
    "HMC",
    "MH",
    "NUTS",
    "PCN",
    "SMC",
    "Cost",
    "Draws",
    "Engine",
    "Exact",
    "Laplace",
    "LogDensity",
    "Perturbed",
    "Request",
    "ReversibleJump",
    "ScaleMixture",
    "Structured",
    "Variational",
]
