"""Proposals in coordinates `u` where the target is near a standard normal, and how the warm-up tunes them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import gammainc

from bayesinv._core.adapters.arviz import ess_and_rhat
from bayesinv._core.arrays import Array
from bayesinv.engines.mcmc.chains import State

_NU = 5.0  # the degrees of freedom of the heavy-tailed reference
_WINDOWS = (0.0, 0.1, 0.2, 0.4, 0.8)  # the fractions of the warm-up after which the coordinates are fitted anew
_REVIEWS = (0.0, 0.1, 0.2, 0.4, 1.0)  # and those after which the number of steps in a draw is set anew
_SLOWEST = 7.0  # the autocorrelation time, in draws, that the slowest of the watched numbers should have
_WATCHED = 12
_LONGEST = 5.0  # of a reflected walk, which in a closed region is accepted however far it goes


@dataclass(frozen=True)
class Move:
    """A proposal for one block of unknowns, `shift + root @ u`. Its tuning is kept in the state, under `name`.

    `"walk"` is `u + s ξ`. `"pcn"` is `u cos s + ξ sin s`, which keeps a standard normal as it is, and `"student"`
    scales that `ξ` so as to keep a Student's t. `"hmc"` makes many `"pcn"` rotations, with the gradient of what
    departs from the normal between them. The step `s` is tuned, and varied at random, unless it is `fixed`.
    So is the number of steps in a draw, between the two `repeats`.
    """

    name: str
    kind: Literal["walk", "pcn", "student", "hmc"]
    size: int
    learns: bool = True
    fixed: float | None = None
    repeats: tuple[int, int] = (1, 1)

    def start(self, state: State, tune: int) -> None:
        own = {
            "step": self.fixed
            or (2.4 / math.sqrt(self.size) if self.kind == "walk" else 0.3 if self.kind == "hmc" else 1.5),
            "tuned": 0,
        }
        own["repeats"] = self.repeats[0]
        if self.repeats[0] < self.repeats[1]:
            state[f"{self.name}_watched"] = np.zeros((tune, _WATCHED))
        if self.learns:
            state |= {f"{self.name}_shift": np.zeros(self.size), f"{self.name}_root": np.eye(self.size)}
            state[f"{self.name}_history"] = np.zeros((tune, self.size))
        state |= {f"{self.name}_{key}": value for key, value in own.items()}

    def outward(self, state: State, u: Array) -> Array:
        return state[f"{self.name}_shift"] + u @ state[f"{self.name}_root"].T if self.learns else u

    def inward(self, state: State, w: Array) -> Array:
        return np.linalg.solve(state[f"{self.name}_root"], w - state[f"{self.name}_shift"]) if self.learns else w

    def contract(self, state: State, gradient: Array) -> Array:
        """A gradient in `u`, from one in what `outward` gives."""
        return gradient @ state[f"{self.name}_root"] if self.learns else gradient

    def factors(self, count: int, rng: np.random.Generator) -> list[float]:
        """What `count` steps are multiplied by. Some short ones free a chain from where the usual ones fail."""
        if self.fixed:
            return [1.0] * count
        if self.kind == "hmc":  # the longest stable step varies severalfold over a curved posterior
            return list(np.exp(rng.uniform(-0.8, 0.3, count)).tolist())
        short = rng.random(count) < (0.1 if self.kind == "walk" else 0.3)
        return list(np.where(short, rng.uniform(0.1, 0.6, count), rng.uniform(0.8, 1.25, count)).tolist())

    def propose(
        self, u: Array, step: float, rng: np.random.Generator, constraints: tuple[Array, Array] | None = None
    ) -> tuple[Array, float]:
        """A new `u`, and `ln q(u | new) - ln q(new | u)`. With `constraints`, the path to it is reflected at them."""
        velocity, curved = rng.standard_normal(self.size), self.kind != "walk"
        if self.kind == "student":
            velocity *= math.sqrt((_NU + u @ u) / rng.chisquare(_NU + self.size))
        step = min(step, math.pi / 2) if curved else step
        if constraints is not None:
            step = min(step, _LONGEST)
            from bayesinv._core.linalg.reflecting import reflect  # it loads Numba

            new = reflect(u, velocity, step, *constraints, curved=curved)
        else:
            new = math.cos(step) * u + math.sin(step) * velocity if curved else u + step * velocity
        if self.kind == "student":
            return new, (_NU + self.size) / 2 * math.log((_NU + new @ new) / (_NU + u @ u))
        return new, float(new @ new - u @ u) / 2 if curved else 0.0

    def tune(self, state: State, chance: float) -> None:
        """Move the step toward the best rate of acceptance, ever more gently."""
        if not self.fixed:
            aim = 0.27 + 0.2 / self.size if self.kind == "walk" else 0.87 if self.kind == "hmc" else 0.4
            state[f"{self.name}_tuned"] += 1
            step = state[f"{self.name}_step"] * math.exp((chance - aim) * (state[f"{self.name}_tuned"] / 4 + 1) ** -0.6)
            state[f"{self.name}_step"] = min(step, {"walk": 1e3, "hmc": 4.0}.get(self.kind, math.pi / 2))
            if self.kind == "hmc":
                newest, mean = state[f"{self.name}_tuned"] ** -0.9, state.get(f"{self.name}_mean_step", 1.0)
                state[f"{self.name}_mean_step"] = mean ** (1 - newest) * state[f"{self.name}_step"] ** newest

    def finish(self, state: State) -> None:
        """End the warm-up. A trajectory's step is its mean there, since the last suits only the last place."""
        state[f"{self.name}_step"] = state.get(f"{self.name}_mean_step", state[f"{self.name}_step"])

    def learn(self, state: State, u: Array, index: int) -> Array:
        """Note the `index`-th warm-up draw. At the end of a window, refit the coordinates. Returns `u` in them."""
        if not self.learns or (window := _note(state[f"{self.name}_history"], u, index, _WINDOWS)) is None:
            return u
        shift, root = _refit(window)
        state[f"{self.name}_shift"] = self.outward(state, shift)
        state[f"{self.name}_root"], state[f"{self.name}_tuned"] = state[f"{self.name}_root"] @ root, 0
        return np.linalg.solve(root, u - shift)

    def review(self, state: State, values: Array, index: int) -> None:
        """Note some values at the `index`-th warm-up draw. Now and then, set the steps in a draw by their ESS."""
        if self.repeats[0] == self.repeats[1]:
            return
        some = values[np.linspace(0, len(values) - 1, _WATCHED).astype(int)]
        if (window := _note(state[f"{self.name}_watched"], some, index, _REVIEWS)) is not None:
            moving = np.unique(window[:, np.ptp(window, axis=0) > 0], axis=1)
            slowest = len(window) / ess_and_rhat(moving[None])[0].min() if moving.size else len(window)
            wanted = math.ceil(state[f"{self.name}_repeats"] * max(slowest / _SLOWEST, 0.5))
            state[f"{self.name}_repeats"] = int(np.clip(wanted, *self.repeats))


