"""The mode of any smooth posterior by Gauss-Newton steps, and the Laplace approximation about it."""

from bayesinv.engines.laplace.estimate import mode
from bayesinv.engines.laplace.laplace import fit_laplace

__all__ = ["fit_laplace", "mode"]
