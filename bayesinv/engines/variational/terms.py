"""The Gaussian factors whose product approximates the posterior, and the solves with their summed precision.

Everything here is in terms of `x / unit`, in single precision. Vectors are rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesinv._core.arrays import Array
from bayesinv._core.scales import Hyperprior
from bayesinv.engines.variational.products import SINGLE
from bayesinv.priors.adaptive.field_differences import Product

MOST_STEPS = 2000
MOST_FACTORED = 1200  # cells
_WINDOW = 4  # steps, over which progress is measured
_MANY = 2**14  # cells. Among fewer, one slow direction can hold much of the variance, so solves go further.
_CACHED = 2**18  # numbers in one batch of vectors


class Term(NamedTuple):
    """A precision matrix: its product, its diagonal, and `noise(count, rng)`, rows with it as their covariance."""

    add_product: Product
    diagonal: Array
    noise: Callable[[int, np.random.Generator], Array]


def diagonal_term(precision: Array) -> Term:
    """The term of independent cells."""
    return Term(partial(_add_product, precision), precision, partial(_noise, np.sqrt(precision)))


def _add_product(precision: Array, rows: Array, out: Array) -> None:
    out += precision * rows


def _noise(roots: Array, count: int, rng: np.random.Generator) -> Array:
    return np.asarray(roots * rng.standard_normal((count, len(roots)), SINGLE))


class Precision:
    """The sum of some terms. It is factored if it is small, and that is quicker than the `products` of iterations."""

    def __init__(self, terms: Sequence[Term], products: int = 0) -> None:
        self.terms = terms
        diagonal = sum(term.diagonal for term in terms)
        self.diagonal = np.maximum(diagonal, np.finfo(SINGLE).eps ** 2 * np.max(diagonal)).astype(SINGLE)
        self.batch = int(np.clip(_CACHED // len(self.diagonal), 1, 64))
        size = len(self.diagonal)
        self.factor = self._factor() if size <= MOST_FACTORED and 2 * size < products else None

    def _factor(self) -> Array | None:
        """Cholesky's, unless rounding has left the matrix indefinite."""
        unit = np.eye(len(self.diagonal), dtype=SINGLE)
        matrix = np.zeros_like(unit)
        for term in self.terms:
            term.add_product(unit, matrix)
        try:
            return np.asarray(linalg.cholesky(matrix.T.astype(float), lower=True, overwrite_a=True, check_finite=False))
        except linalg.LinAlgError:
            return None

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        """Right sides whose solutions are draws with the inverse as their covariance (Papandreou and Yuille)."""
        return np.asarray(sum(term.noise(count, rng) for term in self.terms))

    def norms(self, rows: Array) -> Array:
        """With each cell in units of its std given all the others."""
        return np.asarray(np.sqrt(np.einsum("ij,ij,j->i", rows, rows, self.diagonal)))

    def solve(self, right: Array, tolerance: float, least: float = 0.0) -> tuple[Array, int]:
        """By conjugate gradients; also the most steps that a row took. At `MOST_STEPS`, it has not converged.

        The errors that last longest lie where the posterior is widest, and leave a small residual. So a solve ends
        when the solution has stopped moving: by less than `tolerance` times its norm, or times `least` if that is
        more, over the last quarter or so of the steps.
        """
        if self.factor is not None:
            return linalg.cho_solve((self.factor, True), right.T, check_finite=False).T.astype(SINGLE, order="C"), 0
        tolerance *= min(max(len(self.diagonal) / _MANY, 0.05), 1)
        batches = [right[start : start + self.batch] for start in range(0, len(right), self.batch)]
        found = [self._solve(np.array(batch, SINGLE, order="C"), tolerance, least) for batch in batches]
        return np.concatenate([x for x, _ in found]), max(steps for _, steps in found)

    def _solve(self, residual: Array, tolerance: float, least: float) -> tuple[Array, int]:
        from bayesinv._core.linalg.diagonals import step

        jacobi = 1 / self.diagonal
        x, image = np.zeros_like(residual), np.empty_like(residual)
        direction = jacobi * residual
        sizes = np.vecdot(residual, direction)
        steps = 0
        while steps < MOST_STEPS:
            before = x.copy()
            for _ in range(count := min(max(_WINDOW, steps // 3), MOST_STEPS - steps)):
                image.fill(0)
                for term in self.terms:
                    term.add_product(direction, image)
                step(x, residual, direction, image, jacobi, sizes)
            steps += count
            before -= x
            if (self.norms(before) <= tolerance * np.maximum(self.norms(x), least)).all():
                break
        return x, steps


def rescaled(scale: float, energy: float, count: float, degree: float, hyperprior: Hyperprior) -> float:
    """MacKay's update of a scale: the value at which `energy`, in proportion to `scale^-degree`, equals `count`.

    The hyperprior tilts that. One update changes the energy by a factor of at most about fifty.
    """
    low, high = hyperprior.log_support
    logs = np.clip(np.log(scale) + np.linspace(-4, 4, 4001) / degree, low, high)
    changes = logs - np.log(scale)
    heights = hyperprior.log_logpdf(logs) - count * changes - energy / degree * np.exp(-degree * changes)
    return float(np.exp(logs[np.argmax(heights)]))
