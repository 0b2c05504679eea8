"""What is known of `x` before the data."""

from bayesinv.priors.adaptive import Adaptive
from bayesinv.priors.base import Prior
from bayesinv.priors.bounded import Bounded, Positive
from bayesinv.priors.constrained import Constrained
from bayesinv.priors.custom import Custom
from bayesinv.priors.gaussian import Gaussian, Penalty
from bayesinv.priors.lognormal import LogNormal
from bayesinv.priors.matern import Matern
from bayesinv.priors.parameters import Parameters
from bayesinv.priors.smooth import Smooth
from bayesinv.priors.sparse import Horseshoe, Laplace, TotalVariation

__all__ = [
    "Adaptive",
    "Bounded",
    "Constrained",
    "Custom",
    "Gaussian",
    "Horseshoe",
    "Laplace",
    "LogNormal",
    "Matern",
    "Parameters",
    "Penalty",
    "Positive",
    "Prior",
    "Smooth",
    "TotalVariation",
]
