"""What is known of `x` before the data."""

from bayesinv.lazy import exports
from bayesinv.priors.gaussian import Gaussian, Penalty
from bayesinv.priors.matern import Matern
from bayesinv.priors.smooth import Smooth

__all__ = ["Gaussian", "Matern", "Penalty", "Smooth"]
__getattr__ = exports(
    __name__,
    {"Positive": "bounded", "Bounded": "bounded", "LogNormal": "lognormal", "Parameters": "parameters"}
    | dict.fromkeys(["TotalVariation", "Laplace", "Horseshoe"], "sparse"),
)
