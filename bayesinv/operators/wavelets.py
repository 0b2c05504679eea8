"""Orthogonal wavelet transforms, as matrices."""

import warnings

import numpy as np

from bayesinv._core import memory
from bayesinv._core.adapters.extras import require
from bayesinv._core.arrays import Array, one_of
from bayesinv.errors import InputError


def wavelet_matrix(wavelet: str, shape: tuple[int, ...]) -> Array:
    """The orthogonal wavelet transform, a row for each wavelet, with as many levels as every side can be halved."""
    pywt = require("pywt", "wavelets", "A wavelet transform")
    one_of(
        wavelet, "orthogonal wavelet", [name for kind in ("haar", "db", "sym", "coif") for name in pywt.wavelist(kind)]
    )
    levels, n = min((side & -side).bit_length() - 1 for side in shape), int(np.prod(shape))
    if not levels:
        raise InputError(
            f"Wavelets need an even number of cells each way, and the grid has {shape}. Use a power of two."
        )
    memory.require(40 * n * n, f"The {n} wavelets", "Use fewer cells, or pass a sparse transform as a matrix.")
    axes = tuple(range(1, len(shape) + 1))
    with warnings.catch_warnings():  # PyWavelets warns when wavelets wrap around, which leaves them orthogonal.
        warnings.filterwarnings("ignore", "Level value")
        parts = pywt.wavedecn(np.eye(n).reshape(n, *shape), wavelet, "periodization", levels, axes)
    return np.asarray(pywt.coeffs_to_array(parts, axes=axes)[0].reshape(n, n).T)
