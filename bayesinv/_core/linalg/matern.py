"""The Matérn correlation, and the cosine and Fourier bases in which it is stated on a bounded axis."""

import numpy as np
from scipy.special import gammaln, k1, kve

from bayesinv._core.arrays import Array


def matern(distance: Array, nu: float) -> Array:
    """The Matérn correlation at distances in units of the length."""
    if nu == np.inf:
        return np.asarray(np.exp(-(distance**2) / 2))
    z = np.sqrt(2 * nu) * distance
    if nu in (0.5, 1.5, 2.5):
        return np.asarray((1.0 if nu == 0.5 else 1 + z if nu == 1.5 else 1 + z * (1 + z / 3)) * np.exp(-z))
    with np.errstate(all="ignore"):
        value = z * k1(z) if nu == 1 else np.exp((1 - nu) * np.log(2) - gammaln(nu) - z) * z**nu * kve(nu, z)
    # The product is 0·∞ only where it equals its limit to rounding: 1 at the origin, and 0 far from it.
    return np.asarray(np.where(np.isfinite(value), value, z < 1))


def resolved(edges: Array) -> int:
    """How many basis functions the smallest cell resolves."""
    return round(float(np.ptp(edges) / np.diff(edges).min()))


def axis_basis(edges: Array, first: float, points: Array, boundary: str | None) -> tuple[Array, Array]:
    """Angular frequencies, and functions of unit mean square at `points`, in the order of the DCT or the FFT.

    `first` is the midpoint of the first cell.
    """
    count, extent = resolved(edges), float(np.ptp(edges))
    if boundary == "reflect":
        frequencies = np.pi * np.arange(count) / extent
        return frequencies, np.cos(np.outer(points - edges[0], frequencies)) * np.where(frequencies, np.sqrt(2), 1)
    frequencies = 2 * np.pi * np.fft.fftfreq(count, extent / count)
    phase = np.outer(points - first, frequencies)
    return frequencies, np.cos(phase) + np.sin(phase)  # Hartley's real form of the Fourier basis
