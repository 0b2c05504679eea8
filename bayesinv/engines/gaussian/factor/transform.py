"""The standard form of a convolution, by the FFT or the DCT."""

import math

import numpy as np
from scipy import fft

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.circulant import wrap
from bayesinv._core.linalg.fourier import FourierBasis
from bayesinv.engines.gaussian.factor.dense import check_proper
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.noise.whitener import Whitener
from bayesinv.operators.convolution import Convolution


class Response:
    """What a whitened convolution does to each Fourier basis function: it scales it by `gains`, and shifts its phase.

    The shift mixes the frequencies `k` and `-k`, by `cos` and `sin`. A symmetric PSF has no `sin`: it is None.
    """

    def __init__(self, operator: Convolution, whitener: Whitener) -> None:
        assert whitener.uniform is not None
        shape, self.weight, self.log_det = operator.grid.shape, whitener.uniform, whitener.log_det
        self.fourier, odd = FourierBasis(shape, operator.boundary), None
        if operator.boundary == "reflect":  # a mirrored field has twice the period, and an even kernel only cosines
            even = wrap(operator.psf, tuple(2 * n for n in shape))[tuple(slice(n + 1) for n in shape)]
            even = fft.dctn(even, 1)[tuple(map(slice, shape))].reshape(-1)
        else:
            # Splitting it this way makes opposite frequencies agree exactly, even where the response is rounding error.
            both = self.fourier.analyze(wrap(operator.psf, shape).reshape(-1)) * (math.sqrt(self.fourier.size) / 2)
            other = self.fourier.opposite(both)
            even, odd = both + other, None if operator.is_symmetric else both - other
        gains = np.abs(even) if odd is None else np.hypot(even, odd)
        self.cos = np.divide(even, gains, out=np.ones(len(gains)), where=gains > 0)
        self.sin = None if odd is None else np.divide(odd, gains, out=np.zeros(len(gains)), where=gains > 0)
        self.gains = self.weight * gains

    def turn(self, coefficients: Array, direction: int) -> Array:
        turned = coefficients * self.cos
        if self.sin is not None:
            turned += direction * self.sin * self.fourier.opposite(coefficients)
        return np.asarray(turned)


class TransformSpectrum(Spectrum):
    """The modes are the Fourier or cosine basis, in the transform's order, each times its prior std."""

    block = 1

    def __init__(self, response: Response, stds: Array) -> None:
        self._response, self._fourier = response, response.fourier
        self.path = "fft" if self._fourier.boundary == "periodic" else "dct"
        self.free, self.rows = np.isinf(stds), self._fourier.size
        seen = response.gains[self.free]
        if seen.size:
            check_proper(np.diag(seen), 16 * float(response.gains.max()))
        self._sizes = np.array(stds)
        self._sizes[self.free] = 1 / seen
        self.s, self.log_det = response.gains * self._sizes, response.log_det - float(np.log(seen).sum())

    @property
    def nbytes(self) -> int:
        return super().nbytes + 3 * self._response.gains.nbytes

    def project(self, data: Array) -> tuple[Array, Array]:
        return self._response.turn(self._fourier.analyze(self._response.weight * data), -1), np.zeros(data.shape[:-1])

    def left(self, beta: Array) -> Array:
        return self._fourier.synthesize(self._response.turn(beta, 1))

    def expand(self, coefficients: Array) -> Array:
        return self._fourier.synthesize(coefficients * self._sizes, overwrite=True)

    def expand_over(self, coefficients: Array) -> Array:
        coefficients *= self._sizes
        return self._fourier.synthesize(coefficients, overwrite=True)

    def analyze(self, functionals: Array) -> Array:
        return np.asarray(self._fourier.analyze(functionals) * self._sizes)

    def variance(self, variances: Array) -> Array:
        return self._fourier.variance(variances * self._sizes**2)

    def left_variance(self, variances: Array) -> Array:
        return self._fourier.variance(variances)
