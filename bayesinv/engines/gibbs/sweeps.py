"""What the structured kernels share: each draw is several cheap sweeps, and the warm-up finds how many."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv.engines.gibbs.inputs import Scales
from bayesinv.engines.mcmc.chains import Kernel, State

_WATCHED = 24  # cells of x, besides the scales
_CORRELATION = 0.4  # from one draw to the next, in the slowest of those
_MOST = 256


class GibbsKernel(Kernel):
    """A kernel whose `sweeps` between draws are given, or else chosen so that the draws are nearly independent."""

    block = 25
    is_compiled = False
    """Whether whole blocks run in compiled code, which lets threads run side by side."""
    fewest = 1
    """Sweeps between draws. Small problems take more, which cost little, against slowness that the warm-up misses."""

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
        return self.begin(rng) | {"sweeps": self.sweeps or self.fewest, "trace": np.empty((0, 0))}

    def warm(self, state: State, rng: np.random.Generator, steps: range) -> None:
        x, logs, _ = self.advance(state, rng, len(steps), state["sweeps"], adapt=True)
        rows = np.hstack([x[:, self.watched], logs])
        state["trace"] = trace = np.vstack([state["trace"].reshape(-1, rows.shape[1]), rows])
        if self.sweeps is None and steps.stop % self.block == 0 and (steps.stop // self.block).bit_count() == 1:
            # This is the end of one of the windows, which double.
            wanted = state["sweeps"] * math.log(_CORRELATION, _correlation(trace))
            state["sweeps"] = int(np.clip(math.ceil(wanted - 0.2), self.fewest, _MOST))
            state["trace"] = trace[:0]

    def draw(self, state: State, rng: np.random.Generator, count: int, thin: int) -> Mapping[str, Any]:
        sweeps = state["sweeps"] * thin
        x, logs, stats = self.advance(state, rng, count, sweeps, adapt=False)
        shared = {"sweeps": np.full(count, sweeps), "diverging": np.zeros(count, dtype=bool)}
        return {"x": x, **self.scales.named(logs), **stats, **shared}


def _correlation(trace: Array) -> float:
    """From one row to the next in the slowest column, kept to a range that changes the sweeps by modest factors."""
    ranks = trace[:, np.ptp(trace, axis=0) > 0].argsort(axis=0).argsort(axis=0)  # a heavy tail would hide slowness
    near, far = (
        1 - (((ranks[lag:] - ranks[:-lag]) ** 2).mean(axis=0) / (2 * ranks.var(axis=0))).min(initial=1)
        for lag in (1, 3)
    )
    # A slow part under a fast one shows only at the longer lag, and counts as far as it stands above chance.
    return float(np.clip(max(near, np.cbrt(far - 2.5 / math.sqrt(len(trace)))), 0.1, 0.8))
