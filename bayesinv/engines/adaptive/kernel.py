"""The Markov kernel: compiled moves of the curve, and between them random-walk steps of all other unknowns."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesinv._core.arrays import Array
from bayesinv._core.scales import Values
from bayesinv.engines.adaptive.curve import Curve, level
from bayesinv.engines.adaptive.likelihood import Linear, Reduced
from bayesinv.engines.mcmc.chains import Kernel, State
from bayesinv.errors import InputError
from bayesinv.operators.base import attempt
from bayesinv.priors.adaptive import curve_terms as terms
from bayesinv.problem import Problem

FEWEST, MOST = 320, 720  # moves between draws
_WARM_MOVES = 200
_WATCHED = 32  # cells
_CORRELATION = 0.45  # between draws that are `_LAG` apart, in the slowest cell
_LAG = 3
_SCORES = np.array([0.0, 1.0, -1.0, 3.0, -3.0, 5.0, -5.0])  # of the quantiles that show a hyperprior to be lognormal


class JumpKernel(Kernel):
    """For a linear problem with Gaussian noise.

    The compiled moves infer `prior_std`, and a `noise_std` whose hyperprior is lognormal. The other unknowns, `walked`,
    are the vector `free` of the state.
    """

    block = 50

    def __init__(self, problem: Problem, tune: int, moves: int | None) -> None:
        self.problem, self.prior, self.tune, self.moves = problem, problem.prior.atoms, tune, moves
        self.center, self.known = self.prior.center, problem.known
        self.cosines = terms.cosines(self.prior.edges)
        self.watched = np.unique(np.linspace(0, problem.grid.size - 1, _WATCHED).astype(int))
        self.numbers = {"floor": -np.inf}
        if scale := self._lognormal("prior_std"):
            self.numbers["scale_center"], self.numbers["scale_width"] = scale
        else:
            self.numbers["scale_center"] = math.log(self.prior.gap)
        self.compiled = ["prior_std"] if scale else []
        if self.is_exact and (noise := self._lognormal("noise_std")):
            self.numbers["noise_center"], self.numbers["noise_width"] = noise
            self.compiled.append("noise_std")
        self.walked = {name: own for name, own in problem.unknowns.items() if name not in self.compiled}
        if self.is_exact:
            varies = any(name in self.walked for name in problem.noise.whitener_scales)
            self.linear = Linear(problem, self.known | dict(problem.start), whitener_varies=varies)

    @property
    def is_exact(self) -> bool:
        """Whether the regression is the likelihood itself."""
        return self.problem.is_linear and self.problem.noise.is_gaussian

    def _lognormal(self, name: str) -> tuple[float, float] | None:
        """The mean and the std of this unknown's logarithm, if its hyperprior is lognormal."""
        own = self.problem.unknowns.get(name)
        if own is None or own.support != (0, np.inf):
            return None
        with np.errstate(all="ignore"):
            logs = np.log(own.quantile(ndtr(_SCORES)))
            is_normal = np.abs((logs - logs[0]) / (logs[1] - logs[0]) - _SCORES).max() < 1e-7
        return (float(logs[0]), float(logs[1] - logs[0])) if is_normal else None

    def values(self, free: Array) -> dict[str, float]:
        return self.known | {
            name: float(p.from_free(z)) for (name, p), z in zip(self.walked.items(), free, strict=False)
        }

    def start(self, rng: np.random.Generator) -> State:
        free = np.array([float(own.to_free(self.problem.start[name])) for name, own in self.walked.items()])
        log_scale, (low, high) = self.numbers["scale_center"], np.array(self.prior.bounds) - self.center
        log_noise = math.log((dict(self.problem.start) | self.known).get("noise_std", 1.0)) if self.is_exact else 0.0
        sizes = math.exp(log_scale) * rng.uniform(0.3, 0.9) * 0.1 ** np.arange(4)
        heights = [height for height in (*sizes, *-sizes, 0.0) if low.max() <= height <= high.min()]
        fits = [self.plausibility(self.center + height, self.values(free)) for height in heights]
        if max(fits) == -np.inf:
            raise InputError(
                "The sampler finds no flat x at which the model works and the data are possible. "
                "Give the prior bounds within which they are, as in Adaptive(lower=0)."
            )
        state = level(heights[int(np.argmax(fits))], log_scale, log_noise, len(self.center))
        trace = np.empty((0, len(self.watched)))
        return state | {"free": free, "root": 0.3 * np.eye(len(free)), "moves": self.moves or FEWEST, "trace": trace}

    def plausibility(self, x: Array, values: Values) -> float:
        """What chooses among starting points."""
        return 0.0

    def regression(self, state: State, values: Values) -> Reduced:
        return self.linear.at(values)

    def correction(self, curve: Curve, state: State, free: Array) -> float:
        """The log likelihood less that of the regression."""
        return 0.0

    def move_curve(self, curve: Curve, state: State, count: int, rng: np.random.Generator) -> None:
        curve.advance(count, rng)

    def open(self, state: State) -> Curve:
        return Curve(self.prior, self.cosines, self.numbers, self.regression(state, self.values(state["free"])), state)

    def step(self, curve: Curve, state: State, count: int, rng: np.random.Generator, gain: float = 0.0) -> None:
        """`count` moves of the curve, in turns with steps of the other unknowns, which adapt at the rate `gain`."""
        turns = 2 if len(state["free"]) else 1
        for _ in range(turns):
            self.move_curve(curve, state, -(-count // turns), rng)
            if len(state["free"]):
                self._walk(curve, state, rng, gain)

    def _walk(self, curve: Curve, state: State, rng: np.random.Generator, gain: float) -> None:
        """Metropolis steps that hold `z`, so that the heights follow. They adapt as in Vihola (2012)."""
        curve.shuffle(rng)
        reduced, saved = curve.reduced, curve.save()
        current = curve.rebuild(reduced, curve.log_noise, hold_heights=True) + self._log_rest(
            curve, state, state["free"]
        )
        size, accepted = len(state["free"]), True
        for _ in range(size):
            white = rng.standard_normal(size)
            stride = state["root"] @ white
            free = state["free"] + stride
            found = attempt(self._log_trial, curve, state, free)
            found = found if found is not None and found > -np.inf else -np.inf
            probability = math.exp(min(found - current, 0.0)) if found > -np.inf else 0.0
            if accepted := rng.random() < probability:
                state["free"], current, reduced, saved = free, found, curve.reduced, curve.save()
            if gain:
                change = math.sqrt(1 + gain * (probability - (0.4 if size == 1 else 0.3))) - 1
                state["root"] = state["root"] + change * np.outer(stride, white) / (white @ white)
        if not accepted:
            curve.restore(saved, reduced)

    def _log_trial(self, curve: Curve, state: State, free: Array) -> float:
        values = self.values(free)
        is_walked = self.is_exact and "noise_std" in self.walked
        log_noise = math.log(values["noise_std"]) if is_walked else curve.log_noise
        evidence = curve.rebuild(self.regression(state, values), log_noise, hold_heights=False)
        return evidence + self._log_rest(curve, state, free) if evidence > -np.inf else -np.inf

    def _log_rest(self, curve: Curve, state: State, free: Array) -> float:
        hyperpriors = sum(float(own.free_logpdf(z)) for own, z in zip(self.walked.values(), free, strict=False))
        return hyperpriors + self.correction(curve, state, free)

    def warm(self, state: State, rng: np.random.Generator, steps: range) -> None:
        curve, rows = self.open(state), []
        for step in steps:
            self.prepare(curve, state, step, rng)
            self.step(curve, state, self.moves or _WARM_MOVES, rng, min(2.0, 60 / (step + 1)))
            if step >= self.tune // 2:
                rows.append(curve.offset[self.watched])
        state |= curve.save()
        state["trace"] = np.vstack([state["trace"], *rows])
        if steps.stop == self.tune and self.moves is None and len(state["trace"]) > 10 * _LAG:
            wanted = _WARM_MOVES * math.log(_CORRELATION) / math.log(_correlation(state["trace"]))
            state["moves"] = int(np.clip(wanted, FEWEST, MOST))

    def prepare(self, curve: Curve, state: State, step: int, rng: np.random.Generator) -> None:
        """Before a step of the warm-up. In its first half the noise has a floor that sinks, which anneals the chain.

        The floor follows the norm of all the data: a chain that meets precise data early can jam against a bound.
        """
        if any(name in self.walked for name in self.problem.noise.scales):
            return
        reduced, fraction = curve.reduced, 2 * (step + 1) / self.tune
        size = math.sqrt(reduced.squares(np.zeros(len(self.center))))
        floor = math.log(size) - 2 - 10 * fraction if fraction < 1 and size else -np.inf
        curve.fit["floor"] = floor
        own = curve.log_noise if "noise_std" in self.compiled else math.log(self.known.get("noise_std", 1.0))
        if max(own, floor) != curve.log_noise:
            curve.rebuild(reduced, max(own, floor), hold_heights=True)

    def draw(self, state: State, rng: np.random.Generator, count: int, thin: int) -> Mapping[str, Any]:
        curve, rows = self.open(state), []
        for _ in range(count):
            for _ in range(thin):
                self.step(curve, state, state["moves"], rng)
            rows.append(self.report(curve, state))
        state |= curve.save()
        found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return found | {"moves": np.full(count, thin * state["moves"]), "diverging": np.zeros(count, dtype=bool)}

    def report(self, curve: Curve, state: State) -> dict[str, Any]:
        values = self.values(state["free"])
        logs = {"prior_std": curve.fit["shared"][terms.SCALE], "noise_std": curve.log_noise}
        scales = {name: math.exp(logs[name]) for name in self.compiled} | {name: values[name] for name in self.walked}
        return {"x": self.center + curve.offset} | scales | curve.statistics()


def _correlation(trace: Array) -> float:
    """That of the ranks in the slowest column, `_LAG` rows apart."""
    from scipy.stats import rankdata

    ranks = rankdata(trace[:, np.ptp(trace, axis=0) > 0], axis=0)
    changes = ((ranks[_LAG:] - ranks[:-_LAG]) ** 2).mean(axis=0) / (2 * ranks.var(axis=0))
    return float(np.clip(1 - changes.min(initial=1), 0.01, 0.99))
