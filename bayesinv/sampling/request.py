"""What `sample` asks of an engine, and what it gets back."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bayesinv import memory
from bayesinv.arrays import Array
from bayesinv.parallel import Executor


@dataclass(frozen=True, kw_only=True)
class Request:
    """`draws` are to be kept from each chain; a Markov chain keeps one in every `thin`.

    Engines take their random numbers from `seeds.stream(seed, ...)`, and their array for `x` from `allocate`.
    """

    draws: int
    chains: int
    seed: int
    thin: int = 1
    dtype: Any = np.float64
    store: Path | None = None
    executor: Executor = None
    progress: bool | None = None

    def check_size(self, size: int) -> None:
        """Refuse draws of `size` unknowns that would not fit in memory, or on the disk where they are stored."""
        n_bytes = self.chains * self.draws * size * np.dtype(self.dtype).itemsize
        what = f"Keeping {self.chains} × {self.draws} draws of {size} unknowns"
        if self.store is not None:  # once in the scratch file, and once in the result
            ways_out = 'Ask for fewer draws, pass dtype="float32", or choose another disk.'
            memory.require_disk(2 * n_bytes, self.store.parent, what, ways_out)
        else:
            memory.require(
                n_bytes,
                what,
                'Ask for fewer draws, pass dtype="float32", stream them to disk with store="draws.nc", or use '
                "posterior(problem), which gives the mean, std and intervals with no draws.",
            )

    def allocate(self, size: int) -> Array:
        """An empty `(chains, draws, size)` array: in memory, or mapped to a nameless file beside `store`."""
        shape = (self.chains, self.draws, size)
        if self.store is None:
            return np.empty(shape, self.dtype)
        with tempfile.TemporaryFile(dir=self.store.parent) as scratch:
            return np.memmap(scratch, self.dtype, "w+", shape=shape)


@dataclass(frozen=True, kw_only=True)
class Draws:
    """An engine's answer. Every array starts with the axes `(chains, draws)`; an interrupted run has fewer draws.

    Attributes
    ----------
    x : flat along its last axis.
    values : the draws of each of `problem.unknowns`. Extra terms may be left out where the noise is Gaussian.
    stats : sampler statistics, under ArviZ's names, such as `diverging` and `acceptance_rate`.
    independent : whether the draws are independent, so that no convergence check is needed.
    exact : whether they come from the stated posterior (in the limit, for a Markov chain).
    tolerance : the relative error of any quadrature, truncation or inner solve; NaN if it is not known.
    details : strings and numbers to record with the result.
    """

    x: Array
    values: Mapping[str, Array]
    stats: Mapping[str, Array] = field(default_factory=dict)
    independent: bool = False
    exact: bool = True
    tolerance: float = 0.0
    details: Mapping[str, str | float | int] = field(default_factory=dict)
