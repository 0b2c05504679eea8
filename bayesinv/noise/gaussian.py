"""Gaussian noise."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bayesinv._core import spread as spreads
from bayesinv._core.arrays import Array
from bayesinv._core.immutable import FrozenMap
from bayesinv._core.linalg.roots import Cholesky
from bayesinv._core.readings import Readings
from bayesinv._core.scales import LOG_2PI, Values
from bayesinv.errors import InputError
from bayesinv.noise.base import Noise
from bayesinv.noise.whitener import Blockwise, Diagonal, Factored, Whitener


class Gaussian(Noise):
    """Gaussian noise. With no argument it is white, and its level `noise_std` is inferred.

    For complex data, an error bar is that of the real part, and of the imaginary part.

    Parameters
    ----------
    std : a number, a distribution, or a vector of error bars.
    precision : `1 / std²`, in the same forms or as a dense or sparse matrix.
    cov : a covariance matrix.
    profile : error bars, or a covariance, that are right only up to the factor `std`.

    Examples
    --------
    >>> noise = bi.noise.Gaussian(profile=[0.1, 0.1, 0.3])
    >>> problem = bi.Problem(np.eye(3), [1.0, -2.0, 0.5], noise=noise)
    """

    description = "Gaussian"
    is_gaussian = True
    spread: spreads.Spread | None
    whitener: Whitener

    def __init__(self, *, std: Any = None, precision: Any = None, cov: Any = None, profile: Any = None) -> None:
        scale, spread = spreads.read("noise", std, precision, cov, profile)
        self._set(hyperparameters=FrozenMap({"noise_std": scale}), spread=spread)

    @classmethod
    def whitened_by(cls, whitener: Whitener) -> "Gaussian":
        """Bound noise whose covariance, at unit `noise_std`, is that of `whitener`."""
        noise = object.__new__(cls)
        noise._set(hyperparameters=FrozenMap({"noise_std": 1.0}), spread=None, whitener=whitener)
        return noise

    def bind(self, readings: Readings, data: Array) -> Self:
        spread = self.spread
        if spread is None:
            return self._with(whitener=Diagonal(np.ones(readings.size)))
        if not (spread.is_matrix(readings.outputs) or spread.is_matrix(readings.size)):
            return self._with(whitener=Diagonal(aligned_std(spread, readings)))
        if spread.values.shape == (readings.size, readings.size):
            matrix = spread.resolve(readings.size).values
        else:
            matrix = _restrict(spread.resolve(readings.outputs), readings)
        try:
            factor = Cholesky(matrix)
        except np.linalg.LinAlgError:
            raise InputError(
                f"{spread.name} is not positive definite: it is indefinite, or leaves some combination of the "
                "readings with no noise. Check its entries, remove repeated readings, or add the white part of "
                "the noise to its diagonal."
            ) from None
        return self._with(whitener=Factored(factor, readings.size, is_precision=spread.form == "precision"))

    def weighting(self, data: Array) -> Whitener:
        return self.whitener

    def log_likelihood(self, data: Array, predicted: Array, values: Values) -> Array:
        std, precisions = values["noise_std"], self.whitener.precisions
        standard = self.whitener.adjoint(self.whitener.apply(data - predicted)) / (std * np.sqrt(precisions))
        return np.asarray(0.5 * (np.log(precisions) - LOG_2PI - standard**2) - np.log(std))

    def log_density(self, data: Array, predicted: Array, values: Values) -> Array:
        std = values["noise_std"]
        terms = -0.5 * ((self.whitener.apply(data - predicted) / std) ** 2 + LOG_2PI) - np.log(std)
        return np.asarray(terms.sum(axis=-1) + self.whitener.log_det)

    def score(self, data: Array, predicted: Array, values: Values) -> Array:
        std = values["noise_std"]
        return np.asarray(self.whitener.adjoint(self.whitener.apply(data - predicted) / std) / std)

    def information(self, predicted: Array, values: Values) -> Whitener:
        return Blockwise([self.whitener], [float(values["noise_std"])])

    def simulate(self, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        return np.asarray(
            predicted + values["noise_std"] * self.whitener.from_white(rng.standard_normal(predicted.shape))
        )

    def residuals(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        return np.asarray(self.whitener.apply(data - predicted) / values["noise_std"])

    def error_bars(self, predicted: Array, values: Values) -> Array:
        return np.asarray(values["noise_std"] * np.sqrt(self.whitener.variances))

    @property
    def is_scale_mixture(self) -> bool:
        return self.whitener.diagonal is not None

    def draw_precisions(self, data: Array, predicted: Array, values: Values, rng: np.random.Generator) -> Array:
        return self.whitener.precisions

    def __repr__(self) -> str:
        return f"noise.Gaussian({spreads.summary(self.scales['noise_std'], self.spread)})"


def aligned_std(spread: spreads.Spread, readings: Readings) -> Array:
    """One checked standard deviation for each reading. Entries at masked readings may be anything."""
    values = spread.values
    if readings.rows is not None and readings.fits(values.shape):
        values = np.ones(readings.outputs)
        values[readings.rows] = spread.values.reshape(-1)[readings.rows]
    return readings.align(replace(spread, values=values).resolve(0).values, spread.name)


def independent_bars(spread: spreads.Spread | None, readings: Readings) -> Array:
    """One error bar for each reading, for a noise model that takes no matrix."""
    if spread is None:
        return np.ones(readings.size)
    if readings.outputs > 1 and (spread.is_matrix(readings.outputs) or spread.is_matrix(readings.size)):
        raise InputError(f"{spread.name} is a matrix, and only Gaussian noise takes one. Give one value a reading.")
    return aligned_std(spread, readings)


def widths(values: Values, bars: Array) -> Any:
    """`noise_std · bars` for PyMC: one number if they are all equal."""
    return values["noise_std"] * (np.array(bars) if np.ptp(bars) else bars[0])


def _restrict(spread: spreads.Spread, readings: Readings) -> Any:
    """The matrix of the readings alone, from that of all the outputs."""
    matrix, kept = spread.values, readings.rows
    if kept is not None:
        whole, matrix = matrix, matrix[kept][:, kept]
        if spread.form == "precision":  # leaving readings out takes a Schur complement of a precision
            gone = np.setdiff1d(np.arange(readings.outputs), kept)
            link, inner = whole[gone][:, kept], whole[gone][:, gone]
            if sparse.issparse(whole):
                inverse = spsolve(inner.tocsc(), sparse.eye_array(len(gone), format="csc"))
                matrix = matrix - link.T @ sparse.csr_array(inverse.reshape(inner.shape)) @ link
            else:
                matrix = matrix - link.T @ np.linalg.solve(inner, link)
    if readings.is_complex:
        return sparse.block_diag([matrix] * 2, format="csr") if sparse.issparse(matrix) else np.kron(np.eye(2), matrix)
    return matrix
