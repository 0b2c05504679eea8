"""How the readings scatter about the model's prediction."""

from bayesinv.noise.base import Noise
from bayesinv.noise.correlated import Correlated
from bayesinv.noise.gaussian import Gaussian
from bayesinv.noise.lognormal import LogNormal
from bayesinv.noise.poisson import Poisson
from bayesinv.noise.student import StudentT

__all__ = ["Correlated", "Gaussian", "LogNormal", "Noise", "Poisson", "StudentT"]
