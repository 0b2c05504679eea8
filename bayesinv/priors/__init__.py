"""What is known of `x` before the data."""

from bayesinv.lazy import exports
from bayesinv.priors.gaussian import Gaussian, Penalty
from bayesinv.priors.lognormal import LogNormal
from bayesinv.priors.matern import Matern
from bayesinv.priors.parameters import Parameters
from bayesinv.priors.smooth import Smooth

__all__ = ["Gaussian", "LogNormal", "Matern", "Parameters", "Penalty", "Smooth"]
__getattr__ = exports(
    __name__,
    {"Positive": "bounded", "Bounded": "bounded"} | dict.fromkeys(["TotalVariation", "Laplace", "Horseshoe"], "sparse"),
)
