"""A rough Gaussian for a posterior with bounds or corners, whose mode says little of its shape.

Each bound becomes a Gaussian reading by expectation propagation, each sparse coefficient gets the variance at which its
prior's slope balances, and the scales follow the evidence of the result. It only chooses coordinates.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from bayesinv._core.arrays import Array, as_array, dense
from bayesinv._core.linalg.tilting import log_between
from bayesinv._core.scales import LOG_2PI, Values
from bayesinv.domains.grid import on_grid
from bayesinv.engines.pymc.linearization import Guide, at
from bayesinv.errors import ImproperPosteriorError, InputError
from bayesinv.operators.base import attempt
from bayesinv.priors.bounded import Bounded
from bayesinv.priors.sparse import SparsePrior
from bayesinv.problem import Problem

_ROUNDS = 40


def bounds_of(prior: Any) -> tuple[Array, Array]:
    """The lower and upper bound of each cell."""
    everywhere = np.full(prior.grid.size, np.inf)
    return prior.bounds if isinstance(prior, Bounded) else (-everywhere, everywhere)


@dataclass(frozen=True)
class Solution:
    """The coefficients are `mean + root @ w`, with `w` standard normal."""

    mean: Array
    root: Array
    log_evidence: float


class Surrogate:
    """`x = center + basis @ ξ`, where the prior makes `rows @ ξ` about normal, with the spread `prior_std`."""

    def __init__(self, prior: Bounded | SparsePrior) -> None:
        self.prior, self.base = prior, prior.base if isinstance(prior, Bounded) else prior
        self.center, (self.lower, self.upper) = np.array(self.base.center), bounds_of(prior)
        if isinstance(self.base, SparsePrior):
            self.basis, self.rank = np.eye(len(self.center)), self.base.rank
            self.penalty = dense(self.base.penalty)
        else:
            root = self.base.root()
            self.basis, self.rank = np.hstack([root.matrix, root.null]), root.basis.shape[-1]
            self.penalty = np.eye(self.rank, self.basis.shape[1])
        self.rows = self.penalty
        self.sites = np.zeros((2, len(self.center)))  # each bound's precision, and that times its mean

    def solve(self, design: Array, target: Array, std: float) -> Solution:
        """Under the likelihood `exp(-½ ‖design @ ξ - target‖²)`."""
        used, size = self.sites[0] > 0, self.basis.shape[1]
        roots = np.sqrt(self.sites[0, used])
        matrix = np.vstack([design, self.rows / std, roots[:, None] * self.basis[used], np.zeros((size + 1, size))])
        right = np.r_[target, np.zeros(len(self.rows)), self.sites[1, used] / roots, np.zeros(size + 1)]
        triangle = np.linalg.qr(np.column_stack([matrix, right]), mode="r")
        pivots = np.abs(triangle.diagonal()[:size])
        if not (pivots > 1e-14 * np.linalg.norm(triangle[:, :size], axis=0)).all():
            raise ImproperPosteriorError(
                "The posterior seems improper: the prior leaves a direction flat, such as the level, and the data do "
                "not see it. Use a proper prior, or remove an extra term that repeats it."
            )
        root = solve_triangular(triangle[:size, :size], np.eye(size))
        log_evidence = -0.5 * triangle[size, size] ** 2 - np.log(pivots).sum() - self.rank * math.log(std)
        return Solution(root @ triangle[:size, size], root, float(log_evidence))

    def refine(self, solution: Solution, std: float) -> None:
        """One round of improvement of the variances of sparse coefficients, and of the bounds' readings."""
        if isinstance(self.base, SparsePrior):
            squares = (self.penalty @ solution.mean) ** 2 + ((self.penalty @ solution.root) ** 2).sum(axis=1)
            sizes = np.sqrt(squares.reshape(self.base.parts, -1).sum(axis=0)) / std + 1e-6
            weights = np.sqrt(-shape_slope(self.base, sizes) / sizes)
            self.rows = np.tile(weights, self.base.parts)[:, None] * self.penalty
        mean, root = self.basis @ solution.mean, self.basis @ solution.root
        covariance = root @ root.T
        for i in np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper)):
            variance = covariance[i, i]
            if not variance * (1 - variance * self.sites[0, i]) > 0:
                continue
            precision, pull = 1 / variance - self.sites[0, i], mean[i] / variance - self.sites[1, i]
            ends = (np.array([self.lower[i], self.upper[i]]) - self.center[i] - pull / precision) * precision**0.5
            shift, share = _cut_normal(*ends)
            site = precision * (1 / share - 1), (pull + shift * precision**0.5) / share - pull
            change = site - self.sites[:, i]
            if share < 0.999 or self.sites[0, i]:
                column = covariance[i] / (1 + change[0] * variance)
                mean += column * (change[1] - change[0] * mean[i])
                covariance -= np.outer(change[0] * column, covariance[i])
                self.sites[:, i] = site

    def inside(self, solution: Solution) -> Array:
        """The mean of `x`, held a little inside the bounds."""
        margin = np.minimum(0.1 * np.linalg.norm(self.basis @ solution.root, axis=1), (self.upper - self.lower) / 4)
        return np.asarray(np.clip(self.center + self.basis @ solution.mean, self.lower + margin, self.upper - margin))

    def likelihood(self, guide: Guide) -> tuple[Array, Array]:
        """The design and the target of the linearized problem."""
        whitened = guide.whitener.apply(guide.jacobian.to_dense().T).T
        return whitened @ self.basis, guide.whitener.apply(guide.data - guide.predicted) + whitened @ (
            guide.x - self.center
        )


