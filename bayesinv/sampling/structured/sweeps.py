"""What the structured kernels share: each draw is several cheap sweeps, and the warm-up finds how many."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesinv.arrays import Array
from bayesinv.sampling.chains import Kernel, State
from bayesinv.sampling.structured.inputs import Scales

_WATCHED = 24  # cells of x, besides the scales
_CORRELATION = 0.4  # from one draw to the next, in the slowest of those
_MOST = 256


class Sweeper(Kernel):
    """A kernel whose `sweeps` between draws are given, or else chosen so that the draws are nearly independent."""

    block = 25

    def __init__(self, scales: Scales, sweeps: int | None) -> None:
        self.scales, self.sweeps, size = scales, sweeps, scales.problem.grid.size
        self.watched = np.unique(np.linspace(0, size - 1, _WATCHED).astype(int))

    @property
    @abstractmethod
    def moves(self) -> str:
        """How `x` is moved, for the record."""

    @abstractmethod
    def begin(self, rng: np.random.Generator) -> State:
        """The kernel's own part of the first state."""

    @abstractmethod
    def advance(
        self, state: State, rng: np.random.Generator, count: int, sweeps: int, *, adapt: bool
    ) -> tuple[Array, Array, dict[str, Array]]:
        """`count` rows of `x`, of the log scales and of each statistic, `sweeps` apart."""

    def start(self, rng: np.random.Generator) -> State:
        trace = np.empty((0, len(self.watched) + len(self.scales.names)))
        return self.begin(rng) | {"sweeps": self.sweeps or 1, "trace": trace}

    def warm(self, state: State, rng: np.random.Generator, steps: range) -> None:
        x, logs, _ = self.advance(state, rng, len(steps), state["sweeps"], adapt=True)
        state["trace"] = trace = np.vstack([state["trace"], np.hstack([x[:, self.watched], logs])])
        if self.sweeps is None and steps.stop % self.block == 0 and (steps.stop // self.block).bit_count() == 1:
            # At the end of windows that double. Ranks, because a heavy tail hides slowness from a plain correlation.
            ranks = trace[:, np.ptp(trace, axis=0) > 0].argsort(axis=0).argsort(axis=0)
            jumps = (np.diff(ranks, axis=0) ** 2).mean(axis=0) / (2 * ranks.var(axis=0))
            correlation = float(np.clip(1 - jumps.min(initial=1), 0.1, 0.8))
            state["sweeps"] = min(math.ceil(state["sweeps"] * math.log(_CORRELATION, correlation) - 0.2), _MOST)
            state["trace"] = trace[:0]

    def draw(self, state: State, rng: np.random.Generator, count: int, thin: int) -> Mapping[str, Any]:
        sweeps = state["sweeps"] * thin
        x, logs, stats = self.advance(state, rng, count, sweeps, adapt=False)
        shared = {"sweeps": np.full(count, sweeps), "diverging": np.zeros(count, dtype=bool)}
        return {"x": x, **self.scales.named(logs), **stats, **shared}
