"""A rough Gaussian for a posterior whose prior is truncated, non-smooth or opaque, so that its mode says little.

Each inequality becomes a Gaussian site by expectation propagation, each sparse coefficient gets the variance at which
its prior's slope balances, and the scales follow the evidence of the result. It only chooses coordinates.
"""

import math
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayesinv import _defaults as defaults
from bayesinv._core.arrays import Array, as_array, rms
from bayesinv._core.scales import Values
from bayesinv.domains.base import on_grid
from bayesinv.engines.propagation import Approximation, Coordinates, Sites
from bayesinv.engines.pymc.linearization import Linearization, at
from bayesinv.errors import ImproperPosteriorError, InputError
from bayesinv.operators.base import attempt
from bayesinv.priors.constraints import Constraints
from bayesinv.problem import Problem

_ROUNDS = 40


class Surrogate:
    """In the prior's `coordinates`, the prior makes the coefficients of the term `weighted` about normal.

    Their spread is `prior_std`, or for a prior that is neither Gaussian nor sparse, the `size` of `x`.
    """

    def __init__(self, prior: Any, size: float) -> None:
        self.prior, self.size, self.coordinates = prior, size, Coordinates(prior)
        self.sites, self.weighted = Sites(self.coordinates), self.coordinates.penalty

    def spread(self, values: Values) -> Any:
        return values["prior_std"] if self.prior.is_structured else self.size

    def solve(self, term: Array, std: float) -> Approximation:
        """Under the likelihood `exp(-½ ‖J z - r‖²)` of the term `[J r]`."""
        found = self.sites.solve([term, self.weighted / std])
        if found.is_singular:
            raise ImproperPosteriorError(
                "The posterior seems improper: the prior leaves a direction flat, such as the level, and the data do "
                "not see it. Use a proper prior, or remove an extra term that repeats it."
            )
        return found._replace(log_evidence=found.log_evidence - self.coordinates.rank * math.log(std))

    def refined(self, term: Array, std: float, rounds: int) -> Approximation:
        """The same, after some rounds of improvement of the variances of sparse coefficients, and of the sites."""
        mixture, penalty = self.prior.underlying.scale_mixture, self.coordinates.penalty
        for _ in range(rounds):
            found = self.solve(term, std)
            self.sites.update(*self.sites.marginals(found))
            if mixture is not None:
                squares = (penalty @ np.r_[found.mean, -1]) ** 2 + ((penalty[:, :-1] @ found.root) ** 2).sum(axis=1)
                sizes = np.sqrt(squares.reshape(mixture.parts, -1).sum(axis=0)) / std + 1e-6
                weights = np.sqrt(-mixture.shape_slope(sizes) / sizes)
                self.weighted = np.tile(weights, mixture.parts)[:, None] * penalty
        return self.solve(term, std)

    def inside(self, found: Approximation, x: Array) -> Array:
        """The mean of `x`, held a little inside the bounds; or under other inequalities, reached for from `x`."""
        own = self.coordinates
        mean, constraints = own.origin + own.basis @ found.mean, own.constraints
        if not constraints.is_box:
            return np.asarray(x + min(0.9 * constraints.reach(x, mean - x), 1.0) * (mean - x))
        lower, upper = constraints.lower, constraints.upper
        margin = np.minimum(0.1 * np.linalg.norm(own.basis @ found.root, axis=1), (upper - lower) / 4)
        return np.asarray(np.clip(mean, lower + margin, upper - margin))

    def likelihood(self, linearization: Linearization) -> Array:
        """The term `[J r]` of the linearized problem."""
        whitened = linearization.whitener.apply(linearization.jacobian.to_dense().T).T
        target = linearization.whitener.apply(linearization.data - linearization.predicted) + whitened @ (
            linearization.x - self.coordinates.origin
        )
        return np.column_stack([whitened @ self.coordinates.basis, target])


def size_of_x(problem: Problem) -> float:
    """Roughly how far `x` lies from the prior's centre."""

    def from_data() -> float:
        misfit = problem.weighting().apply(problem.data - problem.predict(problem.prior.center))
        return rms(misfit) / float(defaults.gain(problem, misfit))

    found = attempt(from_data)
    return found if found is not None and 0 < found < np.inf else rms(problem.prior.center) or 1.0


def _height(problem: Problem, x: Array, values: Values) -> float:
    """The log likelihood, and minus infinity where the prior rules `x` out."""

    def evaluate() -> float:
        own = at(problem, x, values).values
        return float(problem.noise.log_density(problem.data, problem.predict(x, own), own))

    found = attempt(evaluate)
    if found is None or not np.isfinite(found):
        return -np.inf
    is_opaque = not (problem.prior.underlying.gaussian or problem.prior.is_structured)
    return -np.inf if is_opaque and not problem.prior.log_density(np.array(x), values) > -np.inf else found


