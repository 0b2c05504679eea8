"""Streams of random numbers that depend on the seed and on what they are for, never on who computes them."""

import numpy as np

from bayesinv._core.arrays import Seed, as_count


def as_seed(rng: Seed) -> int:
    """One whole number that repeats the run when it is passed as `rng`. A generator is advanced to give it."""
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**63))
    return as_count(rng, "rng (if not None or a numpy.random.Generator)", least=0)


def stream(seed: int, *purpose: int) -> np.random.Generator:
    """The generator for one purpose, such as a chain or a block of draws. Different purposes are independent."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))
