"""A problem as the classical methods see it: weighted least squares about a guess."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesinv._core.arrays import EPS, Array, as_array, one_of
from bayesinv._core.readings import Readings
from bayesinv.domains.base import on_grid
from bayesinv.engines.gaussian.factor.dense import check_proper
from bayesinv.engines.margins import refuse_margins
from bayesinv.errors import InputError
from bayesinv.noise.whitener import Diagonal, Weighted, Whitener
from bayesinv.operators.base import Operator
from bayesinv.operators.combine import Measured
from bayesinv.priors.base import GaussianPrior, Prior
from bayesinv.priors.gaussian import Gaussian, Penalty
from bayesinv.problem import Problem, as_problem


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """`A d ≈ b` for `d = x - x0`, where `A` and `b` carry the weights `W = level · whitener` of Tikhonov's convention.

    `data` is `y - operator @ x0`, not weighted. The errors in `b` are white, of size `noise` where that is known.
    """

    problem: Problem
    operator: Operator
    whitener: Whitener
    level: float
    data: Array
    x0: Array
    noise: float | None

    @classmethod
    def of(cls, problem: Problem, x0: Any = None, L: Any = None, about: Array | None = None) -> Self:
        """The system of a linear problem, or that of a nonlinear one linearized `about` a point.

        `x0` is by default zero, or the prior's mean where `L` (or a preconditioner) is `"prior"`.
        """
        if about is None and not isinstance(as_problem(problem).forward, Operator):
            raise InputError(
                "This method needs a fixed linear operator. For a nonlinear one use tikhonov or map_estimate. For one "
                "with unknown parameters use map_estimate, or compare, which fixes them where the posterior has them."
            )
        refuse_margins(problem, "This method")
        if x0 is None and isinstance(L, str):
            x0 = _own_prior(problem, L).center
        guess = on_grid(as_array(0.0 if x0 is None else x0, "x0"), problem.grid, "x0")
        operator, data = problem.operator(x=about), signal(problem)
        if about is not None:
            data = data - problem.predict(about) + operator.apply(about)
        data = data - operator.apply(guess) if guess.any() else data
        is_settled = problem.noise.whitener_scales and set(problem.noise.whitener_scales) <= set(problem.known)
        whitener = problem.weighting(problem.known if is_settled else None)
        level, known = whitener.level, problem.noise.is_gaussian and set(problem.noise.scales) <= set(problem.known)
        noise = level * problem.known.get("noise_std", 1.0) if known else None
        return cls(problem, operator, whitener, level, data, guess, noise)

    @cached_property
    def A(self) -> Operator:
        return self.operator if self.whitener.uniform else Weighted(self.operator, self.whitener, self.level)

    @cached_property
    def b(self) -> Array:
        return self.weigh(self.data)

    def weigh(self, readings: Array) -> Array:
        return readings if self.whitener.uniform else self.level * self.whitener.apply(readings)

    def residual(self, d: Array) -> Array:
        return np.asarray(self.b - self.A.apply(d))

    def keep(self, rows: Array) -> Self:
        """Only these rows of the weighted system."""
        operator = Measured(self.A, Readings(self.b.shape, rows))
        return replace(self, operator=operator, whitener=Diagonal(np.ones(len(rows))), level=1.0, data=self.b[rows])

    def perturbed(self, change: Array) -> Self:
        """The system for `b + change`."""
        return replace(self, data=self.data + self.whitener.from_white(change) / self.level)

    def known_noise(self, user: str, other_way: str = "") -> float:
        if self.noise is None:
            raise InputError(
                f"{user} needs the level of Gaussian noise, and the problem does not state it. Give it as "
                f"noise.Gaussian(std=...), for which regularize.estimate_noise offers a value{other_way}."
            )
        return self.noise

    def penalty(self, L: Any) -> GaussianPrior:
        """The Gaussian prior whose density at unit scale is `exp(-‖Lx‖²/2)`."""
        problem = self.problem
        if isinstance(L, str):
            return _own_prior(problem, L)
        prior = L if isinstance(L, Prior) else Gaussian() if L is None else Penalty(L)
        return _of_known_shape(prior.with_boundary(getattr(problem.forward, "boundary", None)).bind(problem.grid), "L")

    def check_seen(self, null: Array, accuracy: float = EPS) -> None:
        """Raise unless the data see every direction in the orthonormal columns of `null`."""
        if null.size:
            probes = np.random.default_rng(0).standard_normal((9, len(null))) / 3  # their images have the norm of A
            check_proper(self.A.apply(null.T).T, float(np.linalg.norm(self.A.apply(probes))), 10 * accuracy)


def _own_prior(problem: Problem, name: str) -> GaussianPrior:
    one_of(name, "name for L or the preconditioner", ["prior"])
    prior = problem.prior
    return _of_known_shape(prior if prior.constraints is None else prior.underlying, '"prior"')


def _of_known_shape(prior: Prior, name: str) -> GaussianPrior:
    shapes = [scale for key, scale in prior.scales.items() if key != "prior_std"]
    if prior.gaussian is None or not all(isinstance(scale, float) for scale in shapes):
        raise InputError(
            f"{name} stands for a Gaussian prior of known shape, and here it is {prior!r}. "
            "Give it one such as priors.Smooth() or priors.Matern(length=...), or pass a matrix."
        )
    return prior.gaussian


def signal(problem: Problem) -> Array:
    """The readings less their background."""
    if any(name.startswith("noise_background") for name in problem.noise.scales if name not in problem.known):
        raise InputError(
            "The classical methods cannot infer the noise's background. Give it as a number, or use compare, which "
            "takes it from the posterior."
        )
    return np.asarray(problem.data - problem.noise.offset(dict.fromkeys(problem.noise.scales, 1.0) | problem.known))


def each(function: Callable[[float], Any], parameters: Array) -> Array:
    """`function` at each parameter, as an array."""
    return np.array([function(p) for p in parameters])
