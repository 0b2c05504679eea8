"""Periodic convolutions, by the FFT. Fields lie along the last axes."""

import numpy as np
from scipy import fft

from bayesinv._core.arrays import Array


def wrap(stencil: Array, periods: tuple[int, ...]) -> Array:
    """A stencil whose centre is at `shape // 2`, wound onto a periodic grid with that centre at the origin."""
    kernel = np.zeros(periods)
    places = [(np.arange(k) - k // 2) % period for k, period in zip(stencil.shape, periods, strict=True)]
    np.add.at(kernel, np.ix_(*places), stencil)
    return kernel


class Circulant:
    """Convolution with a real, periodic `kernel`. `transfer` holds the eigenvalues, in the order of `rfftn`."""

    def __init__(self, kernel: Array) -> None:
        self.shape, self.axes = kernel.shape, tuple(range(-kernel.ndim, 0))
        self.transfer = fft.rfftn(kernel)

    def times(self, fields: Array, *, transpose: bool = False) -> Array:
        """The product with each field. One that is smaller than the kernel is padded with zeros."""
        return self.filtered(fields, self.transfer.conj() if transpose else self.transfer)

    def filtered(self, fields: Array, gains: Array) -> Array:
        """Each field with its Fourier coefficients multiplied by `gains`."""
        fourier = fft.rfftn(fields, self.shape, self.axes)
        fourier *= gains
        return np.asarray(fft.irfftn(fourier, self.shape, self.axes, overwrite_x=True))
