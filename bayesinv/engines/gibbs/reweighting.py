"""Gibbs sampling where unknown hyperparameters change the whitener of the noise, and not only its level."""

import math
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.scales import Values
from bayesinv.engines.gaussian.exact.engine import Exact
from bayesinv.engines.gibbs.inputs import DataSet, whitener_unknowns
from bayesinv.engines.gibbs.sweeps import GibbsKernel
from bayesinv.engines.mcmc.chains import State
from bayesinv.errors import collect_warnings
from bayesinv.noise.whitener import Whitener
from bayesinv.problem import Problem

_STEPS = 2  # Metropolis steps in a sweep, for each hyperparameter
_ACCEPTANCE = 0.3


def typical_values(problem: Problem) -> dict[str, float]:
    """Where the whitener's hyperparameters peak under the Gaussian prior that is nearest to the problem's."""
    if not (names := whitener_unknowns(problem)):
        return {}
    base: Any = problem.prior.underlying
    gaussian = base.gaussian or base.reference
    with collect_warnings():
        found = Exact().mode(problem.replace(prior=gaussian, derived=None)).scales
    return {name: found[name] for name in names}


class Reweighting(GibbsKernel):
    """Sweeps of an `inner` kernel at fixed whiteners, in turns with Metropolis steps of their hyperparameters.

    The steps hold `x`, and are in the free coordinates. The warm-up shapes them by robust adaptive Metropolis.
    """

    def __init__(self, inner: Any, sets: list[DataSet], typical: Values, sweeps: int | None) -> None:
        super().__init__(inner.scales, sweeps)
        problem = inner.scales.problem
        self.inner, self.sets, self.known = inner, sets, problem.known | dict(problem.start)
        self.hyperpriors = {name: problem.unknowns[name] for name in typical}
        self.typical = np.array([own.to_free(typical[name]) for name, own in self.hyperpriors.items()])
        origin, basis = inner.frame
        self.images = [np.vstack([own.operator.apply(basis.T), own.data - own.operator.apply(origin)]) for own in sets]

    @property
    def moves(self) -> str:
        return str(self.inner.moves)

    def begin(self, rng: np.random.Generator) -> State:
        own = {"whitener": self.typical.copy(), "proposal": 0.2 * np.eye(len(self.typical)), "adapted": 0}
        return dict(self.inner.begin(rng)) | own

    def advance(
        self, state: State, rng: np.random.Generator, count: int, sweeps: int, *, adapt: bool
    ) -> tuple[Array, Array, dict[str, Array]]:
        rows, whiteners = [], self._whiteners(state["whitener"])
        for _ in range(count):
            for _ in range(sweeps):
                terms = [own.apply(images).T for own, images in zip(whiteners, self.images, strict=True)]
                x, logs, stats = self.inner.with_terms(terms).advance(state, rng, 1, 2, adapt=adapt)
                whiteners = self._move(state, x[0], logs[0], whiteners, rng, adapt=adapt)
            values = {name: np.atleast_1d(value) for name, value in self._values(state["whitener"]).items()}
            rows.append((x[0], np.r_[logs[0], state["whitener"]], stats | values))
        x, logs, found = zip(*rows, strict=True)
        return np.array(x), np.array(logs), {name: np.concatenate([own[name] for own in found]) for name in found[0]}

    def _values(self, free: Array) -> dict[str, float]:
        return {name: float(own.from_free(z)) for (name, own), z in zip(self.hyperpriors.items(), free, strict=True)}

    def _whiteners(self, free: Array) -> list[Whitener]:
        values = self.known | self._values(free)
        return [own.whitener_at(values) for own in self.sets]

    def _move(
        self, state: State, x: Array, logs: Array, whiteners: list[Whitener], rng: np.random.Generator, *, adapt: bool
    ) -> list[Whitener]:
        """Change `state["whitener"]`, and return the whiteners there."""
        residuals = [(own.data - own.operator.apply(x)) * math.exp(-logs[i]) for i, own in enumerate(self.sets)]

        def log_prior(free: Array) -> float:
            return float(sum(own.free_logpdf(z) for own, z in zip(self.hyperpriors.values(), free, strict=True)))

        def log_likelihood(whiteners: list[Whitener]) -> float:
            pairs = zip(whiteners, residuals, strict=True)
            return float(sum(own.log_det - (own.apply(residual) ** 2).sum() / 2 for own, residual in pairs))

        height, size = log_prior(state["whitener"]) + log_likelihood(whiteners), len(self.typical)
        for _ in range(_STEPS * size):
            z = rng.standard_normal(size)
            step = state["proposal"] @ z
            trial, others = state["whitener"] + step, whiteners
            if (theirs := log_prior(trial)) > -math.inf:
                others = self._whiteners(trial)
                theirs += log_likelihood(others)
            chance = math.exp(min(theirs - height, 0.0)) if math.isfinite(theirs) else 0.0
            if rng.random() < chance:
                state["whitener"], whiteners, height = trial, others, theirs
            if adapt:
                state["adapted"] += 1
                gain = min(3 * size * state["adapted"] ** -0.6, 1.0) * (chance - _ACCEPTANCE)
                state["proposal"] = state["proposal"] + (math.sqrt(1 + gain) - 1) * np.outer(step, z) / (z @ z)
        return whiteners
