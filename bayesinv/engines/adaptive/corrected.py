"""The kernel for nonlinear operators and noise that is not Gaussian.

A run of moves under a linearization is one proposal, which the true likelihood accepts or refuses (Liu's surrogate
transitions). The linearization is fixed after the warm-up. It affects only the speed.
"""

import math
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.scales import Values
from bayesinv.engines.adaptive.curve import Curve
from bayesinv.engines.adaptive.kernel import JumpKernel
from bayesinv.engines.adaptive.likelihood import Linearized, Reduced
from bayesinv.engines.mcmc.chains import State
from bayesinv.operators.base import attempt

_MOST_RUNS = 8  # in one turn
_LONGEST_RUN = 60.0
_REVIEW = 10  # steps of the warm-up between linearizations, once the chain has arrived


class CorrectedKernel(JumpKernel):
    """`free` ends with the extra terms' offsets. The point of linearization is `reference` and `reference_free`."""

    def start(self, rng: np.random.Generator) -> State:
        state = super().start(rng)
        free = np.r_[state["free"], np.zeros(len(self.problem.extras))]
        x = self.center + state["offset"]
        state |= {"free": free, "root": 0.3 * np.eye(len(free)), "run": _LONGEST_RUN, "phase": 0}
        references = {"reference": x, "reference_free": free, "reference_extras": np.zeros(len(self.problem.extras))}
        return state | references | {"total": np.zeros(len(x)), "summed": 0}

    def plausibility(self, x: Array, values: Values) -> float:
        problem = self.problem
        found = attempt(lambda: float(problem.noise.log_density(problem.data, problem.predict(x, values), values)))
        return found if found is not None and found > -np.inf else -np.inf

    def _linearize(self, state: State) -> Linearized:
        extras = dict(zip(self.problem.extras, state["reference_extras"], strict=True))
        return Linearized(self.problem, state["reference"], self.values(state["reference_free"]) | extras)

    def open(self, state: State) -> Curve:
        state["model"] = self._linearize(state)
        return super().open(state)

    def warm(self, state: State, rng: np.random.Generator, steps: range) -> None:
        super().warm(state, rng, steps)
        del state["model"]

    def draw(self, state: State, rng: np.random.Generator, count: int, thin: int) -> Any:
        state["phase"] = 2
        found = super().draw(state, rng, count, thin)
        del state["model"]
        return found

    def regression(self, state: State, values: Values) -> Reduced:
        reduced: Reduced = state["model"].at(values)
        return reduced

    def _exact(self, curve: Curve, state: State, free: Array) -> tuple[float, dict[str, float]]:
        found = attempt(state["model"].exact, self.center + curve.offset, self.values(free), free[len(self.walked) :])
        return found if found is not None and found[0] > -np.inf else (-np.inf, {})

    def correction(self, curve: Curve, state: State, free: Array) -> float:
        return self._exact(curve, state, free)[0] - curve.log_likelihood()

    def move_curve(self, curve: Curve, state: State, count: int, rng: np.random.Generator) -> None:
        is_searching = state["phase"] == 0
        exact = self._exact(curve, state, state["free"])[0]
        for _ in range(min(math.ceil(count / state["run"]), _MOST_RUNS)):
            # A wider regression now and then brings the chain back from tails that are heavier than its own.
            log_noise = 0.3 * (rng.random() < 0.15)
            if is_searching:  # far from the data, this damps the steps
                misfit = curve.reduced.squares(curve.offset) / curve.reduced.readings
                log_noise += 0.5 * math.log(max(misfit / 2, 1.0))
            if log_noise != curve.log_noise:
                curve.rebuild(curve.reduced, log_noise, hold_heights=True)
            saved, before = curve.save(), curve.log_likelihood()
            curve.advance(math.ceil(2 * state["run"] * rng.random()), rng)
            found = self._exact(curve, state, state["free"])[0]
            log_ratio = found - exact - (curve.log_likelihood() - before)
            accepted = log_ratio > -rng.standard_exponential() or (is_searching and found > exact - 3)
            if accepted:
                exact = found
            else:
                curve.restore(saved, curve.reduced)
            if state["phase"] < 2:
                state["run"] = min(max(state["run"] * math.exp(0.1 * (accepted - 0.5)), 2.0), _LONGEST_RUN)

    def prepare(self, curve: Curve, state: State, step: int, rng: np.random.Generator) -> None:
        """Linearize at the chain itself while it searches, and then at its mean."""
        state["phase"] = int(step >= self.tune // 3)
        x = self.center + curve.offset
        if state["phase"]:
            state["total"] = state["total"] + x
            state["summed"] += 1
            if step % _REVIEW:
                return
            x = state["total"] / state["summed"]
        extras = np.array(list(self._exact(curve, state, state["free"])[1].values()))
        trial = state | {"reference": x, "reference_free": state["free"], "reference_extras": extras}
        model: Any = attempt(self._linearize, trial)
        trial["model"] = model
        is_finite = model is not None and np.isfinite(model.first.squares(curve.offset))
        if is_finite and self._exact(curve, trial, state["free"])[0] > -np.inf:
            state |= trial
            curve.rebuild(model.first, curve.log_noise, hold_heights=True)

    def report(self, curve: Curve, state: State) -> dict[str, Any]:
        extras = self._exact(curve, state, state["free"])[1] if self.problem.extras else {}
        return super().report(curve, state) | extras
