"""Recognizing a precision that a Fourier or cosine basis diagonalizes, from its products alone."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from bayesinv._core.arrays import EPS, Array
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv._core.linalg.tensor import kron_times

_WIDEST = 6


def fourier_precisions(product: Callable[[Array], Array], fourier: FourierBasis) -> Array | None:
    """The eigenvalues of a precision, if it is a short, symmetric stencil that the basis diagonalizes.

    The stencil is read at the middle cell and written as a polynomial in the second differences along the axes. In
    that form the tiny eigenvalues of low frequencies keep their digits. A random field then checks every other cell.
    """
    middle, spike = tuple(n // 2 for n in fourier.shape), np.zeros(fourier.shape)
    spike[middle] = 1
    stencil = product(spike.reshape(-1)).reshape(fourier.shape)
    reaches = [int(np.abs(cells - i).max(initial=0)) for cells, i in zip(np.nonzero(stencil), middle, strict=True)]
    if any(r > min(_WIDEST, n - 1 - i) for r, n, i in zip(reaches, fourier.shape, middle, strict=True)):
        return None
    half = stencil[tuple(slice(i, i + r + 1) for i, r in zip(middle, reaches, strict=True))].reshape(-1)
    changes = [_to_powers(r) for r in reaches]
    powers = kron_times(changes, half)
    powers[np.abs(powers) <= 16 * EPS * kron_times([np.abs(change) for change in changes], np.abs(half))] = 0
    terms = [np.vander(t, r + 1, increasing=True) for t, r in zip(fourier.curvatures, reaches, strict=True)]
    values = kron_times(terms, powers)
    probe = np.random.default_rng(0).standard_normal(fourier.size)
    error = np.abs(product(probe) - fourier.synthesize(values * fourier.analyze(probe))).max()
    # A zero that comes from cancellation, and not from a missing power, cannot be told from a small number.
    clear = values >= 1e-6 * kron_times(terms, np.abs(powers))
    return values if error <= 256 * EPS * values.max() and clear.all() and (values == 0).sum() <= 1 else None


def _to_powers(reach: int) -> Array:
    """From the weights at lags 0 to `reach` to the coefficients of powers of `t = 2 - 2 cos θ`."""
    change = np.zeros((reach + 1, reach + 1))
    for lag in range(reach + 1):
        change[: lag + 1, lag] = (2 if lag else 1) * Chebyshev.basis(lag)(Polynomial([1, -0.5])).coef
    return change
