"""The standard errors of the MAP estimate of a linear-Gaussian problem."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.scales import Values
from bayesinv._estimate import Estimate
from bayesinv.engines.auto import choose
from bayesinv.problem import Problem


def with_errors(estimate: Estimate) -> Estimate:
    """The estimate, with a `.std` and a `.cov` that are computed when they are first read."""
    return replace(estimate, curvature=_AtScales(estimate.problem, estimate.problem.known | dict(estimate.scales)))


@dataclass(frozen=True, eq=False)
class _AtScales:
    """The posterior with the scales of the noise and the prior held. An operator's parameters stay unknown."""

    problem: Problem
    values: Values

    @cached_property
    def _posterior(self) -> Any:
        prior, noise = self.problem.prior, self.problem.noise
        held = prior._with(hyperparameters=FrozenMap({name: float(self.values[name]) for name in prior.scales}))
        problem = self.problem._with(prior=held, noise=noise.fixed(self.values))
        return choose(problem).engine.posterior(problem, progress=False)

    def std(self) -> Array:
        return np.ravel(self._posterior.std)

    def covariance(self) -> Array | None:
        return self._posterior.covariance() if hasattr(self._posterior, "covariance") else None
