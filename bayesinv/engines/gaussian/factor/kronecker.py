"""The standard form of a separable problem, from that of each axis."""

import math
from collections.abc import Sequence

import numpy as np

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.tensor import kron_times, outer, separated
from bayesinv.domains.base import Domain
from bayesinv.domains.grid import from_axes
from bayesinv.engines.gaussian.factor.dense import DenseSpectrum
from bayesinv.engines.gaussian.factor.spectrum import Spectrum
from bayesinv.noise.whitener import Diagonal, Whitener
from bayesinv.operators.base import Operator
from bayesinv.operators.convolution import Convolution
from bayesinv.operators.kronecker import Kronecker


def axis_problems(operator: Operator, whitener: Whitener, domain: Domain) -> list[tuple[Operator, Whitener]] | None:
    """An operator and a whitener for each axis of the grid, if both are Kronecker products."""
    grid = domain.product
    if grid is None or grid.ndim == 1 or operator.input_shape != grid.shape or whitener.diagonal is None:
        return None
    factors: Sequence[Operator]
    if isinstance(operator, Kronecker) and len(operator.factors) == grid.ndim:
        factors = operator.factors
    elif isinstance(operator, Convolution) and (lines := separated(operator.psf)):
        factors = [Convolution(psf, from_axes(a), operator.boundary) for psf, a in zip(lines, grid.axes, strict=True)]
    else:
        return None
    weights = separated(whitener.diagonal.reshape([factor.shape[0] for factor in factors]))
    if not weights:
        return None
    return [(factor, Diagonal(1 / line)) for factor, line in zip(factors, weights, strict=True)]


class KroneckerSpectrum(Spectrum):
    """Each mode is a product of one mode of each axis. It is unseen if any of them is."""

    path, block = "kronecker", 1

    def __init__(self, parts: Sequence[DenseSpectrum], whitener: Whitener) -> None:
        self._whitener, self.rows, self.log_det = whitener, whitener.shape[0], whitener.log_det
        self.s = outer([part.s for part in parts])
        self.free = np.zeros(len(self.s), dtype=bool)
        self._left = [part.left(np.eye(len(part.s))) for part in parts]
        self._seen = [part.expand(np.eye(len(part.s))).T for part in parts]
        unseen = [part.unseen_modes().T for part in parts]
        whole = [np.hstack(pair) for pair in zip(self._seen, unseen, strict=True)]
        # The unseen modes, by the first axis along which they are unseen.
        self._unseen = [[*self._seen[:i], unseen[i], *whole[i + 1 :]] for i in range(len(parts)) if unseen[i].size]

    def project(self, data: Array) -> tuple[Array, Array]:
        white = self._whitener.apply(data)
        beta = kron_times(self._left, white)
        return beta, ((white - self.left(beta) if len(self.s) < self.rows else white[..., :0]) ** 2).sum(axis=-1)

    def left(self, beta: Array) -> Array:
        return kron_times([left.T for left in self._left], beta)

    def expand(self, coefficients: Array) -> Array:
        return kron_times(self._seen, coefficients)

    def analyze(self, functionals: Array) -> Array:
        return kron_times([modes.T for modes in self._seen], functionals)

    def variance(self, variances: Array) -> Array:
        return kron_times([modes**2 for modes in self._seen], variances)

    def left_variance(self, variances: Array) -> Array:
        return kron_times([left.T**2 for left in self._left], variances)

    def unseen_variance(self) -> Array | float:
        return sum((outer([(modes**2).sum(axis=1) for modes in group]) for group in self._unseen), 0.0)

    def unseen_covariance(self, functionals: Array) -> Array:
        terms = (kron_times(group, kron_times([modes.T for modes in group], functionals)) for group in self._unseen)
        return sum(terms, np.zeros(functionals.shape))

    def unseen_draws(self, count: int, rng: np.random.Generator) -> Array | float:
        widths = [math.prod(modes.shape[1] for modes in group) for group in self._unseen]
        white = np.split(rng.standard_normal((count, sum(widths))), np.cumsum(widths[:-1], dtype=int), axis=1)
        return sum(map(kron_times, self._unseen, white), 0.0)

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(m.nbytes for group in (self._left, self._seen, *self._unseen) for m in group)
