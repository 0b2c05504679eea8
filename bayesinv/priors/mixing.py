"""The sparse priors as scale mixtures of Gaussians, compiled for the Gibbs kernels. Importing it loads Numba."""

import math

from numpy.random import Generator

from bayesinv._core.linalg.compiling import compiled
from bayesinv.priors.sparse import EXPONENTIAL


@compiled
def draw_precision(mixing: int, size: float, rng: Generator) -> float:
    """A draw of `1/w` for a group of this `size`, in units of `prior_std`."""
    return _given_exponential(size, rng) if mixing == EXPONENTIAL else _given_half_cauchy(size, rng)


@compiled
def log_mixing(mixing: int, variance: float) -> float:
    """`ln(√w p(w))`, up to a constant: the log density of `√w`."""
    return math.log(variance) / 2 - variance if mixing == EXPONENTIAL else -math.log1p(variance)


@compiled
def _given_exponential(size: float, rng: Generator) -> float:
    """A draw of `1/w` for `p(w) ∝ w^-½ exp(-size²/2w - w)`: inverse Gaussian, in a form that is safe at small sizes."""
    c, square = size / math.sqrt(2), rng.standard_normal() ** 2 / 4
    w = c + square + math.sqrt(square * (square + 2 * c))
    return 1 / w if rng.random() * (w + c) <= w else w / c**2


@compiled
def _given_half_cauchy(size: float, rng: Generator) -> float:
    """A draw of `η = 1/λ²` for `p(η) ∝ exp(-uη) / (1 + η)`, `u = size²/2`, by rejection on each side of `η = 1/u`."""
    u = size**2 / 2
    below, above = math.log1p(1 / u), 1 / (math.e * (1 + u))
    while True:
        pick = rng.random() * (below + above)
        if pick < below:
            precision = math.expm1(below - pick)
            chance = math.exp(-u * precision)
        else:
            precision = (1 + rng.standard_exponential()) / u
            chance = (1 + 1 / u) / (1 + precision)
        if rng.random() < chance:
            return precision
