"""The maxima of drawn curves, and whether chains agree on their number."""

import numpy as np

from bayesinv._core.arrays import Array

PROMINENCE = 0.05
"""The fraction of a curve's range by which a maximum must stand out, unless the user says otherwise."""


def find_maxima(curves: Array, prominence: float = PROMINENCE) -> list[Array]:
    """For each row, the cells of its inner maxima whose prominence is above this fraction of the typical range."""
    from scipy.signal import find_peaks

    ranges = np.ptp(curves, axis=1)
    least = prominence * (np.median(ranges) or ranges.max())
    # Of two maxima that are exactly as high, each would count in full, however slight the dip between them.
    tilt = np.linspace(0, 1e-6 * least, curves.shape[1])
    return [find_peaks(curve + tilt, prominence=least)[0] for curve in curves]


def disagreement(counts: Array) -> str | None:
    """A warning, if the chains, which are rows, give some number of peaks very different probabilities."""
    fractions = np.array([np.bincount(row, minlength=counts.max() + 1) for row in counts]) / counts.shape[1]
    count = int(np.ptp(fractions, axis=0).argmax())
    low, high = fractions[:, count].min(), fractions[:, count].max()
    if high - low <= max(0.25, 3 / np.sqrt(counts.shape[1])):  # the second is beyond chance, for independent draws
        return None
    return (
        f"The chains disagree on the number of peaks: the probability of {count} is {low:.0%} in one and {high:.0%} in "
        "another. Sample for longer, with more draws or thin=, before you quote it."
    )
