"""One chain, between being read from the driver's state and written back to it."""

import math
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.engines.adaptive import moves
from bayesinv.engines.adaptive import regression as fit
from bayesinv.engines.adaptive.likelihood import Reduced
from bayesinv.engines.mcmc.chains import State
from bayesinv.priors.adaptive import curve_terms as terms


class Curve:
    """The terms of a curve and their regression, as compiled code holds them. `offset` is `x` less the centre."""

    def __init__(self, prior: Any, cosines: Array, numbers: Array, reduced: Reduced, state: State) -> None:
        self.work = fit.allocate(fit.padded(reduced.design), fit.padded(reduced.data), cosines, np.zeros(terms.SHARED))
        self.work.cells[fit.EDGES] = prior.edges
        self.work.cells[[fit.LOWER, fit.UPPER], :-1] = np.array(prior.bounds) - prior.center
        self.work.numbers[:] = numbers
        self.offset = self.work.cells[fit.X, :-1]
        self.reduced = reduced
        self.restore(state, reduced)

    def save(self) -> State:
        work = self.work
        slots = work.order[work.counts[fit.SMOOTH] : work.counts[fit.ROWS]]
        return {
            "shared": work.shared.copy(),
            "atoms": work.atoms[slots],
            "heights": np.concatenate([work.vectors[fit.HEIGHT, : fit.FIRST_ATOM], work.vectors[fit.HEIGHT, slots]]),
            "offset": self.offset.copy(),
            "log_noise": self.log_noise,
        }

    def restore(self, state: State, reduced: Reduced) -> float:
        """Take up what `save` gave, under this regression. Returns the log evidence."""
        work, atoms = self.work, state["atoms"]
        work.shared[:] = state["shared"]
        work.order[:] = fit.FIRST_ATOM + np.arange(len(work.order))
        work.atoms[fit.FIRST_ATOM :][: len(atoms)] = atoms
        work.vectors[fit.HEIGHT, : len(state["heights"])] = state["heights"]
        work.counts[:] = 0
        work.counts[fit.ROWS] = len(atoms)
        work.counts[fit.PEAKS] = np.count_nonzero(atoms[:, terms.KIND] == terms.PEAK)
        self.offset[:] = state["offset"]
        return self.rebuild(reduced, state["log_noise"], hold_heights=True)

    def rebuild(self, reduced: Reduced, log_noise: float, *, hold_heights: bool) -> float:
        """Change the regression, and return the log evidence of all the data: `-inf` if a bound is broken."""
        if reduced is not self.reduced:
            work = self.work._replace(design=fit.padded(reduced.design), data=fit.padded(reduced.data))
            if len(work.data) != work.columns.shape[1]:
                work = work._replace(columns=np.empty((fit.SLOTS, len(work.data))))
            self.work, self.reduced = work, reduced
        self.work.numbers[[fit.LOG_NOISE, fit.READINGS, fit.REST]] = log_noise, reduced.readings, reduced.rest
        return fit.build(self.work, hold_heights) + self._log_likelihood(reduced.data @ reduced.data + reduced.rest)

    def shuffle(self, rng: np.random.Generator) -> None:
        """Put the atoms in random order, as a move that holds all of `z` needs. A rebuild must follow."""
        rng.shuffle(self.work.order[self.work.counts[fit.SMOOTH] : self.work.counts[fit.ROWS]])

    def advance(self, count: int, rng: np.random.Generator) -> None:
        moves.advance(self.work, count, rng)

    @property
    def log_noise(self) -> float:
        return float(self.work.numbers[fit.LOG_NOISE])

    def log_likelihood(self) -> float:
        """That of the present curve, under the regression."""
        return self._log_likelihood(self.reduced.squares(self.offset))

    def _log_likelihood(self, squares: float) -> float:
        reduced = self.reduced
        return reduced.log_det - reduced.readings * self.log_noise - 0.5 * squares * math.exp(-2 * self.log_noise)

    def statistics(self) -> dict[str, int]:
        smooth, rows, _, peaks = self.work.counts.tolist()
        cosines = smooth - int(smooth > 0 and self.work.order[0] == 0)
        return {"peak_atoms": peaks, "box_atoms": rows - smooth - peaks, "cosines": cosines}


def level(height: float, log_scale: float, log_noise: float, size: int) -> State:
    """The state of a flat curve."""
    shared, heights = np.zeros(terms.SHARED), np.zeros(fit.FIRST_ATOM)
    shared[[terms.HAS_LEVEL, terms.HAS_FIELD, terms.SCALE]] = 3.0 if height else -3.0, -3.0, log_scale
    heights[0] = height
    atoms = np.zeros((0, terms.ATOM))
    return {
        "shared": shared,
        "atoms": atoms,
        "heights": heights,
        "offset": np.full(size, height),
        "log_noise": log_noise,
    }
