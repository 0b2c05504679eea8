"""The fixed-point iteration: solve for the mean and a few draws, then let every factor follow them."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesinv._core.arrays import Array, rms
from bayesinv._core.seeds import stream
from bayesinv.engines.variational.bounds import Sites
from bayesinv.engines.variational.likelihood import DataTerm, Likelihood, first_guess
from bayesinv.engines.variational.penalties import penalty_kind
from bayesinv.engines.variational.products import SINGLE
from bayesinv.engines.variational.terms import MOST_STEPS, Precision
from bayesinv.errors import ImproperPosteriorError
from bayesinv.problem import Problem

_FEWEST_ROUNDS = 16
MOST_ROUNDS = 200
_BLOCK = 4  # rounds whose means are averaged
_ROUGH = 0.1  # the tolerance of the solves within a round
_ROUGHER = 0.2  # that for the mean of a volume, whose last digit would take most of the time
_CLOSE = 0.04  # that of a solve whose residuals are wanted
_FINE = 0.015  # a step of the mean that is smaller than this many stds is solved for less accurately
_NOVELTY = 0.4  # the weight of a round's draws against all earlier ones, until it starts to fall
_VALUES = 2**15  # in the draws of one round, at least
_FREE = 0.25  # the share of the readings that must be left over to measure the noise
_SETTLED = 0.15  # stds by which the mean may move from one block to the next


@dataclass(frozen=True, eq=False)
class Fit:
    """The Gaussian of the `mean` and the covariance `unit² precision⁻¹`.

    `scales` holds the unknown scales, and `log_stds` the stds of their logarithms. `flags` are reasons for doubt.
    """

    mean: Array
    unit: float
    precision: Precision
    scales: dict[str, float]
    log_stds: dict[str, float]
    rounds: int
    flags: tuple[str, ...]


class Iteration:
    """The state between rounds. `mean` is in units of `unit`, and `products` the most that a round's draws took."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.rng = problem, stream(seed, 1)
        self.likelihood = Likelihood(problem)
        kind = penalty_kind(problem)
        assert kind is not None
        self.penalty = penalty = kind(problem)
        _check_proper(self.likelihood, penalty.null)
        start, self.unit = first_guess(self.likelihood, penalty.center, penalty.null)
        self.mean, self.likelihood.unit = start / self.unit, self.unit
        penalty.start(self.unit)
        bounds = problem.prior.constraints
        self.sites = None
        if bounds is not None:
            self.sites = Sites(bounds.lower / self.unit, bounds.upper / self.unit, problem.grid.shape)
        self.predicted = self.likelihood.operator.apply(start)
        self.count = int(np.clip(round(_VALUES / problem.grid.size), 1, 64))
        self.rounds = self.steps = self.products = 0
        self.spread = self.free = self.determined = 0.0
        self._first: tuple[DataTerm, Array] | None = None

    def data_term(self) -> tuple[DataTerm, Array]:
        """With its diagonal, which under Gaussian noise only changes by a factor."""
        term = self.likelihood.term()
        if self._first is None or not self.problem.noise.is_gaussian:
            self._first = term, term.diagonal
        return term, (term.factor / self._first[0].factor) ** 2 * self._first[1]

    def advance(self) -> None:
        """One round."""
        data, diagonal = self.data_term()
        terms = [data.as_term(diagonal), *self.penalty.terms()]
        rest = Precision(terms, 0 if self.sites else self.products)
        errors = data.errors(self.count, self.rng)
        noise = data.backward(errors) + sum(term.noise(self.count, self.rng) for term in terms[1:])
        force = self.likelihood.force(self.predicted) + self.penalty.force(self.mean)
        precision = rest
        if self.sites:
            precision = Precision([*terms, self.sites.term()], self.products)
            white = self.rng.standard_normal(noise.shape, SINGLE)
            noise += np.sqrt(self.sites.precision) * white
            force += self.sites.force(self.mean)
        deviations, steps = precision.solve(noise, _ROUGH)
        self.products = max(self.products, steps * self.count)
        self.precision, self.spread = precision, rms(precision.norms(deviations))
        tolerance = _ROUGHER if self.problem.grid.dimension > 2 else _ROUGH
        (change,), self.steps = precision.solve(force[None], tolerance, _FINE * self.spread)
        self.mean = self.mean + change
        self.predicted = self.likelihood.operator.apply(self.unit * self.mean)

        novelty = 1.0 if self.rounds < 3 else min(_NOVELTY, _NOVELTY * _FEWEST_ROUNDS / self.rounds)
        explained, self.free = _shares(data.forward(deviations), errors)
        self.determined = self.penalty.strength * explained - self.penalty.null.shape[1]
        if self.sites:
            self.determined += float(np.mean(deviations**2, axis=0) @ self.sites.precision)
            self.sites.refit(self.mean, deviations, white, rest.diagonal, novelty)
        self.determined = max(self.determined, 0.1)
        self.likelihood.refit(self.predicted, self.free)
        self.penalty.refit(self.mean, deviations, self.determined, novelty)
        self.rounds += 1

    def pulls(self) -> Array:
        """Two rows: the squared gradient of the log likelihood, and what it is by chance under the approximation.

        Near a bound the data pull for another reason, so there both rows are the second.
        """
        data, diagonal = self.data_term()
        rest = [*self.penalty.terms(), *([self.sites.term()] if self.sites else [])]
        errors = data.errors(count := max(self.count, 2), self.rng)
        noise = data.backward(errors) + sum(term.noise(count, self.rng) for term in rest)
        deviations = Precision([data.as_term(diagonal), *rest], self.products).solve(noise, _CLOSE)[0]
        chance = np.mean(data.backward(errors - data.forward(deviations)) ** 2, axis=0)
        found = self.likelihood.force(self.predicted) ** 2
        return np.array([np.where(self.sites.is_clear, found, chance) if self.sites else found, chance], SINGLE)