def _note(history: Array, row: Array, index: int, fractions: tuple[float, ...]) -> Array | None:
    """Enter a row. If it ends a window that is long enough to learn from, return that window."""
    history[index] = row
    ends = [int(fraction * len(history)) for fraction in fractions]
    if index + 1 not in ends:
        return None
    window = history[ends[ends.index(index + 1) - 1] : index + 1]
    return window if len(window) >= 20 else None


def _refit(draws: Array) -> tuple[Array, Array]:
    """A mean and a root of the covariance that differ from 0 and `I` only as far as the draws can show.

    One half of the draws suggests directions, and the other half tests them. So noise is not learned, at any size.
    """
    first, second = np.array_split(draws, 2)
    axes = np.linalg.eigh(np.atleast_2d(np.cov(first.T)))[1]
    along = (second - second.mean(axis=0)) @ axes
    variances = np.maximum((along**2).mean(axis=0), 1e-300)
    correlation = np.clip(1 - (np.diff(along, axis=0) ** 2).mean(axis=0) / (2 * variances), 0, 1 - 1e-9)
    effective = len(second) * (1 - correlation) / (1 + correlation)
    mixed = (effective >= 8) & (variances > 1e-20)  # else a small variance shows only that the chain was slow
    tail = gammainc(effective / 2, effective * variances / 2)  # of χ², if the variance were 1
    clear = np.minimum(tail, 1 - tail) < 0.1 / len(axes) ** 2
    stretch = np.where(clear & (mixed | (variances > 1)), np.sqrt(variances), 1.0)
    a, b = (np.where(mixed, half.mean(axis=0) @ axes, 0.0) for half in (first, second))
    chance = 2 * np.linalg.norm((variances / effective)[mixed])  # what a @ b could reach if the mean were 0
    trust = np.clip(4 * (a @ b - chance) / ((a + b) @ (a + b) or 1.0), 0, 1)
    return axes @ (trust * (a + b) / 2), axes * stretch @ axes.T
