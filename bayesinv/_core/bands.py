"""A band that holds a whole curve at once, from draws."""

import numpy as np
import scipy

from bayesinv._core.arrays import Array
from bayesinv.errors import InputError


def simultaneous_band(draws: Array, prob: float) -> tuple[Array, Array]:
    """The two ends of a band within which a new draw lies, at every cell, with probability `prob` or a little more.

    It is the envelope of the draws of some rank (Besag, Green, Higdon and Mengersen, 1995), which respects bounds and
    skew. If the draws are so few that their hull is too narrow, it is the mean and a multiple of the std instead.
    """
    count = len(draws)
    allowed = int((1 - prob) * (count + 1) + 1e-9)  # draws that may stray
    if allowed < 1:
        raise InputError(f"A {prob:.1%} band cannot be found from {count} draws. Ask for more, or for a lower prob.")
    flat = draws.reshape(count, -1)
    # A draw lies outside the k-th envelope of the others if its rank from either end is k or less. Ties lie inside.
    ranks = np.minimum(scipy.stats.rankdata(flat, "max", axis=0), scipy.stats.rankdata(-flat, "max", axis=0))
    rank = min(int(np.sort(ranks.min(axis=1))[min(allowed, count - 1)]) - 1, (count + 1) // 2)
    if rank >= 1:
        ordered = np.sort(draws, axis=0)
        return ordered[rank - 1], ordered[-rank]
    mean, std = draws.mean(axis=0), draws.std(axis=0)
    distances = (np.abs(draws - mean) / np.where(std > 0, std, 1)).reshape(count, -1).max(axis=1)
    # Each draw is part of the mean and std by which it is judged, and a new one would not be.
    reach = np.sort(distances)[-allowed]
    reach *= np.sqrt((count + 1) / max(count - 1 - reach**2, 1))
    return mean - reach * std, mean + reach * std