def _shares(images: Array, errors: Array) -> tuple[float, float]:
    """How many directions of the data the fit explains, and how many it leaves free.

    `images` are the readings of draws, and `errors` the perturbations of the data that made them. Each number is a mean
    square, and their sum is known, so the smaller one is measured, which keeps its relative error small.
    """
    count, size = errors.shape
    explained, free = (float(np.sum(rows**2, dtype=float)) / count for rows in (images, errors - images))
    return (explained, size - explained) if explained < free else (size - free, free)


def fit(problem: Problem, seed: int, advance: Callable[[float], None]) -> Fit:
    """`advance` is told of each further fraction of the work that is expected."""
    state = Iteration(problem, seed)
    means: deque[Array] = deque(maxlen=2)
    counts: deque[float] = deque(maxlen=2)
    flags, done = [], 0.0
    while True:
        mean, count = np.zeros(problem.grid.size), 0.0
        for _ in range(_BLOCK):
            state.advance()
            mean += (state.sites.mean if state.sites else state.mean) / _BLOCK
            count += state.determined / _BLOCK
            step = min(1 / (_FEWEST_ROUNDS + _BLOCK), (1 - done) / _BLOCK)
            done += step
            advance(step)
        means.append(mean)
        counts.append(count)
        drift = float(state.precision.norms((means[0] - mean)[None])[0]) / state.spread if len(means) > 1 else np.inf
        is_steady = abs(counts[0] - count) < 0.03 * count + np.sqrt(count)
        if state.rounds >= _FEWEST_ROUNDS and drift < _SETTLED and is_steady:
            break
        if state.rounds >= MOST_ROUNDS:
            flags.append(
                f"The variational iteration had not settled after {MOST_ROUNDS} rounds: the mean still moved by "
                f"{drift:.2g} of its std in the last {_BLOCK}. State the noise level, or check the operator."
            )
            break
    advance(1 - done)
    if state.steps >= MOST_STEPS:
        flags.append(UNSOLVED)
    data, diagonal = state.data_term()
    terms = [
        data.as_term(diagonal),
        *state.penalty.curvatures(state.mean, diagonal, state.pulls),
        *([state.sites.term()] if state.sites else []),
    ]
    free = max(state.free, 1.0)
    scales = {"noise_std": state.likelihood.std, "prior_std": state.penalty.std}
    log_stds = {"noise_std": (2 * free) ** -0.5, "prior_std": (state.penalty.degree * max(count, 1.0)) ** -0.5}
    unknown = {name: scales[name] for name in problem.unknowns}
    if "noise_std" in unknown and (share := state.free / len(problem.data)) < _FREE:
        flags.append(
            f"The noise cannot be told from detail in x, since the fit follows {1 - share:.0%} of the readings. The "
            f"fitted noise_std, {state.likelihood.std:.2g}, and the error bars may be far too small. State the noise "
            "level, with noise.Gaussian(std=...)."
        )
    precision = Precision(terms, state.products)
    return Fit(state.unit * mean, state.unit, precision, unknown, log_stds, state.rounds, tuple(flags))


UNSOLVED = (
    f"Conjugate gradients had not converged after {MOST_STEPS} steps, so the error bars are too small. The problem is "
    "badly conditioned: use fewer cells, or a rougher prior."
)


def _check_proper(likelihood: Likelihood, null: Array) -> None:
    if not null.shape[1]:
        return
    probe = np.random.default_rng(0).standard_normal((1, len(null))) / np.sqrt(len(null))
    images = likelihood.whitener.apply(likelihood.operator.apply(np.vstack([probe, null.T])))
    unseen = null.shape[1] - int((np.linalg.svd(images[1:], compute_uv=False) > 1e-8 * np.linalg.norm(images[0])).sum())
    if unseen:
        raise ImproperPosteriorError(
            f"The posterior is improper: neither the data nor the prior constrain {unseen} of the directions that the "
            "prior leaves flat, such as the level of x. Remove an extra term that mimics it, or use a proper prior."
        )
