"""What either kind of regression hands to the result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.engines.gaussian.exact.posterior import Posterior
from bayesinv.subspace.system import Vector

# Enough to place the ends of a 95% band within about 2% of its half-width.
DRAWS = 4000


@dataclass(frozen=True)
class Spread:
    """The distribution of the coefficients, with `draws` as rows. `kind` says what constraints have done to it."""

    mean: Array
    covariance: Array
    draws: Array
    kind: str = "unconstrained"

    @staticmethod
    def of(draws: Array, kind: str) -> "Spread":
        return Spread(draws.mean(axis=0), np.atleast_2d(np.cov(draws, rowvar=False)), draws, kind)


@dataclass(frozen=True)
class Fit:
    """`x[j] = guess(j) + rows(j) @ coefficients`. `flags` holds the word and the sentence of each flag."""

    rows: Callable[[Array], Array]
    guess: Vector | None
    coefficients: Array
    spread: Spread
    gram: Array
    moment: Array
    noise_std: float
    flags: Mapping[str, str] = field(default_factory=dict)


def noise_level(result: Posterior) -> float:
    """The posterior root mean square of `noise_std`. Held at that, it gives `x` the variance that it has when free."""
    parts = ((weight, part.scales.nodes) for weight, part in result.mixture)
    return float(np.sqrt(sum(weight * nodes.weights @ nodes.noise_variance for weight, nodes in parts)))