def first_guess(problem: Problem, start: Any) -> Linearization:
    """At `start`, or else at the best of some even levels inside the constraints; and at the starting scales."""
    values = problem.known | dict(problem.start)
    center = np.array(problem.prior.center)
    constraints = problem.prior.constraints or Constraints.none(len(center))
    if start is not None:
        trials = [on_grid(as_array(start, "start"), problem.grid, "start")]
        if not constraints.contains(trials[0]):
            raise InputError("start lies outside the prior's bounds or constraints. Move it inside.")
    else:
        trials = []
        for level in (values.get("prior_std") or size_of_x(problem)) * np.geomspace(1e-4, 1e4, 17):
            shifts = (0, level, -level) if constraints.is_box else (0,)
            trials += [constraints.inward(center + shift, level) for shift in shifts]
    heights = [_height(problem, x, values) for x in trials]
    if max(heights) == -np.inf:
        raise InputError(
            "The forward model fails, or the data or the prior rule x out, at every x that was tried first. Pass a "
            "start= at which it works."
        )
    return at(problem, trials[int(np.argmax(heights))], values)


def fit(problem: Problem, start: Any) -> tuple[Linearization, Surrogate]:
    """Linearize, improve the Gaussian and move the scales, in turns, until little changes."""
    linearization, surrogate = first_guess(problem, start), Surrogate(problem.prior, size_of_x(problem))
    for turn in range(_ROUNDS):
        before = linearization
        values = {name: value for name, value in linearization.values.items() if name not in problem.extras}
        found = surrogate.refined(surrogate.likelihood(linearization), surrogate.spread(values), 3)
        step, height = (
            surrogate.inside(found, linearization.x) - linearization.x,
            _height(problem, linearization.x, values),
        )
        moved = linearization.whitener.apply(linearization.jacobian.apply(step))
        slope = linearization.whitener.apply(linearization.data - linearization.predicted) @ moved
        for length in 0.5 ** np.arange(20):  # the likelihood may fall, if no faster than its linearization says
            promised = length * slope - 0.5 * length**2 * (moved @ moved)
            if (
                _height(problem, linearization.x + length * step, values)
                > height + min(1e-3 * promised, 2 * promised) - 1
            ):
                linearization = at(problem, linearization.x + length * step, values)
                break
        settled = (
            np.abs(step)
            <= 0.2 * np.linalg.norm(surrogate.coordinates.basis @ found.root, axis=1) + 1e-12 * rms(linearization.x)
        ).all()
        if problem.unknowns and (turn > 4 or settled):
            linearization = _with_scales(linearization, surrogate)
        frees = [p.to_free([linearization.values[k], before.values[k]]) for k, p in problem.unknowns.items()]
        if turn > 1 and settled and all(np.ptp(pair) < 0.03 for pair in frees):
            break
    return linearization, surrogate


def _with_scales(linearization: Linearization, surrogate: Surrogate) -> Linearization:
    """A few steps towards the peak of the surrogate's evidence."""
    problem, unknowns = linearization.problem, linearization.problem.unknowns

    def moved(free: Array) -> Linearization:
        values = {name: float(p.from_free(own)) for (name, p), own in zip(unknowns.items(), free, strict=True)}
        return at(problem, linearization.x, values)

    def height(free: Array) -> float:
        here = moved(free)
        std, misfit = surrogate.spread(here.values), here.whitener.apply(here.data - here.predicted)
        found = surrogate.solve(surrogate.likelihood(here), std).log_evidence + 0.5 * (misfit @ misfit)
        found += float(problem.noise.log_density(problem.data, problem.predict(here.x, here.values), here.values))
        if not problem.prior.is_structured:
            found += float(problem.prior.log_density(np.array(here.x), here.values))
        elif problem.prior.constraints is not None:
            found -= float(surrogate.prior.log_mass(std))
        return float(found + sum(p.free_logpdf(own) for p, own in zip(unknowns.values(), free, strict=True)))

    def depth(free: Array) -> float:
        found = attempt(height, free)
        return -found if found is not None and np.isfinite(found) else 1e300

    free = np.array([p.to_free(linearization.values[name]) for name, p in unknowns.items()])
    box = list(zip(free - 1.5, free + 1.5, strict=True))
    with np.errstate(all="ignore"):
        best = minimize(depth, free, method="L-BFGS-B", bounds=box, options={"eps": 1e-5, "maxiter": 3, "maxls": 6})
    return moved(best.x) if np.isfinite(best.x).all() else linearization
