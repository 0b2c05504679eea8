"""One chain, between being read from the driver's state and written back to it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.engines.adaptive import moves, regression
from bayesinv.engines.adaptive.likelihood import Reduced
from bayesinv.engines.adaptive.regression import FIRST_ATOM
from bayesinv.engines.mcmc.chains import State
from bayesinv.priors.adaptive import curve_terms as terms


class Curve:
    """The terms of a curve and their regression, as compiled code holds them. `offset` is `x` less the centre."""

    def __init__(
        self, prior: Any, cosines: Array, numbers: Mapping[str, float], reduced: Reduced, state: State
    ) -> None:
        self.work = regression.with_regression(regression.allocate(cosines), reduced.design, reduced.data)
        self.fit, cells = self.work.fit, self.work.cells
        cells[regression.EDGES] = prior.edges
        cells[[regression.LOWER, regression.UPPER], :-1] = np.array(prior.bounds) - prior.center
        for name, value in {**numbers, "is_bounded": np.isfinite(prior.bounds).any()}.items():
            self.fit[name] = value
        self.offset = cells[regression.X, :-1]
        self.heights = self.fit.height[FIRST_ATOM:].reshape(-1, terms.MOST_TERMS)
        self.reduced = reduced
        self.restore(state, reduced)

    def save(self) -> State:
        fit = self.fit
        used = fit.sequence[: fit["count"]]
        return {
            "shared": fit.shared.copy(),
            "atoms": fit.atoms[used],
            "smooth_heights": fit.height[:FIRST_ATOM].copy(),
            "atom_heights": self.heights[used],
            "offset": self.offset.copy(),
            "log_noise": self.log_noise,
        }

    def restore(self, state: State, reduced: Reduced) -> float:
        """Take up what `save` gave, under this regression. Returns the log evidence."""
        fit, atoms = self.fit, state["atoms"]
        fit.shared[:], fit.sequence[:] = state["shared"], np.arange(regression.ATOMS)
        fit["count"], fit["peaks"] = len(atoms), np.count_nonzero(atoms[:, terms.KIND] == terms.PEAK)
        fit.atoms[: len(atoms)], self.heights[: len(atoms)] = atoms, state["atom_heights"]
        fit.height[:FIRST_ATOM], self.offset[:] = state["smooth_heights"], state["offset"]
        return self.rebuild(reduced, state["log_noise"], hold_heights=True)

    def rebuild(self, reduced: Reduced, log_noise: float, *, hold_heights: bool) -> float:
        """Change the regression, and return the log evidence of all the data: `-inf` if a bound is broken."""
        if reduced is not self.reduced:
            self.work, self.reduced = regression.with_regression(self.work, reduced.design, reduced.data), reduced
        self.fit["log_noise"], self.fit["readings"], self.fit["rest"] = log_noise, reduced.readings, reduced.rest
        evidence = regression.build(self.work, hold_heights)
        return evidence + self._log_likelihood(reduced.data @ reduced.data + reduced.rest)

    def shuffle(self, rng: np.random.Generator) -> None:
        """Put the atoms in random order, as a move that holds all of `z` needs. A rebuild must follow."""
        rng.shuffle(self.fit.sequence[: self.fit["count"]])

    def advance(self, count: int, rng: np.random.Generator) -> None:
        moves.advance(self.work, count, rng)

    @property
    def log_noise(self) -> float:
        return float(self.fit["log_noise"])

    def log_likelihood(self) -> float:
        """That of the present curve, under the regression."""
        return self._log_likelihood(self.reduced.squares(self.offset))

    def _log_likelihood(self, squares: float) -> float:
        reduced = self.reduced
        return reduced.log_det - reduced.readings * self.log_noise - 0.5 * squares * math.exp(-2 * self.log_noise)

    def statistics(self) -> dict[str, int]:
        count, peaks, smooth = (int(self.fit[name]) for name in ("count", "peaks", "smooth"))
        return {
            "peak_atoms": peaks,
            "box_atoms": count - peaks,
            "cosines": smooth and int(self.fit["order"][smooth - 1]),
        }


def level(height: float, log_scale: float, log_noise: float, size: int) -> State:
    """The state of a flat curve."""
    shared = np.zeros(terms.SHARED)
    shared[[terms.HAS_LEVEL, terms.HAS_FIELD, terms.SCALE]] = 3.0 if height else -3.0, -3.0, log_scale
    return {
        "shared": shared,
        "atoms": np.zeros((0, terms.ATOM)),
        "smooth_heights": np.r_[height, np.zeros(terms.MODES)],
        "atom_heights": np.zeros((0, terms.MOST_TERMS)),
        "offset": np.full(size, height),
        "log_noise": log_noise,
    }
