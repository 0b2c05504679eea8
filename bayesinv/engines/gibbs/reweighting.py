"""Gibbs sampling where unknown hyperparameters change the whitener of the noise, and not only its level."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from bayesinv._core.arrays import Array
from bayesinv.engines.gaussian.exact.draws import Plan
from bayesinv.engines.gaussian.exact.mixture import Mixture
from bayesinv.engines.gibbs.inputs import DataSet, whitener_unknowns
from bayesinv.engines.gibbs.sweeps import GibbsKernel
from bayesinv.engines.gibbs.systems import cholesky
from bayesinv.engines.mcmc.chains import State
from bayesinv.engines.outliers.sweeps import Walk
from bayesinv.errors import collect_warnings
from bayesinv.noise.whitener import Whitener
from bayesinv.problem import Problem

LogLikelihood = Callable[[list[Whitener]], float]

_PILOT = 64  # draws from the closed form
_INDEPENDENT = 2  # proposals in a sweep, beside one step of a random walk
_INNER = 6  # sweeps of the inner kernel in each of ours. They are much the cheaper part.
_FARTHEST = 100.0  # from a pilot draw, in a free coordinate: much farther, the squares of scales overflow
_ACCEPTANCE = 0.3  # of the random walk


def pilot_draws(problem: Problem) -> dict[str, Array]:
    """Draws of the whitener's hyperparameters under the Gaussian prior that is nearest to the problem's."""
    if not (names := whitener_unknowns(problem)):
        return {}
    base: Any = problem.prior.underlying
    gaussian = base.gaussian or base.reference
    with collect_warnings():  # they only shape the proposals
        found = Plan(Mixture(problem.replace(prior=gaussian, derived=None), False), _PILOT, 0).values
    return {name: found[name] for name in names}


class Reweighting(GibbsKernel):
    """Sweeps of an `inner` kernel at fixed whiteners, in turns with Metropolis steps of their hyperparameters.

    The steps are in the free coordinates. Most are independent proposals, fitted to the `pilot` draws and to the
    warm-up. The others are a random walk, which the warm-up shapes by robust adaptive Metropolis. Slow noise can pass
    for signal, so they integrate `x` out where it is Gaussian given its local scales. Within bounds they hold it.
    """

    def __init__(self, inner: Any, sets: list[DataSet], pilot: dict[str, Array], sweeps: int | None) -> None:
        super().__init__(inner.scales, sweeps)
        problem = inner.scales.problem
        self.inner, self.sets, self.known = inner, sets, problem.known | dict(problem.start)
        self.hyperpriors = {name: problem.unknowns[name] for name in pilot}
        self.pilot = np.column_stack([own.to_free(pilot[name]) for name, own in self.hyperpriors.items()])
        self.least_std = 0.3 * len(problem.data) ** -0.5
        origin, basis = inner.frame
        self.images = [np.vstack([own.operator.apply(basis.T), own.data - own.operator.apply(origin)]) for own in sets]

    @property
    def moves(self) -> str:
        return str(self.inner.moves)

    def begin(self, rng: np.random.Generator) -> State:
        own = {"whitener": np.median(self.pilot, axis=0), "proposal": 0.2 * np.eye(len(self.hyperpriors))}
        return dict(self.inner.begin(rng)) | own | {"visited": self.pilot, "adapted": 0}

    def advance(
        self, state: State, rng: np.random.Generator, count: int, sweeps: int, *, adapt: bool
    ) -> tuple[Array, Array, dict[str, Array]]:
        rows, whiteners = [], self._whiteners(state["whitener"])
        fitted = Walk.fitted(state["visited"], self.least_std)
        for _ in range(count):
            for _ in range(sweeps):
                terms = [own.apply(images).T for own, images in zip(whiteners, self.images, strict=True)]
                x, logs, stats = self.inner.with_terms(terms).advance(state, rng, 1, _INNER, adapt=adapt)
                if self.inner.moves == "dense":
                    whiteners = self._move(state, partial(self._evidence, state), whiteners, fitted, rng, adapt=adapt)
                    x = self._redraw(state, whiteners, rng)[None]
                else:
                    whiteners = self._move(state, self._given(x[0], logs[0]), whiteners, fitted, rng, adapt=adapt)
            if adapt:
                state["visited"] = np.vstack([state["visited"], state["whitener"]])
                fitted = Walk.fitted(state["visited"], self.least_std)
            values = {name: np.atleast_1d(value) for name, value in self._values(state["whitener"]).items()}
            rows.append((x[0], np.r_[logs[0], state["whitener"]], stats | values))
        x, logs, found = zip(*rows, strict=True)
        return np.array(x), np.array(logs), {name: np.concatenate([own[name] for own in found]) for name in found[0]}

    def _values(self, free: Array) -> dict[str, float]:
        return {name: float(own.from_free(z)) for (name, own), z in zip(self.hyperpriors.items(), free, strict=True)}

    def _whiteners(self, free: Array) -> list[Whitener]:
        values = self.known | self._values(free)
        return [own.whitener_at(values) for own in self.sets]

    def _given(self, x: Array, logs: Array) -> LogLikelihood:
        """The likelihood at this `x`."""
        residuals = [(own.data - own.operator.apply(x)) * math.exp(-logs[i]) for i, own in enumerate(self.sets)]

        def log_likelihood(whiteners: list[Whitener]) -> float:
            pairs = zip(whiteners, residuals, strict=True)
            return float(sum(own.log_det - (own.apply(residual) ** 2).sum() / 2 for own, residual in pairs))

        return log_likelihood

    def _factor(self, state: State, whiteners: list[Whitener]) -> Array:
        """The lower Cholesky factor of the normal equations given the local scales, with the data as the last row."""
        *levels, prior = np.exp(-state["logs"])
        triples = zip(whiteners, self.images, levels, strict=True)
        rows = np.hstack([level * own.apply(images) for own, images, level in triples])
        diagonal = np.zeros(len(rows))
        diagonal[: len(state["precisions"])] = prior * np.sqrt(state["precisions"])
        diagonal[-1] = 1  # it adds a constant to the misfit, which so cannot vanish
        return cholesky(rows @ rows.T + np.diag(diagonal**2), lambda: [rows.T, np.diag(diagonal)])

    def _evidence(self, state: State, whiteners: list[Whitener]) -> float:
        """The log likelihood with `x` integrated out."""
        *pivots, misfit = np.abs(self._factor(state, whiteners).diagonal())
        return float(sum(own.log_det for own in whiteners) - np.log(pivots).sum() - misfit**2 / 2)

    def _redraw(self, state: State, whiteners: list[Whitener], rng: np.random.Generator) -> Array:
        """A new `x` given all else."""
        lower, (origin, basis) = self._factor(state, whiteners), self.inner.frame
        state["v"] = solve_triangular(lower[:-1, :-1].T, lower[-1, :-1] + rng.standard_normal(len(lower) - 1))
        return np.asarray(origin + basis @ state["v"])

    def _move(
        self,
        state: State,
        log_likelihood: LogLikelihood,
        whiteners: list[Whitener],
        fitted: Walk,
        rng: np.random.Generator,
        *,
        adapt: bool,
    ) -> list[Whitener]:
        """Change `state["whitener"]`, and return the whiteners there."""
        z = rng.standard_normal(len(self.hyperpriors))
        step = state["proposal"] @ z
        points = np.vstack([state["whitener"], state["whitener"] + step, fitted.draw(_INDEPENDENT, rng)])
        priors: Any = sum(own.free_logpdf(row) for own, row in zip(self.hyperpriors.values(), points.T, strict=True))
        densities = fitted.log_density(points)
        current, height = 0, priors[0] + log_likelihood(whiteners)
        for trial in range(1, len(points)):
            is_walk, rival, others = trial == 1, -math.inf, whiteners
            if priors[trial] > -math.inf and np.abs(points[trial] - self.pilot[0]).max() < _FARTHEST:
                others = self._whiteners(points[trial])
                rival = priors[trial] + log_likelihood(others)
            ratio = rival - height + (0.0 if is_walk else densities[current] - densities[trial])
            chance = math.exp(min(ratio, 0.0)) if math.isfinite(rival) else 0.0
            if rng.random() < chance:
                current, whiteners, height = trial, others, rival
            if adapt and is_walk:
                state["adapted"] += 1
                gain = min(3 * len(z) * state["adapted"] ** -0.6, 1.0) * (chance - _ACCEPTANCE)
                state["proposal"] = state["proposal"] + (math.sqrt(1 + gain) - 1) * np.outer(step, z) / (z @ z)
        state["whitener"] = points[current]
        return whiteners