def shape_slope(prior: SparsePrior, sizes: Array) -> Array:
    """The derivative of `log_shape`."""
    return np.asarray((prior.log_shape(sizes * (1 + 1e-5)) - prior.log_shape(sizes * (1 - 1e-5))) / (2e-5 * sizes))


def _cut_normal(a: float, b: float) -> tuple[float, float]:
    """The mean and variance of a standard normal number between `a` and `b`, to a few digits."""
    if b - a < 1e-2 / (1 + min(abs(a), abs(b))):
        return (a + b) / 2, (b - a) ** 2 / 12
    if max(a, -b) > 30:  # an exponential tail
        rate = max(a, -b) + 2 / (b - a)
        return (a + 1 / rate if a > 0 else b - 1 / rate), 1 / (max(a, -b) ** 2 + 12 / (b - a) ** 2)
    a, b, log_mass = max(a, -1e3), min(b, 1e3), float(log_between(np.array(a), np.array(b)))
    at_a, at_b = (math.exp(-0.5 * (end**2 + LOG_2PI) - log_mass) for end in (a, b))
    return at_a - at_b, min(max(1 + a * at_a - b * at_b - (at_a - at_b) ** 2, 1e-3 * min(b - a, 0.03) ** 2), 1.0)


def _log_likelihood(problem: Problem, x: Array, values: Values) -> float:
    def evaluate() -> float:
        own = at(problem, x, values).values
        return float(problem.noise.log_density(problem.data, problem.predict(x, own), own))

    found = attempt(evaluate)
    return found if found is not None and np.isfinite(found) else -np.inf


