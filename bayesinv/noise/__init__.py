"""How the readings scatter about the model's prediction."""

from bayesinv.noise.gaussian import Gaussian

__all__ = ["Gaussian"]