def first_guess(problem: Problem, start: Any) -> Guide:
    """The guide at `start`, or else at the best of some even levels inside the bounds, and at the starting scales."""
    values = problem.known | dict(problem.start)
    (lower, upper), center = bounds_of(problem.prior), np.array(problem.prior.center)
    if start is not None:
        trials = [on_grid(as_array(start, "start"), problem.grid, "start")]
        if not ((lower <= trials[0]) & (trials[0] <= upper)).all():
            raise InputError("start lies outside the prior's bounds. Move it inside.")
    else:
        trials = []
        for level in values["prior_std"] * np.geomspace(1e-4, 1e4, 17):
            margin = np.minimum(level, (upper - lower) / 2)
            trials += [np.clip(center + shift, lower + margin, upper - margin) for shift in (0, level, -level)]
    heights = [_log_likelihood(problem, x, values) for x in trials]
    if max(heights) == -np.inf:
        raise InputError(
            "The forward model fails, or makes the data impossible, at every x that was tried first. Pass a start= "
            "at which it works."
        )
    return at(problem, trials[int(np.argmax(heights))], values)


def fit(problem: Problem, start: Any) -> tuple[Guide, Surrogate]:
    """Linearize, improve the Gaussian and move the scales, in turns, until little changes."""
    assert isinstance(problem.prior, Bounded | SparsePrior)
    guide, surrogate = first_guess(problem, start), Surrogate(problem.prior)
    for turn in range(_ROUNDS):
        (design, target), before = surrogate.likelihood(guide), guide
        values = {name: value for name, value in guide.values.items() if name not in problem.extras}
        for _ in range(2):
            surrogate.refine(surrogate.solve(design, target, values["prior_std"]), values["prior_std"])
        solution = surrogate.solve(design, target, values["prior_std"])
        step, height = surrogate.inside(solution) - guide.x, _log_likelihood(problem, guide.x, values)
        moved = guide.whitener.apply(guide.jacobian.apply(step))
        pull = guide.whitener.apply(guide.data - guide.predicted) @ moved
        for share in 0.5 ** np.arange(20):  # the likelihood may fall, if no faster than its linearization says
            promised = share * pull - 0.5 * share**2 * (moved @ moved)
            if (
                _log_likelihood(problem, guide.x + share * step, values)
                > height + min(1e-3 * promised, 2 * promised) - 1
            ):
                guide = at(problem, guide.x + share * step, values)
                break
        settled = (np.abs(step) <= 0.2 * np.linalg.norm(surrogate.basis @ solution.root, axis=1)).all()
        if problem.unknowns and (turn > 4 or settled):
            guide = _with_scales(guide, surrogate)
        frees = [p.to_free([guide.values[k], before.values[k]]) for k, p in problem.unknowns.items()]
        if turn > 1 and settled and all(np.ptp(pair) < 0.03 for pair in frees):
            break
    return guide, surrogate


def _with_scales(guide: Guide, surrogate: Surrogate) -> Guide:
    """A few steps towards the peak of the surrogate's evidence."""
    problem, unknowns = guide.problem, guide.problem.unknowns

    def moved(free: Array) -> Guide:
        values = {name: float(p.from_free(own)) for (name, p), own in zip(unknowns.items(), free, strict=True)}
        return at(problem, guide.x, values)

    def height(free: Array) -> float:
        here = moved(free)
        std, pull = here.values["prior_std"], here.whitener.apply(here.data - here.predicted)
        found = surrogate.solve(*surrogate.likelihood(here), std).log_evidence + 0.5 * (pull @ pull)
        found += float(problem.noise.log_density(problem.data, problem.predict(here.x, here.values), here.values))
        found -= float(problem.prior.log_mass(std)) if isinstance(problem.prior, Bounded) else 0.0
        return float(found + sum(p.free_logpdf(own) for p, own in zip(unknowns.values(), free, strict=True)))

    def depth(free: Array) -> float:
        found = attempt(height, free)
        return -found if found is not None and np.isfinite(found) else 1e300

    free = np.array([p.to_free(guide.values[name]) for name, p in unknowns.items()])
    box = list(zip(free - 1.5, free + 1.5, strict=True))
    with np.errstate(all="ignore"):
        best = minimize(depth, free, method="L-BFGS-B", bounds=box, options={"eps": 1e-5, "maxiter": 3, "maxls": 6})
    return moved(best.x) if np.isfinite(best.x).all() else guide
